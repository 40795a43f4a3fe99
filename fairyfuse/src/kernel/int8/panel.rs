//! Expands a block of a tile into real 8-bit weights.
//!
//! Two stages give a weight of `U` or `W` four bits, in four planes. Those are gathered into a nibble, which
//! picks the weight's real and imaginary parts from [`Values`].

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast};

use super::input::SLICES;
use super::{IntegerScales, Values};
use crate::kernel::layout::LINE;
use crate::kernel::simd::prefetch;

/// Four columns of a tile's 64 real rows, four bytes a row.
pub(super) type Step = [__m256i; 8];

/// One block of a tile as real weights plus their offset, by the slices of an input block. It fills half
/// of L1.
#[derive(Zeroable)]
#[repr(align(64))]
pub(super) struct Panel([[Step; 8]; SLICES]);

impl Panel {
    /// Fills as many slices as `lines` has columns for, and returns those. Meanwhile it prefetches the
    /// next lines, which lie `ahead` bytes on, wrapping; asked for all at once, they would stall it.
    #[target_feature(enable = "avx2")]
    pub fn expand(&mut self, lines: &[[u8; LINE]], ahead: usize, scales: &IntegerScales) -> &[[Step; 8]] {
        let count = lines.len() / scales.terms;
        let mut pairs = lines.chunks(4 * count).zip(&scales.values);
        if let Some((lines, values)) = pairs.next() {
            self.add_stages::<true>(lines, count, ahead, values);
        }
        pairs.for_each(|(lines, values)| self.add_stages::<false>(lines, count, ahead, values));
        &self.0[..count / 2]
    }

    /// Adds two stages, or a last one, with `count` lines in each term. The first replace what was there.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn add_stages<const FIRST: bool>(
        &mut self,
        lines: &[[u8; LINE]],
        count: usize,
        ahead: usize,
        values: &Values,
    ) {
        let [u_re, u_im, w_re, w_im] = values.map(|table| _mm256_broadcastsi128_si256(cast(table)));
        let low = _mm256_set1_epi8(0x0F);
        for line in 0..count {
            (0..4).for_each(|term| prefetch(lines, ahead.wrapping_add((4 * line + term) * LINE)));
            let term = |term: usize| lines.get(term * count + line).unwrap_or(&[0; LINE]);
            let (u, w) = (gather(cast([*term(0), *term(2)])), gather(cast([*term(1), *term(3)])));
            let (slice, step) = (line / 4 * 2, line % 4 * 2);
            let mut add = |step: usize, eight: usize, u: __m256i, w: __m256i| {
                let (u, w) = (_mm256_and_si256(u, low), _mm256_and_si256(w, low));
                let (u_re, u_im) = (_mm256_shuffle_epi8(u_re, u), _mm256_shuffle_epi8(u_im, u));
                let (w_re, w_im) = (_mm256_shuffle_epi8(w_re, w), _mm256_shuffle_epi8(w_im, w));
                let mut put = |slice: usize, eight: usize, weights: __m256i| {
                    let place = &mut self.0[slice][step][eight];
                    *place = if FIRST { weights } else { _mm256_add_epi8(*place, weights) };
                };
                put(slice, eight, _mm256_add_epi8(u_re, w_re));
                put(slice, 4 + eight, _mm256_add_epi8(w_im, u_im));
                put(slice + 1, eight, _mm256_sub_epi8(w_im, u_im));
                put(slice + 1, 4 + eight, _mm256_sub_epi8(u_re, w_re));
            };
            for eight in 0..4 {
                add(step, eight, u[eight], w[eight]);
                add(step + 1, eight, _mm256_srli_epi16::<4>(u[eight]), _mm256_srli_epi16::<4>(w[eight]));
            }
        }
    }
}

/// Turns four planes of 8 columns into a vector for each eight rows, with four bytes a row. The low nibbles
/// hold the bits of the first four columns, and the high ones those of the rest.
#[inline]
#[target_feature(enable = "avx2")]
fn gather([a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
    let ([a, b], [c, d]) = (swap_bits::<1>(a, b, 0x55), swap_bits::<1>(c, d, 0x55));
    let ([a, c], [b, d]) = (swap_bits::<2>(a, c, 0x33), swap_bits::<2>(b, d, 0x33));

    // Each vector is now a column of either nibble. Its rows are sorted by their eight, then interleaved.
    let order =
        _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15));
    let [a, b, c, d] = [a, b, c, d].map(|column| _mm256_shuffle_epi8(column, order));
    let (ab, cd) = (_mm256_unpacklo_epi8(a, b), _mm256_unpacklo_epi8(c, d));
    let (later_ab, later_cd) = (_mm256_unpackhi_epi8(a, b), _mm256_unpackhi_epi8(c, d));
    [
        _mm256_unpacklo_epi16(ab, cd),
        _mm256_unpackhi_epi16(ab, cd),
        _mm256_unpacklo_epi16(later_ab, later_cd),
        _mm256_unpackhi_epi16(later_ab, later_cd),
    ]
}

/// Exchanges the bits of `b` under `mask` for those of `a` that lie `BY` places higher.
#[inline]
#[target_feature(enable = "avx2")]
fn swap_bits<const BY: i32>(a: __m256i, b: __m256i, mask: i8) -> [__m256i; 2] {
    let change = _mm256_and_si256(_mm256_xor_si256(_mm256_srli_epi16::<BY>(a), b), _mm256_set1_epi8(mask));
    [_mm256_xor_si256(a, _mm256_slli_epi16::<BY>(change)), _mm256_xor_si256(b, change)]
}
