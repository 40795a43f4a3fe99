//! All that only aarch64 runs, beside the generated routines.
//!
//! Rust 1.89 has no stable intrinsics for F16, `sdot` or `smmla`, so each of those is one line of assembly.

mod dot;
mod lanes;
mod panels;
mod simd;
pub(super) mod tables;

use std::arch::asm;

pub(super) use dot::{Sdot, Smmla};
pub(super) use simd::Neon;

/// Asks for the cache line at `address`, for the second cache.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    // SAFETY: a prefetch cannot fault.
    unsafe { asm!("prfm pldl2keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags)) };
}
