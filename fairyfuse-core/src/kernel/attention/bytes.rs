//! Pages of bytes, which are multiplied as integers.
//!
//! Keys and values are rotated first, which spreads their outliers over all dimensions. Queries are rotated alike, and
//! outputs back. A stored byte is 128 more than its number. A line has four bytes for each of 16 lanes:
//!
//! ```text
//! keys      [16 positions][4 dimensions][position][dimension]
//! scales    in BF16: a line for the keys, and one for the values
//! values    [16 dimensions][4 positions][dimension][position]
//! ```
//!
//! Queries and weights are rounded to signed bytes, so that the sizes of two neighbours add up to at most 128. Two
//! products then fit in 16 bits, as `vpmaddubsw` needs, and every instruction set gets the same sums.

use std::array::from_fn;

use half::bf16;

use super::softmax::{self, PAGE_VECTORS, Scores};
use super::{Group, Line, PAGE, Page, STEP_PAGES, Work};
use crate::kernel::simd::lanes::{Bytes, Lanes, Products, QUAD};
use crate::kernel::simd::{LANES, ROUND, Simd, TINY, prefetch};
use crate::kernel::{Cpu, hadamard};

/// The lines of 16 dimensions of a page's values.
const VALUE_LINES: usize = PAGE / QUAD;
const ZERO: f32 = 128.0;

type Scales = [[bf16; LANES]; PAGE_VECTORS];
/// One query's weights for a step.
type Weights = [i32; STEP_PAGES * VALUE_LINES];

/// Where the parts of a page start.
#[derive(Clone, Copy)]
struct Layout {
    /// The lines of 16 keys.
    key_lines: usize,
    scales: usize,
    values: usize,
}

impl Layout {
    #[inline(always)]
    fn of(head_dim: usize) -> Self {
        let key_lines = head_dim.div_ceil(QUAD);
        Self { key_lines, scales: PAGE_VECTORS * key_lines, values: PAGE_VECTORS * key_lines + 2 }
    }

    /// Those of the keys, and those of the values.
    #[inline(always)]
    fn scales<'a>(self, page: &Page<'a>) -> &'a [Scales] {
        bytemuck::cast_slice(&page.lines[self.scales..self.values])
    }
}

pub(super) fn lines(head_dim: usize) -> usize {
    Layout::of(head_dim).values + head_dim.next_multiple_of(PAGE) / LANES * VALUE_LINES
}

/// It is its own inverse.
pub(super) fn rotate(cpu: Cpu, head: &mut [f32]) {
    hadamard::transform(cpu, head, 1 << head.len().trailing_zeros());
}

pub(super) fn store(cpu: Cpu, most: u8, page: &mut [Line], slot: usize, [key, value]: [&mut [f32]; 2]) {
    let layout = Layout::of(key.len());
    rotate(cpu, key);
    rotate(cpu, value);
    let scales = dispatch!(cpu, |simd| {
        let keys = &mut page[slot / LANES * layout.key_lines..][..layout.key_lines];
        let key_scale = round_head(
            simd,
            most,
            key,
            #[inline(always)]
            |vector, bytes| {
                for (line, quad) in keys[vector * LANES / QUAD..].iter_mut().zip(bytes.as_chunks::<QUAD>().0)
                {
                    line.as_chunks_mut().0[slot % LANES] = *quad;
                }
            },
        );
        let value_scale = round_head(
            simd,
            most,
            value,
            #[inline(always)]
            |vector, bytes| {
                let line = &mut page[layout.values + vector * VALUE_LINES + slot / QUAD];
                for (quad, byte) in line.as_chunks_mut::<QUAD>().0.iter_mut().zip(bytes) {
                    quad[slot % QUAD] = byte;
                }
            },
        );
        [key_scale, value_scale]
    });
    for (line, scale) in page[layout.scales..].iter_mut().zip(scales) {
        line.as_chunks_mut().0[slot] = scale.to_ne_bytes();
    }
}

/// Gives `write` the bytes of each vector of a key or a value, and returns their scale.
#[inline(always)]
fn round_head<L: Lanes>(lanes: L, most: u8, head: &[f32], mut write: impl FnMut(usize, [u8; LANES])) -> bf16 {
    let (mut largest, mut zeros) = (lanes.splat(TINY), lanes.splat(0.0));
    for values in head.chunks(LANES) {
        let values = lanes.load_some(values, 0.0);
        largest = lanes.max(lanes.abs(values), largest);
        zeros = lanes.mul_add(values, lanes.splat(0.0), zeros);
    }
    // Raised a little, so that cutting it to BF16 leaves it large enough. It is NaN unless every value is finite.
    let scale = lanes.largest(largest) * (1.008 / f32::from(most)) + lanes.sum(zeros);
    let scale = bf16::from_bits((scale.to_bits() >> 16) as u16);
    let inverse = lanes.splat(scale.to_f32().recip());
    for (vector, values) in head.chunks(LANES).enumerate() {
        write(
            vector,
            lanes.low_bytes(lanes.mul_add(lanes.load_some(values, 0.0), inverse, lanes.splat(ROUND + ZERO))),
        );
    }
    scale
}

