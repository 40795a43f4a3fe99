//! Rounds a block of activations to bytes, with a scale for each group.

use bytemuck::{Pod, Zeroable};

use super::GROUP_COLUMNS;
use super::layout::STEP;
use crate::kernel::Cpu;
use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::simd::lanes::Lanes;
use crate::kernel::simd::{LANES, ROUND, Simd};

pub(super) const GROUPS: usize = BLOCK_COLUMNS / GROUP_COLUMNS;

/// One block of one token.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct InputBlock {
    /// A step at a time, as the instructions take them.
    pub values: [i32; BLOCK_COLUMNS / STEP],
    pub scales: [f32; GROUPS],
    /// The sum of the bytes in each half of each group.
    pub sums: [[i16; 2]; GROUPS],
    /// What an offset of one adds to an output, in each group and in each half of it.
    pub shifts: [f32; GROUPS],
    pub half_shifts: [[f32; 2]; GROUPS],
}

/// Fills each of `digits` from what those before it have left of `x`.
pub(super) fn round_block(cpu: Cpu, x: &[f32], digits: &mut [InputBlock]) {
    dispatch!(cpu, |simd| {
        let mut x = simd.load_block(x);
        let mut zeros = simd.splat(0.0);
        for x in x {
            zeros = simd.mul_add(x, simd.splat(0.0), zeros);
        }
        for out in digits {
            for (group, x) in x.as_chunks_mut().0.iter_mut().enumerate() {
                round_group(simd, x, group, out);
            }
            // A value that is not finite spreads to every output, as it would through a dense layer.
            out.scales[0] += simd.sum(zeros);
        }
    });
}

/// Leaves the errors in `x`.
#[inline(always)]
fn round_group<L: Lanes>(lanes: L, x: &mut [L::Vector; 2], group: usize, out: &mut InputBlock) {
    let scale = lanes.largest(lanes.max(lanes.abs(x[0]), lanes.abs(x[1]))) * (1.0 / 127.0);
    let inverse = lanes.splat(if scale >= f32::MIN_POSITIVE { scale.recip() } else { 0.0 });
    let mut sums = [0.0; 2];
    for (half, x) in x.iter_mut().enumerate() {
        let raised = lanes.mul_add(*x, inverse, lanes.splat(ROUND));
        let rounded = lanes.sub(raised, lanes.splat(ROUND));
        out.values.as_chunks_mut::<{ LANES / STEP }>().0[2 * group + half] =
            bytemuck::cast(lanes.low_bytes(raised));
        sums[half] = lanes.sum(rounded);
        out.sums[group][half] = (sums[half] + ROUND).to_bits() as i16;
        *x = lanes.mul_add(rounded, lanes.splat(-scale), *x);
    }
    out.scales[group] = scale;
    out.shifts[group] = -scale * (sums[0] + sums[1]);
    out.half_shifts[group] = [-scale * sums[0], -scale * sums[1]];
}
