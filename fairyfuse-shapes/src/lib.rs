//! The sizes on which `fairyfuse` and `fairyfuse-macros` must agree. Depend on `fairyfuse`, not on this crate.
//!
//! The macro writes assembly that trusts its buffers, and the library checks those buffers before each
//! call. Both take their numbers from here, so the checks cannot drift away from the code that they guard.

#![forbid(unsafe_code)]

pub mod geometry;
pub mod limits;
pub mod tables;
