//! Multiplies by panels of heights, on AVX2 and on AVX-512 VNNI. Both give the same bits.

use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::offset_of;

use bytemuck::{Zeroable, cast, cast_mut, cast_ref};

use super::real_panel::{Panel, Step};
use super::{prefetch_near, row_scales};
use crate::kernel::int8::real::{Heights, InputBlock};
use crate::kernel::int8::{Ahead, Visit, Work, visits};
use crate::kernel::layout::Sums;
use crate::kernel::x86::{Avx2, Vnni};

/// Tokens whose totals the registers hold at once.
const TOKENS: usize = 6;

/// One block of a tile, ready for every token.
struct Weights<'a> {
    steps: &'a [Step],
    /// By row, twice the unit of the heights, times the block's scale if it has one.
    scales: Sums,
    /// One where `top` is odd.
    parity: usize,
}

pub fn real_on_avx2(_: Avx2, heights: &Heights, work: Work<'_, InputBlock>) {
    // SAFETY: the token proves AVX2, FMA and F16C.
    unsafe { multiply::<false>(heights, work) }
}

pub fn real_on_vnni(_: Vnni, heights: &Heights, work: Work<'_, InputBlock>) {
    // SAFETY: the token proves those, AVX-512 F and VNNI.
    unsafe { multiply::<true>(heights, work) }
}

/// # Safety
/// The CPU must have AVX2, FMA and F16C, and for `VNNI` AVX-512 F and VNNI.
#[target_feature(enable = "avx2,fma,f16c")]
unsafe fn multiply<const VNNI: bool>(heights: &Heights, work: Work<'_, InputBlock>) {
    let mut panel = Panel::zeroed();
    visits(work, |Visit { piece, ahead, input, sums }| {
        let weights = Weights {
            steps: panel.expand(piece.lines, ahead, heights),
            scales: row_scales(2.0 * heights.unit, piece.scales),
            parity: usize::from(heights.top % 2),
        };
        for (input, sums) in input.chunks(TOKENS).zip(sums.chunks_mut(TOKENS)) {
            // SAFETY: the caller vouches for the features.
            unsafe {
                match input.len() {
                    1 => add_tokens::<VNNI, 1>(&weights, input, sums, ahead),
                    2 => add_tokens::<VNNI, 2>(&weights, input, sums, ahead),
                    3 => add_tokens::<VNNI, 3>(&weights, input, sums, ahead),
                    4 => add_tokens::<VNNI, 4>(&weights, input, sums, ahead),
                    5 => add_tokens::<VNNI, 5>(&weights, input, sums, ahead),
                    _ => add_tokens::<VNNI, TOKENS>(&weights, input, sums, ahead),
                }
            }
        }
    });
}

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn add_tokens<const VNNI: bool, const N: usize>(
    weights: &Weights<'_>,
    input: &[InputBlock],
    sums: &mut [Sums],
    ahead: &mut Ahead<'_>,
) {
    let input = &input.as_chunks::<N>().0[0];
    let sums = &mut sums.as_chunks_mut::<N>().0[0];
    // SAFETY: the caller vouches for the features.
    unsafe { if VNNI { vnni(weights, input, sums, ahead) } else { avx2(weights, input, sums, ahead) } }
}

/// Sixteen rows of `N` tokens at a time, which is what 16 registers hold.
#[inline(never)]
#[target_feature(enable = "avx2,fma")]
fn avx2<const N: usize>(
    weights: &Weights<'_>,
    input: &[InputBlock; N],
    sums: &mut [Sums; N],
    ahead: &mut Ahead<'_>,
) {
    prefetch_near(input, 1);
    prefetch_near(sums, 1);
    for sixteen in 0..4 {
        ahead.fetch(10);
        let totals = totals(weights, sixteen, input);
        let row_scales = cast_ref::<Sums, [[[f32; 8]; 2]; 4]>(&weights.scales)[sixteen];
        for token in 0..N {
            let sums = &mut cast_mut::<Sums, [[[f32; 8]; 2]; 4]>(&mut sums[token])[sixteen];
            for half in 0..2 {
                let total = _mm256_cvtepi32_ps(_mm256_madd_epi16(totals[token][half], _mm256_set1_epi16(1)));
                let scaled = _mm256_mul_ps(total, _mm256_set1_ps(input[token].scale));
                sums[half] = cast(_mm256_fmadd_ps(scaled, cast(row_scales[half]), cast(sums[half])));
            }
        }
    }
}

