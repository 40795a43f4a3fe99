//! Attention over one page of one KV head, with a running softmax.
//!
//! A head's page holds 32 positions in lines of 32 F16 values: keys as `[dimension][position]`, then
//! values as `[32 dimensions][position][dimension]`. Scores and outputs are then the same loop, a
//! weighted sum of lines, and neither adds across lanes. What a query gets does not depend on which
//! other queries share its pass.

use std::hint::black_box;
use std::ops::Range;

use half::f16;

use super::Cpu;
use super::simd::{LANES, Simd, prefetch};
use super::vector::to_f16;

/// Positions in a page.
pub(crate) const PAGE: usize = 32;

pub(crate) type Line = [f16; PAGE];
/// As many F32 values as a line has.
type Row = [[f32; LANES]; 2];

/// Lines in the page of one head.
pub(crate) fn lines(head_dim: usize) -> usize {
    head_dim + head_dim.next_multiple_of(PAGE)
}

/// Writes a key and a value into `slot` of a head's page.
pub(crate) fn store(cpu: Cpu, page: &mut [Line], slot: usize, key: &[f32], value: &[f32]) {
    let (keys, values) = page.split_at_mut(key.len());
    dispatch!(cpu, |simd| {
        for (chunk, lines) in key.chunks(LANES).zip(keys.chunks_mut(LANES)) {
            lines.iter_mut().zip(to_f16(simd, chunk)).for_each(|(line, x)| line[slot] = x);
        }
        for (at, chunk) in value.chunks(LANES).enumerate() {
            values[at / 2 * PAGE + slot].as_chunks_mut().0[at % 2] = to_f16(simd, chunk);
        }
    });
}

/// One query on its way through the pages.
#[derive(Default)]
pub(crate) struct Query<'a> {
    vector: &'a [f32],
    /// What its scores are multiplied by.
    scale: f32,
    /// The positions that it attends to.
    visible: Range<usize>,
    /// A *partial result*: the weighted sum of values so far, padded to whole lines, and room for the next two fields.
    output: &'a mut [f32],
    largest: f32,
    total: f32,
}

impl<'a> Query<'a> {
    pub fn new(vector: &'a [f32], scale: f32, visible: Range<usize>, output: &'a mut [f32]) -> Self {
        output.fill(0.0);
        Self { vector, scale, visible, output, largest: f32::MIN, total: 0.0 }
    }

    /// Completes the partial result for the pages that it has seen.
    pub fn end(&mut self) {
        if let [.., largest, total] = self.output {
            (*largest, *total) = (self.largest, self.total);
        }
    }
}

/// The length of a partial result.
pub(crate) fn partial_len(head_dim: usize) -> usize {
    head_dim.next_multiple_of(PAGE) + LANES
}

/// Adds the partial result for some `later` pages to that for `earlier` ones. Either may have seen no position.
pub(crate) fn merge(cpu: Cpu, earlier: &mut [f32], later: &[f32]) {
    let ([sums @ .., largest, total], &[.., later_largest, later_total]) = (&mut *earlier, later) else {
        return;
    };
    if *total == 0.0 {
        earlier.copy_from_slice(later);
    } else if later_total != 0.0 {
        let most = largest.max(later_largest);
        dispatch!(cpu, |simd| {
            let below = simd.load_some(&[*largest - most, later_largest - most], 0.0);
            let [own, other, ..] = simd.to_array(simd.exp(below));
            sums.iter_mut().zip(later).for_each(|(sum, later)| *sum = *sum * own + later * other);
            (*largest, *total) = (most, *total * own + later_total * other);
        });
    }
}

/// Turns the `partial` result for all pages into the output. A `sink` is one more score, which has no value.
pub(crate) fn finish(partial: &mut [f32], head_dim: usize, sink: Option<f32>) -> &[f32] {
    let [largest, total] = [partial[partial.len() - 2], partial[partial.len() - 1]];
    let scale = (total + sink.map_or(0.0, |sink| (sink - largest).exp())).recip();
    partial[..head_dim].iter_mut().for_each(|x| *x *= scale);
    &partial[..head_dim]
}

/// Lets `queries` attend to `page`, whose first position is `first`. Prefetches `next` meanwhile.
pub(crate) fn attend(cpu: Cpu, queries: &mut [Query<'_>], first: usize, page: &[Line], next: &[Line]) {
    dispatch!(cpu, |simd| attend_all(simd, queries, first, page, next));
}

#[inline(always)]
fn attend_all<S: Simd>(simd: S, mut queries: &mut [Query<'_>], first: usize, page: &[Line], next: &[Line]) {
    queries = attend_groups::<S, 6>(simd, queries, first, page, next);
    queries = attend_groups::<S, 4>(simd, queries, first, page, next);
    queries = attend_groups::<S, 2>(simd, queries, first, page, next);
    attend_groups::<S, 1>(simd, queries, first, page, next);
}

/// Takes `N` queries at a time, and returns those that are left over.
#[inline(always)]
fn attend_groups<'q, 'a, S: Simd, const N: usize>(
    simd: S,
    queries: &'q mut [Query<'a>],
    first: usize,
    page: &[Line],
    next: &[Line],
) -> &'q mut [Query<'a>] {
    let (groups, rest) = queries.as_chunks_mut::<N>();
    for group in groups {
        attend_some(simd, group, first, page, next);
    }
    rest
}

