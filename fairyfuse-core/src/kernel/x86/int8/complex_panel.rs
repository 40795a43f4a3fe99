//! Expands a block of a tile into real 8-bit weights.
//!
//! Two stages give a weight of `U` or `W` four bits, in four planes. Those are gathered into a nibble, which
//! picks the weight's real and imaginary parts from [`Values`].

use std::arch::x86_64::*;

use bytemuck::{Pod, Zeroable, cast};

use super::gather::gather;
use crate::kernel::int8::Ahead;
use crate::kernel::int8::complex::{IntegerScales, SLICES, Values};
use crate::kernel::layout::LINE;

/// Four columns of a tile's 64 real rows, four bytes a row.
pub(super) type Step = [__m256i; 8];

/// One block of a tile as real weights plus their offset, by the slices of an input block. It fills half
/// of L1.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Panel([[Step; 8]; SLICES]);

impl Panel {
    /// Fills as many slices as `lines` has columns for, and returns those.
    #[target_feature(enable = "avx2")]
    pub fn expand(
        &mut self,
        lines: &[[u8; LINE]],
        ahead: &mut Ahead<'_>,
        scales: &IntegerScales,
    ) -> &[[Step; 8]] {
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
        ahead: &mut Ahead<'_>,
        values: &Values,
    ) {
        let [u_re, u_im, w_re, w_im] = values.map(|table| _mm256_broadcastsi128_si256(cast(table)));
        let low = _mm256_set1_epi8(0x0F);
        for line in 0..count {
            ahead.fetch(4);
            let term = |term: usize| lines.get(term * count + line).unwrap_or(&[0; LINE]);
            let u = gather(cast([*term(0), *term(2)]));
            let w = gather(cast([*term(1), *term(3)]));
            let slice = line / 4 * 2;
            let step = line % 4 * 2;
            let mut add = |step: usize, eight: usize, u: __m256i, w: __m256i| {
                let u = _mm256_and_si256(u, low);
                let w = _mm256_and_si256(w, low);
                let u_re = _mm256_shuffle_epi8(u_re, u);
                let u_im = _mm256_shuffle_epi8(u_im, u);
                let w_re = _mm256_shuffle_epi8(w_re, w);
                let w_im = _mm256_shuffle_epi8(w_im, w);
                let mut put = |slice: usize, eight: usize, weights: __m256i| {
                    let target = &mut self.0[slice][step][eight];
                    *target = if FIRST { weights } else { _mm256_add_epi8(*target, weights) };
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
