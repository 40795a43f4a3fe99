//! Panels of the real weights of complex stages.
//!
//! A vector has `U` in its low half and `W` in its high one, so a step's vectors each come out with eight rows of `y_re`
//! and the same eight of `y_im`. The sums are put in order at the end.

use std::arch::x86_64::*;
use std::ops::Range;

use bytemuck::{cast, cast_ref};

use super::gather::{gather, nibbles};
use super::products::{Narrow, Operand, Products, Widened, add_products};
use super::{Panel, Panels, STEPS, multiply};
use crate::kernel::int8::Work;
use crate::kernel::int8::complex::{InputBlock, IntegerScales, Mode, POOLED_SLICES, Values};
use crate::kernel::layout::{LINE, Piece, Sums};
use crate::kernel::x86::{Avx512, Vnni};

const SLICE_STEPS: usize = STEPS / POOLED_SLICES;
/// A line has two steps for `x_re` and two for `x_im`.
const LINES: usize = STEPS / 4;

pub fn complex_on_vnni(vnni: Vnni, scales: &IntegerScales, work: Work<'_, InputBlock>) {
    vnni.vectorize(
        #[inline(always)]
        || run::<_, STEPS>(vnni, scales, work),
    );
}

pub fn complex(avx512: Avx512, scales: &IntegerScales, work: Work<'_, InputBlock>) {
    avx512.vectorize(
        #[inline(always)]
        || match scales.mode {
            Mode::Narrow => run::<_, SLICE_STEPS>(Narrow(avx512), scales, work),
            _ => run::<_, SLICE_STEPS>(Widened(avx512), scales, work),
        },
    );
}

#[inline(always)]
fn run<P: Products, const RUN: usize>(products: P, scales: &IntegerScales, work: Work<'_, InputBlock>) {
    let Work { codes, tiles, blocks, input, sums, .. } = work;
    multiply(&Stages::<P, RUN>(products, scales), Work::new(codes, tiles, input, sums).within(blocks));
    for sums in sums {
        let [[re0, im0], [re1, im1], [re2, im2], [re3, im3]] = *cast_ref::<Sums, [[[f32; 8]; 2]; 4]>(sums);
        *sums = cast([re0, re1, re2, re3, im0, im1, im2, im3]);
    }
}

/// For an input that has a scale for each `RUN` of steps.
struct Stages<'a, P, const RUN: usize>(P, &'a IntegerScales);

impl<P: Products, const RUN: usize> Panels for Stages<'_, P, RUN> {
    type Input = InputBlock;
    const LINES: usize = LINES;

    #[inline(always)]
    fn expand(&self, panel: &mut Panel, piece: &Piece<'_>, lines: Range<usize>) {
        // SAFETY: the products prove AVX-512 F and BW.
        unsafe { expand(panel, piece, lines, self.1) }
    }

    #[inline(always)]
    fn add<const N: usize>(
        &self,
        panel: &Panel,
        lines: &Range<usize>,
        input: &[InputBlock; N],
        sums: &mut [Sums; N],
    ) {
        let slices = (lines.start / LINES * POOLED_SLICES..).step_by(RUN / SLICE_STEPS);
        for (slice, steps) in slices.zip(panel.steps[..4 * lines.len()].chunks(RUN)) {
            let operand = |token: usize| {
                let InputBlock { values, scales, starts } = &input[token];
                let values = &values.as_flattened().as_chunks::<RUN>().0[slice * SLICE_STEPS / RUN];
                Operand { values, start: starts[slice], scale: scales[slice] }
            };
            add_products(self.0, steps, None, operand, sums);
        }
    }
}

#[inline(never)]
#[target_feature(enable = "avx512f,avx512bw")]
fn expand(panel: &mut Panel, piece: &Piece<'_>, lines: Range<usize>, scales: &IntegerScales) {
    let count = piece.lines.len() / scales.terms;
    let mut pairs = piece.lines.chunks(4 * count).zip(&scales.values);
    if let Some((terms, values)) = pairs.next() {
        add_stages::<true>(panel, terms, count, lines.clone(), values);
    }
    pairs.for_each(|(terms, values)| add_stages::<false>(panel, terms, count, lines.clone(), values));
}

/// Adds some `lines` of two stages, or of a last one, with `count` lines in each term. The first replace what was there.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn add_stages<const FIRST: bool>(
    panel: &mut Panel,
    terms: &[[u8; LINE]],
    count: usize,
    lines: Range<usize>,
    &[u_re, u_im, w_re, w_im]: &Values,
) {
    let halves = |low: [i8; 16], high: [i8; 16]| cast::<_, __m512i>([low, low, high, high]);
    let [minus_u_im, minus_w_re] = [u_im, w_re].map(|table| table.map(i8::wrapping_neg));
    // For `x_re` and for `x_im`: the tables of the nibbles as they lie, and of those with their halves exchanged.
    let tables =
        [[halves(u_re, w_im), halves(w_re, u_im)], [halves(minus_u_im, minus_w_re), halves(w_im, u_re)]];
    for line in lines {
        let term = |term: usize| cast(*terms.get(term * count + line).unwrap_or(&[0; LINE]));
        let [p, q] = planes(term(0), term(1));
        let [later_p, later_q] = planes(term(2), term(3));
        let first_step = line % LINES / 4 * 2 * SLICE_STEPS + line % 4 * 2;
        for (eight, both) in gather([p, q, later_p, later_q]).into_iter().enumerate() {
            for (step, nibbles) in nibbles(both).into_iter().enumerate() {
                let exchanged = _mm512_shuffle_i64x2::<0x4E>(nibbles, nibbles);
                for (part, [own, other]) in tables.into_iter().enumerate() {
                    let weights = _mm512_add_epi8(
                        _mm512_shuffle_epi8(own, nibbles),
                        _mm512_shuffle_epi8(other, exchanged),
                    );
                    let target = &mut panel.steps[first_step + part * SLICE_STEPS + step][eight];
                    *target = if FIRST { weights } else { _mm512_add_epi8(*target, weights) };
                }
            }
        }
    }
}

/// Plane `p` of a line of `u` and of one of `w`, and then their planes `q`.
#[inline]
#[target_feature(enable = "avx512f")]
fn planes(u: __m512i, w: __m512i) -> [__m512i; 2] {
    [_mm512_shuffle_i64x2::<0x44>(u, w), _mm512_shuffle_i64x2::<0xEE>(u, w)]
}