#[inline(always)]
fn attend_some<S: Simd, const N: usize>(
    simd: S,
    queries: &mut [Query<'_>; N],
    first: usize,
    page: &[Line],
    next: &[Line],
) {
    let head_dim = queries[0].vector.len();
    let (keys, values) = page.split_at(head_dim);
    let mut weights = [Row::default(); N];
    let mut sums = [Row::default(); N];
    for (strip, lines) in keys.chunks(PAGE).enumerate() {
        for (query, weights) in queries.iter().zip(&mut weights) {
            let dimensions = &query.vector[strip * PAGE..];
            weights[0] = simd.to_array(simd.load_some(dimensions, 0.0));
            weights[1] = simd.to_array(simd.load_some(dimensions.get(LANES..).unwrap_or_default(), 0.0));
        }
        add_weighted(simd, &mut sums, &weights, lines, &next[strip * PAGE..]);
    }

    let mut decays = [0.0; N];
    let mut filled = 0;
    for (at, query) in queries.iter_mut().enumerate() {
        let slots = query.visible.start.saturating_sub(first).min(PAGE)
            ..query.visible.end.saturating_sub(first).min(PAGE);
        filled = filled.max(slots.end);
        decays[at] = online_softmax(simd, query, &sums[at], slots, &mut weights[at]);
    }

    for (strip, lines) in values.chunks_exact(PAGE).enumerate() {
        for at in 0..N {
            let output = queries[at].output[strip * PAGE..][..PAGE].as_chunks().0;
            for half in 0..2 {
                sums[at][half] = simd.to_array(simd.mul(simd.load(&output[half]), simd.splat(decays[at])));
            }
        }
        add_weighted(simd, &mut sums, &weights, &lines[..filled], &next[head_dim + strip * PAGE..]);
        for at in 0..N {
            queries[at].output[strip * PAGE..][..PAGE].copy_from_slice(sums[at].as_flattened());
        }
    }
}

/// Turns the scores in `slots` into `weights`, and returns the factor by which earlier pages fade.
#[inline(always)]
fn online_softmax<S: Simd>(
    simd: S,
    query: &mut Query<'_>,
    scores: &Row,
    slots: Range<usize>,
    weights: &mut Row,
) -> f32 {
    let scale = simd.splat(query.scale);
    let mut scores = [simd.mul(simd.load(&scores[0]), scale), simd.mul(simd.load(&scores[1]), scale)];
    if slots.len() < PAGE {
        let mut masked = [simd.to_array(scores[0]), simd.to_array(scores[1])];
        masked.as_flattened_mut()[..slots.start].fill(f32::NEG_INFINITY);
        masked.as_flattened_mut()[slots.end..].fill(f32::NEG_INFINITY);
        scores = [simd.load(&masked[0]), simd.load(&masked[1])];
    }
    let largest = query.largest.max(simd.largest(simd.max(scores[0], scores[1])));
    // After the first few pages, the largest score rarely changes.
    let decay = if largest == query.largest {
        1.0
    } else {
        simd.to_array(simd.exp(simd.splat(query.largest - largest)))[0]
    };
    let [low, high] = [simd.sub(scores[0], simd.splat(largest)), simd.sub(scores[1], simd.splat(largest))];
    let [low, high] = [simd.exp(low), simd.exp(high)];
    query.total = query.total * decay + simd.sum(simd.add(low, high));
    query.largest = largest;
    *weights = [simd.to_array(low), simd.to_array(high)];
    decay
}

/// Adds `weights[n][i] * lines[i]` to `sums[n]`, for every `i` in order.
#[inline(always)]
fn add_weighted<S: Simd, const N: usize>(
    simd: S,
    sums: &mut [Row; N],
    weights: &[Row; N],
    lines: &[Line],
    next: &[Line],
) {
    if S::WIDE || N <= 2 {
        add_halves::<S, N, 2>(simd, 0, sums, weights, lines, next);
    } else {
        // The registers hold the sums of only half a line.
        add_halves::<S, N, 1>(simd, 0, sums, weights, lines, next);
        add_halves::<S, N, 1>(simd, 1, sums, weights, lines, next);
    }
}

/// The same for so many `HALVES` of each line, from the `first` on.
#[inline(always)]
fn add_halves<S: Simd, const N: usize, const HALVES: usize>(
    simd: S,
    first: usize,
    sums: &mut [Row; N],
    weights: &[Row; N],
    lines: &[Line],
    next: &[Line],
) {
    // This keeps the other half of the sums in memory, where it takes no registers.
    let sums = black_box(sums);
    let mut totals = [[simd.splat(0.0); HALVES]; N];
    for n in 0..N {
        for half in 0..HALVES {
            totals[n][half] = simd.load(&sums[n][first + half]);
        }
    }
    for (at, line) in (0..PAGE).zip(lines) {
        if first == 0 {
            prefetch(next, at * size_of::<Line>());
        }
        #[expect(clippy::needless_range_loop, reason = "`half` is the inner index of `totals`")]
        for half in 0..HALVES {
            let values = simd.load_f16(&line.as_chunks().0[first + half]);
            for n in 0..N {
                totals[n][half] =
                    simd.mul_add(simd.splat(weights[n].as_flattened()[at]), values, totals[n][half]);
            }
        }
    }
    for n in 0..N {
        for half in 0..HALVES {
            sums[n][first + half] = simd.to_array(totals[n][half]);
        }
    }
}
