//! The model families that FairyFuse runs. Depend on `fairyfuse`, not on this crate.
//!
//! A [`Family`] turns a checkpoint's settings into a [`description`] of each block, and says where the checkpoint keeps
//! each tensor. The library runs that description, and `kernels!` takes its shapes from it. Nothing here opens a file.

#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "it is public only to the two crates that share it")]

// Each module imports only from those above it.
pub mod markers;
mod placement;
pub mod python_json;
mod refusal;

pub mod description;
mod json;
mod metadata;
mod speech;

mod family;

pub use family::{Family, UNUSED_DRAFTING, language_model};
pub use json::Json;
pub use metadata::{GgufFile, Metadata};
pub use placement::{Mapping, Placement};
pub use refusal::{Refusal, Result};
pub use speech::{CallForm, TokenizerClass};
