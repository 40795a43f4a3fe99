//! The running softmax between the two products.

use std::f32::consts::LOG2_E;

use super::{Group, PAGE, STEP_PAGES, partial};
use crate::kernel::simd::{LANES, ROUND, Simd};

/// The vectors that the positions of a page fill.
pub(super) const PAGE_VECTORS: usize = PAGE / LANES;

/// One query's score or weight for each position of a step.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Scores(pub [[f32; LANES]; STEP_PAGES * PAGE_VECTORS]);

impl Scores {
    pub const ZERO: Self = Self([[0.0; _]; _]);
}

/// Turns the `scores` into weights by `exp`, and those that a query does not see into zero. Returns for each query the
/// factor by which earlier steps fade.
#[inline(always)]
pub(super) fn weigh<S: Simd, const N: usize>(
    simd: S,
    group: &mut Group<'_, N>,
    scores: &mut [Scores; N],
    exp: impl Fn(S::Vector) -> S::Vector,
) -> [f32; N] {
    let vectors = group.step.pages.len() * PAGE_VECTORS;
    // Adding across lanes takes long. In a loop of their own, the queries wait for that together.
    let mut peaks = [0.0; N];
    for ((peak, scores), query) in peaks.iter_mut().zip(&mut *scores).zip(group.queries) {
        let (scores, slots) = (&mut scores.0[..vectors], query.slots(group.step));
        if slots.len() < vectors * LANES {
            scores.as_flattened_mut()[..slots.start].fill(f32::NEG_INFINITY);
            scores.as_flattened_mut()[slots.end..].fill(f32::NEG_INFINITY);
        }
        let mut largest = simd.splat(f32::MIN);
        for [low, high] in scores.as_chunks().0 {
            largest = simd.max(simd.max(simd.load(low), simd.load(high)), largest);
        }
        *peak = simd.largest(largest);
    }

    let mut decays = [1.0; N];
    for at in 0..N {
        let [largest, total] = partial::running(group.partials[at]);
        // After the first few steps, the largest score rarely changes.
        if peaks[at] > *largest {
            decays[at] = simd.to_array(simd.exp(simd.splat(*largest - peaks[at])))[0];
            *largest = peaks[at];
        }
        let (shift, mut sum) = (simd.splat(*largest), simd.splat(0.0));
        for scores in &mut scores[at].0[..vectors] {
            let weights = exp(simd.sub(simd.load(scores), shift));
            sum = simd.add(sum, weights);
            *scores = simd.to_array(weights);
        }
        *total = *total * decays[at] + simd.sum(sum);
    }
    decays
}

/// `e` to the power of each lane that is not positive, within 0.0002 of its size. Below 2^-59 it is zero, so that no later
/// product is subnormal, which is slow.
#[inline(always)]
pub(super) fn rough_exp<S: Simd>(simd: S, x: S::Vector) -> S::Vector {
    const LEAST_POWER: f32 = -60.0;
    // Adding this leaves the bits of an exponent, which are all zero for the least power.
    const BIAS: f32 = ROUND - LEAST_POWER;
    // Those exponents are 67 too low, and the polynomial makes up for that.
    const RAISED: f32 = (1_u128 << 67) as f32;
    let x = simd.max(simd.splat(LEAST_POWER / LOG2_E), x);
    let biased = simd.mul_add(x, simd.splat(LOG2_E), simd.splat(BIAS));
    let fraction = simd.mul_add(x, simd.splat(LOG2_E), simd.sub(simd.splat(BIAS), biased));
    let mut power = simd.splat(0.055_008_93 * RAISED);
    for coefficient in [0.242_210_96, 0.693_282_9, 1.0] {
        power = simd.mul_add(power, fraction, simd.splat(coefficient * RAISED));
    }
    simd.mul(power, simd.bits_to_exponent(biased))
}
