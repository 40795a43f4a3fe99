//! The inner loops. Nothing above this module knows which instruction set runs.
//!
//! Every function here is safe to call: it takes a [`Cpu`], which proves that its instruction set is
//! present, and it checks the sizes of its buffers.

#![allow(unsafe_code)]

#[macro_use]
mod simd;

pub(crate) mod attention;
mod cpu;
pub(crate) mod delta_net;
pub(crate) mod dense;
#[cfg(all(test, target_os = "linux"))]
mod guard_pages;
mod hadamard;
#[cfg_attr(not(x86), expect(dead_code, reason = "only x86-64 has a mode that multiplies"))]
pub(crate) mod int8;
pub(crate) mod layout;
pub(crate) mod masked;
mod packing;
pub(crate) mod permute;
mod rotation;
mod set;
pub(crate) mod vector;

pub(crate) use cpu::Cpu;
pub use cpu::Isa;
pub(crate) use rotation::Rotation;
pub use set::{AnyShape, Builtin, Call, Covers, KernelSet, Shape};

/// The routines that read their shape at run time.
mod any_shape {
    fairyfuse_macros::any_shape_kernels!();
}
