//! Multiplies by panels, on AVX2 and on AVX-512 VNNI.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_mut, cast_ref};

use super::complex_panel::{Panel, Step};
use super::{in_order, prefetch_near};
use crate::kernel::int8::complex::{InputBlock, IntegerScales, Mode, SLICES};
use crate::kernel::int8::{Visit, Work, visits};
use crate::kernel::layout::Sums;
use crate::kernel::x86::{Avx2, Vnni};

pub fn complex_on_avx2(_: Avx2, scales: &IntegerScales, work: Work<'_, InputBlock>) {
    let kernel = if scales.mode == Mode::Narrow { avx2::<true> } else { avx2::<false> };
    // SAFETY: the token proves AVX2 and FMA.
    unsafe { multiply(kernel, scales, work) }
}

pub fn complex_on_vnni(_: Vnni, scales: &IntegerScales, work: Work<'_, InputBlock>) {
    // SAFETY: the token proves AVX2, AVX-512 F and VNNI.
    unsafe { multiply(vnni, scales, work) }
}

/// # Safety
/// The CPU must have AVX2, and the features of `kernel`.
unsafe fn multiply(
    kernel: unsafe fn(&[[Step; 8]], &[InputBlock], &mut [Sums]),
    scales: &IntegerScales,
    work: Work<'_, InputBlock>,
) {
    let mut panel = Panel::zeroed();
    visits(work, |Visit { piece, ahead, input, sums }| {
        // SAFETY: the caller vouches for the features.
        unsafe { kernel(panel.expand(piece.lines, ahead, scales), input, sums) }
    });
}

/// Calls `$kernel` on as many whole groups of `$tokens` as there are, and then on single tokens.
macro_rules! in_groups {
    ($tokens:literal, $kernel:expr, $panel:ident, $input:ident, $sums:ident) => {
        let (inputs, last_inputs) = $input.as_chunks::<$tokens>();
        let (sums, last_sums) = $sums.as_chunks_mut::<$tokens>();
        for (input, sums) in inputs.iter().zip(sums) {
            prefetch_near(input, 1);
            prefetch_near(sums, 1);
            $kernel($panel, input, sums);
        }
        for (input, sums) in last_inputs.as_chunks::<1>().0.iter().zip(last_sums.as_chunks_mut::<1>().0) {
            $kernel($panel, input, sums);
        }
    };
}

#[target_feature(enable = "avx2,fma")]
fn avx2<const NARROW: bool>(panel: &[[Step; 8]], input: &[InputBlock], sums: &mut [Sums]) {
    in_groups!(2, avx2_tokens::<NARROW, _>, panel, input, sums);
}

/// Repeats `$body` for each step of a slice, which the compiler would leave as a loop.
macro_rules! each_step {
    (|$at:ident| $body:expr) => { each_step!(|$at| $body, 0 1 2 3 4 5 6 7) };
    (|$at:ident| $body:expr, $($step:literal)+) => { $({ let $at = $step; $body })+ };
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_products<const NARROW: bool>(total: __m256i, weights: __m256i, x: __m256i) -> __m256i {
    let pairs = _mm256_maddubs_epi16(weights, x);
    in_order(if NARROW {
        _mm256_add_epi16(total, pairs)
    } else {
        _mm256_add_epi32(total, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
    })
}

/// 32 rows of `N` tokens at a time, which is what 16 registers hold.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn avx2_tokens<const NARROW: bool, const N: usize>(
    panel: &[[Step; 8]],
    input: &[InputBlock; N],
    sums: &mut [Sums; N],
) {
    let ones = _mm256_set1_epi16(1);
    for (slice, steps) in panel.iter().enumerate().take(SLICES) {
        for half in 0..2 {
            let mut totals = [[ones; 4]; N];
            for token in 0..N {
                totals[token] = [_mm256_set1_epi32(input[token].starts[slice]); 4];
            }
            each_step!(|at| for eight in 0..4 {
                for token in 0..N {
                    let x = _mm256_set1_epi32(input[token].values[slice][at]);
                    totals[token][eight] =
                        add_products::<NARROW>(totals[token][eight], steps[at][4 * half + eight], x);
                }
            });
            for token in 0..N {
                let scale = _mm256_set1_ps(input[token].scales[slice]);
                for (sum, total) in
                    cast_mut::<Sums, [[[f32; 8]; 4]; 2]>(&mut sums[token])[half].iter_mut().zip(totals[token])
                {
                    let total = if NARROW { _mm256_madd_epi16(total, ones) } else { total };
                    *sum = cast(_mm256_fmadd_ps(_mm256_cvtepi32_ps(total), scale, cast(*sum)));
                }
            }
        }
    }
}

#[target_feature(enable = "avx512f,avx512vnni")]
fn vnni(panel: &[[Step; 8]], input: &[InputBlock], sums: &mut [Sums]) {
    in_groups!(3, vnni_tokens, panel, input, sums);
}

/// All 64 rows of `N` tokens at a time, with both their totals and their sums in registers.
#[inline]
#[target_feature(enable = "avx512f,avx512vnni")]
fn vnni_tokens<const N: usize>(panel: &[[Step; 8]], input: &[InputBlock; N], out: &mut [Sums; N]) {
    let mut sums: [[__m512; 4]; N] = out.map(cast);
    for (slice, steps) in panel.iter().enumerate().take(SLICES) {
        let mut totals = [[_mm512_setzero_si512(); 4]; N];
        for token in 0..N {
            totals[token] = [_mm512_set1_epi32(input[token].starts[slice]); 4];
        }
        for (at, step) in steps.iter().enumerate() {
            for token in 0..N {
                let x = _mm512_set1_epi32(input[token].values[slice][at]);
                for (total, &weights) in
                    totals[token].iter_mut().zip(cast_ref::<Step, [[__m256i; 2]; 4]>(step))
                {
                    *total = _mm512_dpbusd_epi32(*total, cast(weights), x);
                }
            }
        }
        for token in 0..N {
            let scale = _mm512_set1_ps(input[token].scales[slice]);
            for (sum, total) in sums[token].iter_mut().zip(totals[token]) {
                *sum = _mm512_fmadd_ps(_mm512_cvtepi32_ps(total), scale, *sum);
            }
        }
    }
    *out = sums.map(cast);
}
