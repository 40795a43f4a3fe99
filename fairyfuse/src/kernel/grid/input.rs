//! Rounds a block of activations to bytes, with a scale for each group.

use bytemuck::{Pod, Zeroable};

use super::GROUP_COLUMNS;
use super::layout::STEP;
use crate::kernel::Cpu;
use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::simd::{LANES, Simd};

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
        for out in digits {
            for (group, x) in x.as_chunks_mut().0.iter_mut().enumerate() {
                round_group(simd, x, group, out);
            }
        }
    });
}

/// Leaves the errors in `x`.
#[inline(always)]
fn round_group<S: Simd>(simd: S, x: &mut [S::Vector; 2], group: usize, out: &mut InputBlock) {
    // Adding this and taking it off again rounds to an integer.
    const ROUND: f32 = 12_582_912.0;
    let largest = simd.largest(simd.max(simd.abs(x[0]), simd.abs(x[1])));
    let scale = largest / 127.0;
    let inverse = simd.splat(if scale.is_normal() { scale.recip() } else { 0.0 });
    let mut sums = [0.0; 2];
    for (half, x) in x.iter_mut().enumerate() {
        let rounded = simd.sub(simd.add(simd.mul(*x, inverse), simd.splat(ROUND)), simd.splat(ROUND));
        let mut bytes = [0_i8; LANES];
        bytes.iter_mut().zip(simd.round_to_i32(rounded)).for_each(|(byte, integer)| *byte = integer as i8);
        out.values.as_chunks_mut::<{ LANES / STEP }>().0[2 * group + half] = bytemuck::cast(bytes);
        sums[half] = simd.sum(rounded);
        *x = simd.mul_add(rounded, simd.splat(-scale), *x);
    }
    // A value that is not finite spreads to every output, as it would through a dense layer.
    out.scales[group] = if (sums[0] + sums[1]).is_nan() { f32::NAN } else { scale };
    out.sums[group] = [sums[0] as i16, sums[1] as i16];
    out.shifts[group] = -scale * (sums[0] + sums[1]);
    out.half_shifts[group] = [-scale * sums[0], -scale * sums[1]];
}
