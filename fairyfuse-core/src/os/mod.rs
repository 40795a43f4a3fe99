//! The edge of the operating system: memory, threads and files.

#![allow(unsafe_code)]

mod atomic_file;
mod cores;
mod disk;
mod files;
mod memory;
mod overwriting;
mod placement;
mod shared_rows;
#[cfg(feature = "schema")]
mod stack;
mod team;
mod topology;

pub(crate) use atomic_file::{AtomicFile, remove_abandoned_drafts, remove_even_in_use};
pub(crate) use cores::{Cores, cpu_name};
pub(crate) use disk::{Need, check_room};
#[cfg(feature = "hub")]
pub(crate) use files::hub_home;
pub(crate) use files::{cache_home, create_private_folder, files_under, hub_cache, is_own, lock, variable};
pub(crate) use memory::{Aligned, Bytes, Floats, Pages};
pub(crate) use overwriting::Watch;
pub use overwriting::explain_overwritten_files;
pub(crate) use placement::Stripe;
pub(crate) use shared_rows::SharedRows;
#[cfg(feature = "schema")]
pub(crate) use stack::on_large_stack;
pub use team::RehearsedLoop;
pub(crate) use team::{Grain, Grid, Team};
