//! Rounds a block of activations to 8 bits.

use bytemuck::{Pod, Zeroable};

use super::MIDDLE;
use crate::kernel::Cpu;
use crate::kernel::common_rounding::RoundedBlock;
use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::simd::{LANES, Simd};

/// One block of one token.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct InputBlock {
    /// Four values at a time, as the instructions take them.
    pub values: [i32; BLOCK_COLUMNS / 4],
    pub scale: f32,
    /// What a row's two 16-bit lanes start from, for an even `top` and for an odd one.
    pub lane_starts: [[i16; 2]; 2],
    /// The same for one lane of 32 bits.
    pub starts: [i32; 2],
}

/// Fills `out` from one block, for weights within `reach` of zero. Missing columns count as zero.
pub(crate) fn round_block(cpu: Cpu, reach: i16, x: &[f32], out: &mut InputBlock) {
    dispatch!(cpu, |simd| {
        let x = simd.load_block(x);
        out.scale = scale(simd, reach, &x);
        let inverse = simd.splat(if out.scale.recip().is_finite() { out.scale.recip() } else { 0.0 });
        let mut bytes = [[0_i8; LANES]; BLOCK_COLUMNS / LANES];
        let mut sums = [0; LANES];
        for (x, bytes) in x.into_iter().zip(&mut bytes) {
            let rounded = simd.round_to_i32(simd.mul(x, inverse));
            for lane in 0..LANES {
                bytes[lane] = rounded[lane] as i8;
                sums[lane] += i32::from(bytes[lane]);
            }
        }
        out.fill(bytes, sums);
    });
}

/// The same from a block that is rounded already.
pub(crate) fn copy_rounded(cpu: Cpu, block: &RoundedBlock, out: &mut InputBlock) {
    dispatch!(cpu, |_simd| {
        let mut bytes = [[0_i8; LANES]; BLOCK_COLUMNS / LANES];
        let mut sums = [0; LANES];
        for (integers, bytes) in block.integers.as_chunks::<LANES>().0.iter().zip(&mut bytes) {
            for lane in 0..LANES {
                bytes[lane] = integers[lane] as i8;
                sums[lane] += i32::from(integers[lane]);
            }
        }
        out.scale = block.unit;
        out.fill(bytes, sums);
    });
}

impl InputBlock {
    /// Takes its `bytes`, and their `sums` by lane.
    #[inline(always)]
    fn fill(&mut self, bytes: [[i8; LANES]; BLOCK_COLUMNS / LANES], sums: [i32; LANES]) {
        self.values = bytemuck::cast(bytes);
        for odd in 0..2 {
            // Half a sum is rounded toward zero, which is far less than the rounding of the values.
            let start = |sum: i32| -(sum * i32::from(MIDDLE) + odd as i32 * (sum / 2));
            let [first, second] = by_lane(sums);
            self.starts[odd] = start(first + second);
            self.lane_starts[odd] = [start(first) as i16, (start(first + second) - start(first)) as i16];
        }
    }
}

/// The smallest scale with which each value fits in a byte, and each lane's products in 16 bits.
#[inline(always)]
pub(in crate::kernel) fn scale<S: Simd>(simd: S, reach: i16, x: &[S::Vector]) -> f32 {
    let mut largest = simd.splat(0.0);
    let mut totals = simd.splat(0.0);
    for &x in x {
        let sizes = simd.abs(x);
        largest = simd.max(largest, sizes);
        totals = simd.add(totals, sizes);
    }
    let [first, second] = by_lane(simd.to_array(totals));
    if !(first + second).is_finite() {
        return f32::NAN; // Spreads to every output, as it would through a dense layer.
    }
    // Rounding may add half a unit to each of the values of a lane.
    let lane_room = f32::from(i16::MAX / reach) - (BLOCK_COLUMNS / 2) as f32 * 0.5;
    (simd.largest(largest) / 127.0).max(first.max(second) / lane_room)
}

/// Of every four values, the first two go into one 16-bit lane and the last two into the other.
#[inline(always)]
fn by_lane<T: Copy + std::ops::Add<Output = T>>(x: [T; LANES]) -> [T; 2] {
    let four = |first: usize| (x[first] + x[first + 8]) + (x[first + 4] + x[first + 12]);
    [four(0) + four(1), four(2) + four(3)]
}
