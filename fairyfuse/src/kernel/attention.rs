//! Attention over one page of one KV head, with a running softmax.
//!
//! A head's page holds 32 positions in lines of 32 F16 values: keys as `[dimension][position]`, then
//! values as `[32 dimensions][position][dimension]`. Scores and outputs are then the same loop, a
//! weighted sum of lines, and neither adds across lanes. What a query gets does not depend on which
//! other queries share its pass.

use std::ops::Range;

use half::f16;

use super::Cpu;
use super::simd::{LANES, Simd, prefetch};
use super::vector::to_f16;

/// Positions in a page.
pub(crate) const PAGE: usize = 32;

pub(crate) type Line = [f16; PAGE];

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
    /// The positions that it attends to.
    visible: Range<usize>,
    /// The weighted sum of values so far, padded to whole lines.
    output: &'a mut [f32],
    largest: f32,
    total: f32,
}

impl<'a> Query<'a> {
    pub fn new(vector: &'a [f32], visible: Range<usize>, output: &'a mut [f32]) -> Self {
        output.fill(0.0);
        Self { vector, visible, output, largest: f32::MIN, total: 0.0 }
    }

    /// The result, once every page has been seen.
    pub fn finish(&mut self) -> &[f32] {
        let output = &mut self.output[..self.vector.len()];
        let scale = self.total.recip();
        output.iter_mut().for_each(|x| *x *= scale);
        output
    }
}

/// Lets `queries` attend to `page`, whose first position is `first`. Prefetches `next` meanwhile.
pub(crate) fn attend(cpu: Cpu, queries: &mut [Query<'_>], first: usize, page: &[Line], next: &[Line]) {
    dispatch!(cpu, |simd| attend_all(simd, queries, first, page, next));
}

#[inline(always)]
fn attend_all<S: Simd>(simd: S, mut queries: &mut [Query<'_>], first: usize, page: &[Line], next: &[Line]) {
    if S::WIDE {
        let fours;
        (fours, queries) = queries.as_chunks_mut::<4>();
        for four in fours {
            attend_some(simd, four, first, page, next);
        }
    }
    let (pairs, rest) = queries.as_chunks_mut::<2>();
    for pair in pairs {
        attend_some(simd, pair, first, page, next);
    }
    for one in rest.as_chunks_mut::<1>().0 {
        attend_some(simd, one, first, page, next);
    }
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
    let zero = simd.splat(0.0);
    let scores =
        weighted_sums(simd, [[zero; 2]; N], std::array::from_fn(|at| queries[at].vector), keys, next);

    let mut weights = [[0.0; PAGE]; N];
    let mut decays = [zero; N];
    let mut filled = 0;
    for (at, query) in queries.iter_mut().enumerate() {
        let slots = query.visible.start.saturating_sub(first).min(PAGE)
            ..query.visible.end.saturating_sub(first).min(PAGE);
        filled = filled.max(slots.end);
        decays[at] = online_softmax(simd, query, scores[at], slots, &mut weights[at]);
    }

    for (strip, lines) in values.chunks_exact(PAGE).enumerate() {
        let mut sums = [[zero; 2]; N];
        for at in 0..N {
            let output = queries[at].output[strip * PAGE..][..PAGE].as_chunks().0;
            sums[at] =
                [simd.mul(simd.load(&output[0]), decays[at]), simd.mul(simd.load(&output[1]), decays[at])];
        }
        let next = &next[head_dim + strip * PAGE..];
        let sums =
            weighted_sums(simd, sums, std::array::from_fn(|at| &weights[at][..]), &lines[..filled], next);
        for at in 0..N {
            let output = queries[at].output[strip * PAGE..][..PAGE].as_chunks_mut().0;
            (output[0], output[1]) = (simd.to_array(sums[at][0]), simd.to_array(sums[at][1]));
        }
    }
}

/// Turns the scores in `slots` into `weights`, and returns the factor by which earlier pages fade.
#[inline(always)]
fn online_softmax<S: Simd>(
    simd: S,
    query: &mut Query<'_>,
    scores: [S::Vector; 2],
    slots: Range<usize>,
    weights: &mut [f32; PAGE],
) -> S::Vector {
    let scale = simd.splat((query.vector.len() as f32).sqrt().recip());
    let mut scores = [simd.mul(scores[0], scale), simd.mul(scores[1], scale)];
    if slots.len() < PAGE {
        let mut masked = [simd.to_array(scores[0]), simd.to_array(scores[1])];
        masked.as_flattened_mut()[..slots.start].fill(f32::NEG_INFINITY);
        masked.as_flattened_mut()[slots.end..].fill(f32::NEG_INFINITY);
        scores = [simd.load(&masked[0]), simd.load(&masked[1])];
    }
    let largest = query.largest.max(simd.largest(simd.max(scores[0], scores[1])));
    let decay = simd.exp(simd.splat(query.largest - largest));
    let [low, high] = [simd.sub(scores[0], simd.splat(largest)), simd.sub(scores[1], simd.splat(largest))];
    let [low, high] = [simd.exp(low), simd.exp(high)];
    query.total = query.total * simd.to_array(decay)[0] + simd.sum(simd.add(low, high));
    query.largest = largest;
    *weights = bytemuck::cast([simd.to_array(low), simd.to_array(high)]);
    decay
}

/// Adds `weights[n][i] * lines[i]` to `sums[n]`, for every `i` in order.
#[inline(always)]
fn weighted_sums<S: Simd, const N: usize>(
    simd: S,
    mut sums: [[S::Vector; 2]; N],
    weights: [&[f32]; N],
    lines: &[Line],
    next: &[Line],
) -> [[S::Vector; 2]; N] {
    let weights = weights.map(|weights| &weights[..lines.len()]);
    for (at, line) in lines.iter().enumerate() {
        prefetch(next, at * size_of::<Line>());
        let halves = line.as_chunks().0;
        let low = simd.load_f16(&halves[0]);
        let high = simd.load_f16(&halves[1]);
        for n in 0..N {
            let weight = simd.splat(weights[n][at]);
            sums[n] = [simd.mul_add(weight, low, sums[n][0]), simd.mul_add(weight, high, sums[n][1])];
        }
    }
    sums
}
