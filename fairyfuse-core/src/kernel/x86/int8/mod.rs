//! The `int8` path on x86-64. The files here work in 256 bits, and `avx512` in 512.

pub mod avx512;
mod avx_vnni;
mod complex;
mod complex_panel;
mod gather;
mod real;
mod real_panel;

use std::arch::x86_64::*;

use bytemuck::cast;

pub use self::complex::complex_on_avx2;
pub use self::real::real_on_avx2;
use crate::kernel::layout::{BlockScales, Sums};

/// For each row of a tile, `unit` times its scale in the block, if it has one.
#[inline]
#[target_feature(enable = "avx2,f16c")]
fn row_scales(unit: f32, block_scales: Option<&BlockScales>) -> Sums {
    let mut scales = [_mm256_set1_ps(unit); 8];
    if let Some(&block_scales) = block_scales {
        for (scale, halves) in scales.iter_mut().zip(cast::<_, [__m128i; 8]>(block_scales)) {
            *scale = _mm256_mul_ps(*scale, _mm256_cvtph_ps(halves));
        }
    }
    cast(scales)
}

/// Asks for the value that lies so many `places` after `value` in its array, for the first cache.
#[inline(always)]
fn prefetch_near<T>(value: &T, places: usize) {
    let start = std::ptr::from_ref(value).wrapping_add(places).cast::<i8>();
    for offset in (0..size_of::<T>()).step_by(64) {
        // SAFETY: SSE is part of x86-64, and a prefetch cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset)) };
    }
}
