//! The edge of the operating system: memory, threads and files.

#![allow(unsafe_code)]

mod atomic_file;
mod files;
mod memory;
mod team;
mod threads;

pub(crate) use atomic_file::AtomicFile;
pub(crate) use files::{cache_home, lock, variable};
pub(crate) use memory::{Aligned, Bytes, Pages};
pub(crate) use team::{Grain, SharedRows, Team};
pub(crate) use threads::Threads;
