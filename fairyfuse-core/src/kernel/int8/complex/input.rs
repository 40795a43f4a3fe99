//! Rounds activations to 8 bits, with a scale for each slice of 32 values, or for each pool of slices.

use bytemuck::{Pod, Zeroable};

use super::Mode;
use crate::kernel::Cpu;
use crate::kernel::layout::{BLOCK_COLUMNS, Parts, QUARTER};
use crate::kernel::simd::{LANES, Simd};

/// Quarters of `x_re` and of `x_im` in a block.
pub const SLICES: usize = 2 * BLOCK_COLUMNS / QUARTER;
/// Slices that make up as many values as a block of real planes has.
pub const POOLED_SLICES: usize = SLICES / 2;

/// One block of one token. Slice `2 q` is quarter `q` of `x_re`, and slice `2 q + 1` that of `x_im`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct InputBlock {
    /// Four values at a time, as the instructions take them.
    pub values: [[i32; QUARTER / 4]; SLICES],
    pub scales: [f32; SLICES],
    /// What a total starts from, to cancel the offset of the weights: one `i32`, or two `i16`.
    pub starts: [i32; SLICES],
}

/// Fills `out` from `x_re` and `x_im` of one block. Missing columns count as zero.
pub(crate) fn round_block(cpu: Cpu, mode: Mode, parts: Parts<'_>, out: &mut InputBlock) {
    dispatch!(cpu, |simd| {
        let parts = [simd.load_block(parts[0]), simd.load_block(parts[1])];
        let mut slices = [[simd.splat(0.0); 2]; SLICES];
        for (slice, x) in slices.iter_mut().enumerate() {
            *x = parts[slice % 2].as_chunks().0[slice / 2];
        }
        if mode == Mode::Pooled {
            for (pool, x) in slices.as_chunks().0.iter().enumerate() {
                round_pool(simd, x, pool * POOLED_SLICES, out);
            }
        } else {
            for (slice, x) in slices.into_iter().enumerate() {
                round_slice(simd, mode, x, slice, out);
            }
        }
    });
}

/// Only the `first` slice of the pool gets a scale and a start.
#[inline(always)]
fn round_pool<S: Simd>(simd: S, x: &[[S::Vector; 2]; POOLED_SLICES], first: usize, out: &mut InputBlock) {
    let mut largest = simd.splat(0.0);
    let mut all = simd.splat(0.0);
    for &x in x.as_flattened() {
        (largest, all) = (simd.max(largest, simd.abs(x)), simd.add(all, simd.abs(x)));
    }
    let scale = simd.largest(largest) / 127.0;
    out.scales[first] = if simd.sum(all).is_finite() { scale } else { f32::NAN };

    let inverse = simd.splat(if scale.recip().is_finite() { scale.recip() } else { 0.0 });
    let bytes: &mut [[i8; LANES]] = bytemuck::cast_slice_mut(&mut out.values[first..][..POOLED_SLICES]);
    let mut sums = [0; LANES];
    for (&x, bytes) in x.as_flattened().iter().zip(bytes) {
        let rounded = simd.round_to_i32(simd.mul(x, inverse));
        for lane in 0..LANES {
            bytes[lane] = rounded[lane] as i8;
            sums[lane] += i32::from(bytes[lane]);
        }
    }
    out.starts[first] = -Mode::Pooled.offset() * sums.iter().sum::<i32>();
}

#[inline(always)]
fn round_slice<S: Simd>(simd: S, mode: Mode, x: [S::Vector; 2], slice: usize, out: &mut InputBlock) {
    let sizes = [simd.abs(x[0]), simd.abs(x[1])];
    let largest = simd.largest(simd.max(sizes[0], sizes[1]));
    let sums = add_every_fourth(simd.to_array(simd.add(sizes[0], sizes[1])));
    // Each bound leaves half a unit per value for rounding.
    let scale = match mode {
        Mode::Vnni | Mode::Pooled | Mode::Signed => largest / 127.0,
        // 63 times the 16 values that share a lane must fit in it.
        Mode::Narrow => (largest / 127.0).max((sums[0] + sums[1]).max(sums[2] + sums[3]) / 512.0),
        // 255 times the 2 values that share a lane must fit in it.
        Mode::Wide => {
            let sizes: [[f32; 2]; LANES] = bytemuck::cast([simd.to_array(sizes[0]), simd.to_array(sizes[1])]);
            simd.largest(simd.load(&sizes.map(|[a, b]| a + b))) / 127.0
        }
    };
    out.scales[slice] = if sums.iter().sum::<f32>().is_finite() { scale } else { f32::NAN };

    let inverse = simd.splat(if scale.recip().is_finite() { scale.recip() } else { 0.0 });
    let rounded = [simd.round_to_i32(simd.mul(x[0], inverse)), simd.round_to_i32(simd.mul(x[1], inverse))];
    let mut bytes = [0_i8; QUARTER];
    bytes.iter_mut().zip(rounded.as_flattened()).for_each(|(byte, &x)| *byte = x as i8);
    out.values[slice] = bytemuck::cast(bytes);
    let sums = add_every_fourth(std::array::from_fn(|lane| {
        i32::from(rounded[0][lane] as i8) + i32::from(rounded[1][lane] as i8)
    }));
    let [low, high] = [sums[0] + sums[1], sums[2] + sums[3]].map(|sum| -mode.offset() * sum);
    out.starts[slice] =
        if mode == Mode::Narrow { bytemuck::cast([low as i16, high as i16]) } else { low + high };
}

/// Adds the lanes that have the same position among their four.
#[inline(always)]
fn add_every_fourth<T: Copy + std::ops::Add<Output = T>>(x: [T; LANES]) -> [T; 4] {
    std::array::from_fn(|first| (x[first] + x[first + 8]) + (x[first + 4] + x[first + 12]))
}
