//! Looks bytes up on AVX2.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_mut, cast_ref};

use super::{in_order, prefetch_near, row_scales};
use crate::kernel::int8::lookup::{InputBlock, LOOKUPS, OFFSET};
use crate::kernel::int8::{Ahead, Visit, Work, visits};
use crate::kernel::layout::{LINE, Sums};
use crate::kernel::x86::Avx2;

/// A byte for each of a tile's rows.
type Rows = [__m256i; 2];

/// The indices of one block of a tile, by plane and lookup.
#[derive(Zeroable)]
#[repr(align(64))]
struct Panel([[Rows; LOOKUPS]; 2]);

pub fn look_up(_: Avx2, work: Work<'_, InputBlock>) {
    // SAFETY: the token proves AVX2, FMA and F16C.
    unsafe { multiply(work) }
}

#[target_feature(enable = "avx2,fma,f16c")]
fn multiply(work: Work<'_, InputBlock>) {
    let codes = work.codes;
    let mut panel = Panel::zeroed();
    let planes = codes.layout.stages;
    visits(work, |Visit { piece, ahead, input, sums }| {
        panel.expand(piece.lines, planes);
        // Totals are widened into the high half of 32 bits.
        let scales = row_scales(codes.factors[0] / 65536.0, piece.scales);
        match planes {
            1 => add_tokens::<1>(&panel, &scales, input, sums, ahead),
            _ => add_tokens::<2>(&panel, &scales, input, sums, ahead),
        }
    });
}

impl Panel {
    /// A short block leaves the last indices as they were. Its tables there have the same entry for any index.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn expand(&mut self, lines: &[[u8; LINE]], planes: usize) {
        let low_nibbles = _mm256_set1_epi8(0x0F);
        // With their rows in this order, widened totals come out as the sums lie.
        let order =
            _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 4, 5, 8, 9, 12, 13, 2, 3, 6, 7, 10, 11, 14, 15));
        for (lines, indices) in lines.chunks(lines.len() / planes).zip(&mut self.0) {
            for (line, [low, high]) in lines.iter().zip(indices.as_chunks_mut().0) {
                for (half, bits) in cast::<_, Rows>(*line).into_iter().enumerate() {
                    let bits = _mm256_shuffle_epi8(bits, order);
                    low[half] = _mm256_and_si256(bits, low_nibbles);
                    high[half] = _mm256_and_si256(_mm256_srli_epi16::<4>(bits), low_nibbles);
                }
            }
        }
    }
}

#[inline(never)]
#[target_feature(enable = "avx2,fma")]
fn add_tokens<const PLANES: usize>(
    panel: &Panel,
    scales: &Sums,
    input: &[InputBlock],
    sums: &mut [Sums],
    ahead: &mut Ahead<'_>,
) {
    for (input, sums) in input.iter().zip(sums) {
        ahead.fetch(4 * PLANES);
        prefetch_near(input, 2);
        prefetch_near(sums, 2);
        // Seen as the same for every token, the indices would be copied to the stack first.
        let panel = std::hint::black_box(panel);
        let mut low = [_mm256_setzero_si256(); 2];
        // The mean of the lookups from `$first` on. Each level has the distance between its two halves.
        macro_rules! tree {
            ($first:expr;) => { add_entries::<PLANES>(panel, input, $first, &mut low) };
            ($first:expr; $distance:literal $($lower:literal)*) => {
                mean(tree!($first; $($lower)*), tree!($first + $distance; $($lower)*))
            };
        }
        let means = tree!(0; 16 8 4 2 1);
        for half in 0..2 {
            let totals = totals::<PLANES>(means[half], low[half]);
            for (sixteen, total) in totals.into_iter().enumerate() {
                let sums = &mut cast_mut::<Sums, [[[f32; 8]; 2]; 4]>(sums)[sixteen][half];
                let row_scales = cast_ref::<Sums, [[[f32; 8]; 2]; 4]>(scales)[sixteen][half];
                let scaled = _mm256_mul_ps(_mm256_cvtepi32_ps(total), cast(row_scales));
                *sums = cast(_mm256_fmadd_ps(scaled, _mm256_set1_ps(input.scale), cast(*sums)));
            }
        }
    }
}

/// Adds one lookup of each plane to `low`, and returns their mean.
#[inline]
#[target_feature(enable = "avx2")]
fn add_entries<const PLANES: usize>(
    panel: &Panel,
    input: &InputBlock,
    lookup: usize,
    low: &mut Rows,
) -> Rows {
    let table = _mm256_broadcastsi128_si256(cast(input.tables[lookup]));
    let mut means = [table; 2];
    for half in 0..2 {
        for plane in 0..PLANES {
            let entries = _mm256_shuffle_epi8(table, panel.0[plane][lookup][half]);
            low[half] = in_order(_mm256_add_epi8(low[half], entries));
            means[half] = if plane == 0 { entries } else { in_order(_mm256_avg_epu8(means[half], entries)) };
        }
    }
    means
}

#[inline]
#[target_feature(enable = "avx2")]
fn mean(a: Rows, b: Rows) -> Rows {
    [in_order(_mm256_avg_epu8(a[0], b[0])), in_order(_mm256_avg_epu8(a[1], b[1]))]
}

/// The signed totals of 32 rows, each in the high half of a 32-bit lane.
#[inline]
#[target_feature(enable = "avx2")]
fn totals<const PLANES: usize>(mean: __m256i, low: __m256i) -> [__m256i; 4] {
    let count = (PLANES * LOOKUPS) as i16;
    // `count * mean` modulo 256, in each byte. The mask keeps a low byte's product out of the high one.
    let low_bits = _mm256_and_si256(mean, _mm256_set1_epi8((255 / count) as i8));
    let excess = _mm256_sub_epi8(_mm256_mullo_epi16(low_bits, _mm256_set1_epi16(count)), low);
    let factors = _mm256_set1_epi16(cast([count as i8, -1]));
    let total =
        |pairs| _mm256_sub_epi16(_mm256_maddubs_epi16(pairs, factors), _mm256_set1_epi16(count * OFFSET));
    let first = total(_mm256_unpacklo_epi8(mean, excess));
    let second = total(_mm256_unpackhi_epi8(mean, excess));
    let high_words = _mm256_set1_epi32(-65536);
    [
        _mm256_slli_epi32::<16>(first),
        _mm256_and_si256(first, high_words),
        _mm256_slli_epi32::<16>(second),
        _mm256_and_si256(second, high_words),
    ]
}
