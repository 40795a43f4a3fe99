//! Pages in F16, which are multiplied as floats.
//!
//! A line has 32 values. The keys lie as `[dimension][position]`, and then the values as
//! `[32 dimensions][position][dimension]`.

use half::f16;

use super::softmax::{self, PAGE_VECTORS, Scores};
use super::{Group, Line, PAGE, Page, Work};
use crate::kernel::Cpu;
use crate::kernel::simd::{LANES, Simd, prefetch};
use crate::kernel::vector::to_f16;

type Halves = [[f16; LANES]; 2];

pub(super) fn lines(head_dim: usize) -> usize {
    head_dim + head_dim.next_multiple_of(PAGE)
}

pub(super) fn store(cpu: Cpu, page: &mut [Line], slot: usize, key: &[f32], value: &[f32]) {
    let (keys, values) = bytemuck::cast_slice_mut::<_, Halves>(page).split_at_mut(key.len());
    dispatch!(cpu, |simd| {
        for (chunk, lines) in key.chunks(LANES).zip(keys.chunks_mut(LANES)) {
            lines.iter_mut().zip(to_f16(simd, chunk)).for_each(|(line, x)| line.as_flattened_mut()[slot] = x);
        }
        for (at, chunk) in value.chunks(LANES).enumerate() {
            values[at / 2 * PAGE + slot][at % 2] = to_f16(simd, chunk);
        }
    });
}

pub(super) fn attend(cpu: Cpu, mut work: Work<'_>) {
    if dispatch!(cpu, |simd| is_wide(simd)) {
        work.in_groups::<12>(|group| attend_group(cpu, group));
    }
    work.in_groups::<6>(|group| attend_group(cpu, group));
    work.in_groups::<4>(|group| attend_group(cpu, group));
    work.in_groups::<2>(|group| attend_group(cpu, group));
    work.in_groups::<1>(|group| attend_group(cpu, group));
}

fn is_wide<S: Simd>(_: S) -> bool {
    S::WIDE
}

#[inline(never)]
fn attend_group<const N: usize>(cpu: Cpu, group: &mut Group<'_, N>) {
    dispatch!(cpu, |simd| attend_on(simd, group));
}

#[inline(always)]
fn attend_on<S: Simd, const N: usize>(simd: S, group: &mut Group<'_, N>) {
    if S::WIDE || N <= 2 {
        attend_by::<S, N, 2>(simd, group);
    } else if N <= 6 {
        attend_by::<S, N, 1>(simd, group);
    } else {
        unreachable!("only wide registers take so many queries");
    }
}

/// The registers hold `V` vectors of sums for each query.
#[inline(always)]
fn attend_by<S: Simd, const N: usize, const V: usize>(simd: S, group: &mut Group<'_, N>) {
    let (head_dim, step) = (group.head_dim, group.step);
    let mut scores = [Scores::ZERO; N];
    for first in (0..step.pages.len() * PAGE_VECTORS).step_by(V) {
        let mut sums = [[simd.splat(0.0); V]; N];
        add_weighted(simd, &mut sums, group.rows, step.pages[first / 2], 0..head_dim, first % 2);
        for ((scores, sums), query) in scores.iter_mut().zip(sums).zip(group.queries) {
            for (scores, sum) in scores.0[first..].iter_mut().zip(sums) {
                *scores = simd.to_array(simd.mul(sum, simd.splat(query.scale)));
            }
        }
    }

    let decays = softmax::weigh(
        simd,
        group,
        &mut scores,
        #[inline(always)]
        |x| simd.exp(x),
    );

    let filled = group.filled();
    for first in (0..head_dim.div_ceil(LANES)).step_by(V) {
        let mut sums = [[simd.splat(0.0); V]; N];
        for ((sums, partial), decay) in sums.iter_mut().zip(&group.partials).zip(decays) {
            for (sum, output) in sums.iter_mut().zip(&partial.as_chunks().0[first..][..V]) {
                *sum = simd.mul(simd.load(output), simd.splat(decay));
            }
        }
        let strip = head_dim + first / 2 * PAGE;
        for (at, &page) in step.pages.iter().enumerate() {
            let weights = std::array::from_fn(|query| &scores[query].0.as_flattened()[at * PAGE..]);
            let lines = strip..strip + filled.saturating_sub(at * PAGE).min(PAGE);
            add_weighted(simd, &mut sums, weights, page, lines, first % 2);
        }
        for (sums, partial) in sums.into_iter().zip(&mut group.partials) {
            for (sum, output) in sums.into_iter().zip(&mut partial.as_chunks_mut().0[first..][..V]) {
                *output = simd.to_array(sum);
            }
        }
    }
}

/// Adds `weights[n][i]` times the `i`th of these `lines` to `sums[n]`, for every `i` in order. It takes `V` halves of each
/// line, from the `first` on.
#[inline(always)]
fn add_weighted<S: Simd, const N: usize, const V: usize>(
    simd: S,
    sums: &mut [[S::Vector; V]; N],
    weights: [&[f32]; N],
    page: Page<'_>,
    lines: std::ops::Range<usize>,
    first: usize,
) {
    let (start, lines) = (lines.start, bytemuck::cast_slice::<_, Halves>(&page.lines[lines]));
    let weights: [_; N] = std::array::from_fn(|query| &weights[query][..lines.len()]);
    for (at, line) in lines.iter().enumerate() {
        prefetch(page.ahead, (start + at) * size_of::<Line>());
        let mut values = [simd.splat(0.0); V];
        for (values, halves) in values.iter_mut().zip(&line[first..][..V]) {
            *values = simd.load_f16(halves);
        }
        for (sums, weights) in sums.iter_mut().zip(weights) {
            for (sum, values) in sums.iter_mut().zip(values) {
                *sum = simd.mul_add(simd.splat(weights[at]), values, *sum);
            }
        }
    }
}
