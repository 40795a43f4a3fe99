//! Multiplies by panels on AVX2.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_mut};

use super::complex_panel::{Panel, Step};
use super::prefetch_near;
use crate::kernel::int8::complex::{InputBlock, IntegerScales, Mode, SLICES};
use crate::kernel::int8::{Visit, Work, visits};
use crate::kernel::layout::Sums;
use crate::kernel::x86::Avx2;
use crate::kernel::x86::in_order;

pub fn complex_on_avx2(_: Avx2, scales: &IntegerScales, work: Work<'_, InputBlock>) {
    let kernel = if scales.mode == Mode::Narrow { avx2::<true> } else { avx2::<false> };
    let mut panel = Panel::zeroed();
    visits(work, |Visit { piece, ahead, input, sums }| {
        // SAFETY: the token proves AVX2 and FMA.
        unsafe { kernel(panel.expand(piece.lines, ahead, scales), input, sums) }
    });
}

#[target_feature(enable = "avx2,fma")]
fn avx2<const NARROW: bool>(panel: &[[Step; 8]], input: &[InputBlock], sums: &mut [Sums]) {
    let (inputs, last_input) = input.as_chunks::<2>();
    let (sums, last_sums) = sums.as_chunks_mut::<2>();
    for (input, sums) in inputs.iter().zip(sums) {
        prefetch_near(input, 1);
        prefetch_near(sums, 1);
        avx2_tokens::<NARROW, 2>(panel, input, sums);
    }
    if let (Some(input), Some(sums)) = (last_input.first_chunk(), last_sums.first_chunk_mut()) {
        avx2_tokens::<NARROW, 1>(panel, input, sums);
    }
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