/// Replaces the start of a query's `row` by its bytes. Returns their unit and their sum.
pub(super) fn round_query(cpu: Cpu, most: u8, row: &mut [f32], head_dim: usize) -> (f32, f32) {
    rotate(cpu, &mut row[..head_dim]);
    dispatch!(cpu, |simd| {
        let mut largest = simd.splat(TINY);
        for values in row.as_chunks().0 {
            largest = simd.max(simd.pair_sums(simd.abs(simd.load(values))), largest);
        }
        let unit = simd.largest(largest) / f32::from(most);
        let mut sum = simd.splat(0.0);
        for vector in 0..row.len() / LANES {
            let bytes = round(simd, &row.as_chunks().0[vector], unit.recip(), &mut sum);
            bytemuck::cast_slice_mut::<_, [u8; LANES]>(row)[vector] = bytes;
        }
        (unit, simd.sum(sum))
    })
}

/// The signed bytes nearest to `values` times `factor`, which are also added to `sum`.
#[inline(always)]
fn round<L: Lanes>(lanes: L, values: &[f32; LANES], factor: f32, sum: &mut L::Vector) -> [u8; LANES] {
    let raised = lanes.mul_add(lanes.load(values), lanes.splat(factor), lanes.splat(ROUND));
    *sum = lanes.add(*sum, lanes.sub(raised, lanes.splat(ROUND)));
    lanes.low_bytes(raised)
}

/// The registers hold the totals of `V` lines for each of `N` queries.
pub(in crate::kernel) fn attend<P: Products, const N: usize, const V: usize>(
    products: P,
    mut work: Work<'_>,
) {
    work.in_groups::<N>(|group| attend_group::<P, N, V>(products, group));
    if N > 4 {
        work.in_groups::<4>(|group| attend_group::<P, 4, V>(products, group));
    }
    if N > 2 {
        work.in_groups::<2>(|group| attend_group::<P, 2, 2>(products, group));
    }
    work.in_groups::<1>(|group| attend_group::<P, 1, 2>(products, group));
}

#[inline(never)]
fn attend_group<P: Products, const N: usize, const V: usize>(products: P, group: &mut Group<'_, N>) {
    products.run(
        #[inline(always)]
        |lanes| {
            let (mut scores, mut weights) = ([Scores::ZERO; N], [[0; _]; N]);
            score::<P, N, V>(products, lanes, group, &mut scores);
            let decays = softmax::weigh(
                lanes,
                group,
                &mut scores,
                #[inline(always)]
                |x| softmax::rough_exp(lanes, x),
            );
            let units = round_weights(lanes, group, &mut scores, &mut weights);
            mix::<P, N, V>(products, lanes, group, &weights, decays, units);
        },
    );
}

/// What the instructions take a stored zero for.
const fn zero<P: Products>() -> f32 {
    if P::IS_SIGNED { 0.0 } else { ZERO }
}

#[inline(always)]
fn score<P: Products, const N: usize, const V: usize>(
    products: P,
    lanes: P::Lanes,
    group: &Group<'_, N>,
    scores: &mut [Scores; N],
) {
    let layout = Layout::of(group.head_dim);
    let quads = group.rows.map(bytemuck::cast_slice);
    for first in (0..group.step.pages.len() * PAGE_VECTORS).step_by(V) {
        let (page, half) = (&group.step.pages[first / PAGE_VECTORS], first % PAGE_VECTORS);
        let mut totals = [[lanes.splat_word(0); V]; N];
        add_products(products, lanes, &mut totals, quads, page, (half * layout.key_lines, layout.key_lines));
        prefetch(page.ahead, layout.scales * size_of::<Line>());
        prefetch(page.ahead, (layout.scales + 1) * size_of::<Line>());
        for vector in 0..V {
            let scales = lanes.load_bf16(&layout.scales(page)[0][half + vector]);
            for ((scores, totals), query) in scores.iter_mut().zip(&totals).zip(group.queries) {
                let total =
                    lanes.sub(lanes.words_to_floats(totals[vector]), lanes.splat(zero::<P>() * query.sum));
                scores.0[first + vector] =
                    lanes.to_array(lanes.mul(lanes.mul(total, scales), lanes.splat(query.scale)));
            }
        }
    }
}

