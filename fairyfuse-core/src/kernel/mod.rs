//! The inner loops. Code above this module hands on the choices of `tuning`, and has no case for any instruction set.
//!
//! Every function here is safe to call: it takes a [`Cpu`], or a value made from one, which proves that its instructions
//! are present, and it checks the sizes of its buffers.
//!
//! What only one architecture runs lies in its folder, `x86` or `neon`. The enums `Cpu`, `Backend` and `Multiplier` lead
//! there. They have only the variants that this build can run, and every `match` on them is exhaustive.

#![allow(unsafe_code)]

#[macro_use]
mod simd;

pub(crate) mod attention;
mod backend;
pub(crate) mod common_rounding;
mod cpu;
pub(crate) mod delta_net;
pub(crate) mod dense;
pub(crate) mod fitting;
pub(crate) mod grid;
#[cfg(all(test, target_os = "linux"))]
mod guard_pages;
mod hadamard;
#[cfg_attr(not(vectors), allow(unused, reason = "portable code has nothing to multiply bytes with"))]
pub(crate) mod int8;
pub(crate) mod layout;
pub(crate) mod masked;
#[cfg(neon)]
mod neon;
mod packing;
pub(crate) mod permute;
mod prepared;
mod rotation;
#[cfg_attr(not(vectors), allow(unused, reason = "portable code has nothing to multiply bytes with"))]
pub(crate) mod rough;
pub(crate) mod self_check;
mod set;
#[cfg_attr(not(vectors), allow(dead_code, reason = "portable code multiplies floats instead"))]
pub(crate) mod shorts;
mod tuning;
pub(crate) mod vector;
#[cfg(x86)]
mod x86;

pub use backend::Backend;
pub(crate) use backend::Lookup;
pub(crate) use cpu::Cpu;
pub(crate) use fairyfuse_shapes::tables::Entries;
pub(crate) use prepared::Prepared;
pub(crate) use rotation::Rotation;
pub(crate) use set::Routines;
pub use set::{AnyShape, Builtin, Call, Covers, KernelSet};
pub(crate) use simd::ROUND;
pub(crate) use tuning::Tuned;
pub use tuning::Tuning;

pub(crate) use crate::isa::Isa;
pub(crate) use crate::shape::Shape;

/// The routines that read their shape at run time.
mod any_shape {
    fairyfuse_macros::any_shape_kernels!();
}