/// For each token, the 16-bit totals of one `sixteen` of the rows.
///
/// This takes all 16 registers, and the compiler would spill some. Token `t` has registers `t` and `10 + t`.
#[inline]
#[target_feature(enable = "avx2")]
fn totals<const N: usize>(
    weights: &Weights<'_>,
    sixteen: usize,
    input: &[InputBlock; N],
) -> [[__m256i; 2]; TOKENS] {
    let steps = weights.steps;
    assert!(N <= TOKENS && sixteen < 4 && matches!(steps.len(), 8 | 16 | 24 | 32));
    let mut totals = [[_mm256_setzero_si256(); 2]; TOKENS];
    // SAFETY: it reads `steps`, eight at a time, and for each of `N` tokens a start and a value for each step.
    // An input has values for 32 steps.
    unsafe {
        asm!(
            ".irp t, 0, 1, 2, 3, 4, 5",
            ".if \\t < {tokens}",
            "vpbroadcastd ymm\\t, dword ptr [{starts} + {token_bytes} * \\t]",
            "vmovdqa ymm1\\t, ymm\\t",
            ".endif",
            ".endr",
            "2:",
            ".irp step, 0, 1, 2, 3, 4, 5, 6, 7",
            "vmovdqu ymm6, [{heights} + {step_bytes} * \\step]",
            "vmovdqu ymm7, [{heights} + {step_bytes} * \\step + 32]",
            ".irp t, 0, 1, 2, 3, 4, 5",
            ".if \\t < {tokens}",
            "vpbroadcastd ymm9, dword ptr [{values} + {token_bytes} * \\t + 4 * \\step]",
            "vpmaddubsw ymm8, ymm6, ymm9",
            "vpmaddubsw ymm9, ymm7, ymm9",
            "vpaddw ymm\\t, ymm\\t, ymm8",
            "vpaddw ymm1\\t, ymm1\\t, ymm9",
            ".endif",
            ".endr",
            ".endr",
            "add {heights}, 8 * {step_bytes}",
            "add {values}, 8 * 4",
            "sub {steps}, 8",
            "jnz 2b",
            tokens = const N,
            token_bytes = const size_of::<InputBlock>(),
            step_bytes = const size_of::<Step>(),
            starts = in(reg) input.as_ptr().byte_add(offset_of!(InputBlock, lane_starts) + 4 * (weights.parity % 2)),
            values = inout(reg) input.as_ptr().byte_add(offset_of!(InputBlock, values)) => _,
            heights = inout(reg) steps.as_ptr().cast::<[__m256i; 2]>().add(sixteen) => _,
            steps = inout(reg) steps.len() => _,
            inout("ymm0") totals[0][0], inout("ymm10") totals[0][1],
            inout("ymm1") totals[1][0], inout("ymm11") totals[1][1],
            inout("ymm2") totals[2][0], inout("ymm12") totals[2][1],
            inout("ymm3") totals[3][0], inout("ymm13") totals[3][1],
            inout("ymm4") totals[4][0], inout("ymm14") totals[4][1],
            inout("ymm5") totals[5][0], inout("ymm15") totals[5][1],
            out("ymm6") _, out("ymm7") _, out("ymm8") _, out("ymm9") _,
            options(nostack, readonly),
        );
    }
    totals
}

/// All 64 rows of `N` tokens at a time.
#[target_feature(enable = "avx512f,avx512vnni")]
fn vnni<const N: usize>(
    weights: &Weights<'_>,
    input: &[InputBlock; N],
    sums: &mut [Sums; N],
    ahead: &mut Ahead<'_>,
) {
    let mut totals = [[_mm512_setzero_si512(); 4]; N];
    for token in 0..N {
        totals[token] = [_mm512_set1_epi32(input[token].starts[weights.parity % 2]); 4];
    }
    for (at, step) in weights.steps.iter().enumerate() {
        ahead.fetch(1);
        for token in 0..N {
            let x = _mm512_set1_epi32(input[token].values[at]);
            for (total, &heights) in totals[token].iter_mut().zip(step) {
                *total = _mm512_dpbusd_epi32(*total, cast(heights), x);
            }
        }
    }
    let row_scales: [__m512; 4] = cast(weights.scales);
    for token in 0..N {
        let sums = cast_mut::<Sums, [[f32; 16]; 4]>(&mut sums[token]);
        for sixteen in 0..4 {
            let total = _mm512_cvtepi32_ps(totals[token][sixteen]);
            let scaled = _mm512_mul_ps(total, _mm512_set1_ps(input[token].scale));
            sums[sixteen] = cast(_mm512_fmadd_ps(scaled, row_scales[sixteen], cast(sums[sixteen])));
        }
    }
}
