//! All that only x86-64 runs, beside the generated routines.

mod avx2;
mod avx512;
pub(super) mod int8;
pub(super) mod tables;

use std::arch::x86_64::{__cpuid, _MM_HINT_T1, _mm_prefetch};

pub(super) use avx2::{Avx2, AvxVnni};
pub(super) use avx512::{Avx512, Vbmi, Vnni};

/// Asks for the cache line at `address`, for the second cache.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    // SAFETY: SSE is part of x86-64, and a prefetch cannot fault.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
}

/// Whether `vpermi2w` takes three micro-operations, as on every CPU of Intel's. On AMD's it takes one, and then needs
/// fewer instructions and smaller tables than `vpermb`.
pub(super) fn has_slow_word_lookups() -> bool {
    #[allow(unused_unsafe, reason = "older compilers need it")]
    // SAFETY: `cpuid` is part of x86-64.
    let vendor = unsafe { __cpuid(0) };
    [vendor.ebx, vendor.edx, vendor.ecx].map(u32::to_le_bytes).as_flattened() == b"GenuineIntel"
}
