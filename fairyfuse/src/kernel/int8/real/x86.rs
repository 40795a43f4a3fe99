//! Multiplies by panels of heights, on AVX2 and on AVX-512 VNNI. Both give the same bits.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_mut, cast_ref};

use super::panel::{Panel, Step};
use super::{Heights, InputBlock};
use crate::kernel::layout::{BlockScales, Codes, Sums};

/// Tokens whose totals the registers hold at once.
const TOKENS: usize = 6;

/// One block of a tile, ready for every token.
struct Weights<'a> {
    steps: &'a [Step],
    /// By row, the unit of the heights, times the block's scale if it has one.
    scales: Sums,
    top: i16,
}

/// # Safety
/// The CPU must have AVX2, FMA and F16C, and for `VNNI` AVX-512 F and VNNI.
#[target_feature(enable = "avx2,fma,f16c")]
pub(super) unsafe fn multiply<const VNNI: bool>(
    codes: Codes<'_>,
    heights: &Heights,
    tile: usize,
    input: &[InputBlock],
    sums: &mut [Sums],
) {
    let mut panel = Panel::zeroed();
    for (block, input) in input.chunks_exact(sums.len()).enumerate() {
        let piece = codes.piece(tile, block);
        let weights = Weights {
            steps: panel.expand(piece.lines, codes.layout.distance_to_next(tile, block), heights),
            scales: row_scales(heights.unit, piece.scales),
            top: heights.top,
        };
        for (input, sums) in input.chunks(TOKENS).zip(sums.chunks_mut(TOKENS)) {
            // SAFETY: the caller vouches for the features.
            unsafe {
                match input.len() {
                    1 => add_tokens::<VNNI, 1>(&weights, input, sums),
                    2 => add_tokens::<VNNI, 2>(&weights, input, sums),
                    3 => add_tokens::<VNNI, 3>(&weights, input, sums),
                    4 => add_tokens::<VNNI, 4>(&weights, input, sums),
                    5 => add_tokens::<VNNI, 5>(&weights, input, sums),
                    _ => add_tokens::<VNNI, TOKENS>(&weights, input, sums),
                }
            }
        }
    }
}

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

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn add_tokens<const VNNI: bool, const N: usize>(
    weights: &Weights<'_>,
    input: &[InputBlock],
    sums: &mut [Sums],
) {
    let input = &input.as_chunks::<N>().0[0];
    let sums = &mut sums.as_chunks_mut::<N>().0[0];
    // SAFETY: the caller vouches for the features.
    unsafe { if VNNI { vnni(weights, input, sums) } else { avx2(weights, input, sums) } }
}

/// Sixteen rows of `N` tokens at a time, which is what 16 registers hold.
#[inline(never)]
#[target_feature(enable = "avx2,fma")]
fn avx2<const N: usize>(weights: &Weights<'_>, input: &[InputBlock; N], sums: &mut [Sums; N]) {
    let minus_middle = _mm256_set1_epi16(-(weights.top / 2));
    // The middle is rounded down, so an odd `top` leaves the inputs to be taken off once more.
    let odd = _mm256_set1_epi32(-i32::from(weights.top % 2));
    for sixteen in 0..4 {
        let mut totals = [[_mm256_setzero_si256(); 2]; N];
        for token in 0..N {
            let lane_sums = _mm256_set1_epi32(cast(input[token].lane_sums));
            totals[token] = [_mm256_mullo_epi16(lane_sums, minus_middle); 2];
        }
        for (eight_steps, first) in weights.steps.as_chunks::<8>().0.iter().zip([0, 8, 16, 24]) {
            // The compiler would leave these steps as a loop, whose counting takes a tenth of the time.
            macro_rules! steps {
                ($($step:literal)+) => { $(add_step(&mut totals, eight_steps[$step][sixteen], input, first + $step);)+ };
            }
            steps!(0 1 2 3 4 5 6 7);
        }
        let row_scales = cast_ref::<Sums, [[[f32; 8]; 2]; 4]>(&weights.scales)[sixteen];
        for token in 0..N {
            let excess = _mm256_and_si256(_mm256_set1_epi32(input[token].sum), odd);
            let sums = &mut cast_mut::<Sums, [[[f32; 8]; 2]; 4]>(&mut sums[token])[sixteen];
            for half in 0..2 {
                let doubled = _mm256_madd_epi16(totals[token][half], _mm256_set1_epi16(2));
                let total = _mm256_cvtepi32_ps(_mm256_sub_epi32(doubled, excess));
                let scaled = _mm256_mul_ps(total, _mm256_set1_ps(input[token].scale));
                sums[half] = cast(_mm256_fmadd_ps(scaled, cast(row_scales[half]), cast(sums[half])));
            }
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_step<const N: usize>(
    totals: &mut [[__m256i; 2]; N],
    heights: [__m256i; 2],
    input: &[InputBlock; N],
    step: usize,
) {
    for token in 0..N {
        let x = _mm256_set1_epi32(input[token].values[step]);
        for half in 0..2 {
            let mut total = _mm256_add_epi16(totals[token][half], _mm256_maddubs_epi16(heights[half], x));
            // SAFETY: an empty block does nothing. It keeps the compiler from reordering the additions into
            // a tree, which needs more registers than there are.
            unsafe { std::arch::asm!("/* {} */", inout(ymm_reg) total, options(nostack, preserves_flags)) };
            totals[token][half] = total;
        }
    }
}

/// All 64 rows of `N` tokens at a time.
#[target_feature(enable = "avx512f,avx512vnni")]
fn vnni<const N: usize>(weights: &Weights<'_>, input: &[InputBlock; N], sums: &mut [Sums; N]) {
    let mut totals = [[_mm512_setzero_si512(); 4]; N];
    for (at, step) in weights.steps.iter().enumerate() {
        for token in 0..N {
            let x = _mm512_set1_epi32(input[token].values[at]);
            for (total, &heights) in totals[token].iter_mut().zip(step) {
                *total = _mm512_dpbusd_epi32(*total, cast(heights), x);
            }
        }
    }
    let row_scales: [__m512; 4] = cast(weights.scales);
    for token in 0..N {
        let excess = _mm512_set1_epi32(input[token].sum * i32::from(weights.top));
        let sums = cast_mut::<Sums, [[f32; 16]; 4]>(&mut sums[token]);
        for sixteen in 0..4 {
            let doubled = _mm512_slli_epi32::<1>(totals[token][sixteen]);
            let total = _mm512_cvtepi32_ps(_mm512_sub_epi32(doubled, excess));
            let scaled = _mm512_mul_ps(total, _mm512_set1_ps(input[token].scale));
            sums[sixteen] = cast(_mm512_fmadd_ps(scaled, row_scales[sixteen], cast(sums[sixteen])));
        }
    }
}
