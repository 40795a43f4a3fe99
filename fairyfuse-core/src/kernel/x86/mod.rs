//! All that only x86-64 runs, beside the generated routines.

mod avx2;
mod avx512;
pub(super) mod int8;
mod lanes;
pub(super) mod tables;

use std::arch::asm;
use std::arch::x86_64::{__m256i, __m512i, _MM_HINT_T1, _mm_prefetch};

pub(super) use avx2::{Avx2, AvxVnni};
pub(super) use avx512::{Avx512, Vbmi, Vnni};

/// Asks for the cache line at `address`, for the second cache.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    // SAFETY: SSE is part of x86-64, and a prefetch cannot fault.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
}

/// Keeps the compiler from reordering a chain of additions into a tree, which needs more registers than there are.
#[inline]
#[target_feature(enable = "avx2")]
fn in_order(mut value: __m256i) -> __m256i {
    // SAFETY: an empty block does nothing.
    unsafe { asm!("/* {} */", inout(ymm_reg) value, options(nomem, nostack, preserves_flags)) };
    value
}

/// The same in 512 bits.
#[inline]
#[target_feature(enable = "avx512f")]
fn in_order_512(mut value: __m512i) -> __m512i {
    // SAFETY: an empty block does nothing.
    unsafe { asm!("/* {} */", inout(zmm_reg) value, options(pure, nomem, nostack, preserves_flags)) };
    value
}