/// Multiplies each of `floats` by its value's scale, and rounds it into `weights`. Returns each query's unit and its sum.
#[inline(always)]
fn round_weights<L: Lanes, const N: usize>(
    lanes: L,
    group: &Group<'_, N>,
    floats: &mut [Scores; N],
    weights: &mut [Weights; N],
) -> [(f32, f32); N] {
    let (layout, step) = (Layout::of(group.head_dim), group.step);
    let (vectors, mut scales) = (step.pages.len() * PAGE_VECTORS, Scores::ZERO);
    for (page, scales) in step.pages.iter().zip(scales.0.as_chunks_mut::<PAGE_VECTORS>().0) {
        for (scales, stored) in scales.iter_mut().zip(&layout.scales(page)[1]) {
            *scales = lanes.to_array(lanes.load_bf16(stored));
        }
    }
    let filled = group.filled();
    if filled < vectors * LANES {
        scales.0.as_flattened_mut()[filled..].fill(0.0);
    }

    let mut units = [(0.0, 0.0); N];
    for ((unit, _), floats) in units.iter_mut().zip(&mut *floats) {
        let mut largest = lanes.splat(TINY);
        for (floats, scales) in floats.0[..vectors].iter_mut().zip(&scales.0) {
            let scaled = lanes.mul(lanes.load(floats), lanes.load(scales));
            largest = lanes.max(lanes.pair_sums(scaled), largest);
            *floats = lanes.to_array(scaled);
        }
        *unit = lanes.largest(largest) * (1.0 / 127.0);
    }
    for (((unit, sum), floats), weights) in units.iter_mut().zip(&*floats).zip(weights) {
        let (factor, mut sums) = (unit.recip(), lanes.splat(0.0));
        for (floats, bytes) in floats.0[..vectors].iter().zip(bytemuck::cast_slice_mut(weights)) {
            *bytes = round(lanes, floats, factor, &mut sums);
        }
        *sum = lanes.sum(sums);
    }
    units
}

#[inline(always)]
fn mix<P: Products, const N: usize, const V: usize>(
    products: P,
    lanes: P::Lanes,
    group: &mut Group<'_, N>,
    weights: &[Weights; N],
    decays: [f32; N],
    units: [(f32, f32); N],
) {
    let layout = Layout::of(group.head_dim);
    for first in (0..group.head_dim.div_ceil(LANES)).step_by(V) {
        let mut totals = [[lanes.splat_word(0); V]; N];
        for (at, page) in (0..STEP_PAGES).zip(group.step.pages) {
            let quads = from_fn(|query| &weights[query][at * VALUE_LINES..]);
            add_products(
                products,
                lanes,
                &mut totals,
                quads,
                page,
                (layout.values + first * VALUE_LINES, VALUE_LINES),
            );
        }
        for (at, partial) in group.partials.iter_mut().enumerate() {
            let (unit, sum) = units[at];
            for (output, total) in partial.as_chunks_mut().0[first..][..V].iter_mut().zip(totals[at]) {
                let total = lanes.sub(lanes.words_to_floats(total), lanes.splat(zero::<P>() * sum));
                let earlier = lanes.mul(lanes.load(output), lanes.splat(decays[at]));
                *output = lanes.to_array(lanes.mul_add(total, lanes.splat(unit), earlier));
            }
        }
    }
}

/// From line `start` on, the page has `V` runs of `count` lines. Adds to `totals[n][v]` the products of each line of run `v`
/// and its own four bytes of `quads[n]`.
#[inline(always)]
fn add_products<P: Products, const N: usize, const V: usize>(
    products: P,
    lanes: P::Lanes,
    totals: &mut [[Bytes<P>; V]; N],
    quads: [&[i32]; N],
    page: &Page<'_>,
    (start, count): (usize, usize),
) {
    let runs: [_; V] = from_fn(|run| &page.lines[start + run * count..][..count]);
    let quads: [_; N] = from_fn(|query| &quads[query][..count]);
    let none = lanes.splat_word(0);
    for at in 0..count {
        let mut lines = [none; V];
        for (run, line) in lines.iter_mut().enumerate() {
            prefetch(page.ahead, (start + run * count + at) * size_of::<Line>());
            *line = P::load_raised(lanes, &runs[run][at]);
        }
        for (totals, quads) in totals.iter_mut().zip(quads) {
            for (total, line) in totals.iter_mut().zip(lines) {
                *total = match P::IS_NARROW {
                    true => lanes.add_words(
                        *total,
                        products.widen(products.add_products(none, line, quads[at], false)),
                    ),
                    false => products.add_products(*total, line, quads[at], P::IS_SIGNED),
                };
            }
        }
    }
}
