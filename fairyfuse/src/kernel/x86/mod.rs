//! All that only x86-64 runs, beside the generated routines.

mod avx2;
mod avx512;
pub(super) mod int8;
pub(super) mod tables;

use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};

pub(super) use avx2::{Avx2, AvxVnni};
pub(super) use avx512::{Avx512, Vbmi, Vnni};

/// Asks for the cache line at `address`, for the second cache.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    // SAFETY: SSE is part of x86-64, and a prefetch cannot fault.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
}
