//! Multiplies by panels of heights on AVX2.

use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::offset_of;

use bytemuck::{Zeroable, cast, cast_mut, cast_ref};

use super::real_panel::{Panel, Step};
use super::{prefetch_near, row_scales};
use crate::kernel::int8::dot::{TOKENS, in_groups};
use crate::kernel::int8::real::{Heights, InputBlock};
use crate::kernel::int8::{Ahead, Visit, Work, visits};
use crate::kernel::layout::Sums;
use crate::kernel::x86::Avx2;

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
    unsafe { multiply(heights, work) }
}

#[target_feature(enable = "avx2,fma,f16c")]
fn multiply(heights: &Heights, work: Work<'_, InputBlock>) {
    let mut panel = Panel::zeroed();
    visits(work, |Visit { piece, ahead, input, sums }| {
        let weights = Weights {
            steps: panel.expand(piece.lines, ahead, heights),
            scales: row_scales(2.0 * heights.unit, piece.scales),
            parity: usize::from(heights.top % 2),
        };
        in_groups!(input, sums, avx2(&weights, input, sums, ahead));
    });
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
