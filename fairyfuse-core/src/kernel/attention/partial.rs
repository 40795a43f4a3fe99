//! A query's *partial result*: what it has found in some of its pages.
//!
//! That is the weighted sum of their values, padded to whole lines. Its last two floats are the largest score, to which
//! the weights are relative, and the total of the weights.

use super::PAGE;
use crate::kernel::Cpu;
use crate::kernel::simd::{LANES, Simd};

pub(crate) fn len(head_dim: usize) -> usize {
    head_dim.next_multiple_of(PAGE) + LANES
}

/// The largest score and the total.
#[inline(always)]
pub(super) fn running(partial: &mut [f32]) -> &mut [f32; 2] {
    partial.last_chunk_mut().expect("a partial result has room for both")
}

/// Makes it that of no pages.
pub(crate) fn clear(partial: &mut [f32]) {
    partial.fill(0.0);
    running(partial)[0] = f32::MIN;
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

/// The weighted mean of the values. A `sink` is one more score, which has no value.
pub(super) fn normalise(partial: &mut [f32], head_dim: usize, sink: Option<f32>) -> &mut [f32] {
    let [largest, total] = *running(partial);
    let scale = (total + sink.map_or(0.0, |sink| (sink - largest).exp())).recip();
    partial[..head_dim].iter_mut().for_each(|x| *x *= scale);
    &mut partial[..head_dim]
}
