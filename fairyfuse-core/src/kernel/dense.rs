//! Products with the matrices that stay in floating point.

use std::ops::Range;

use half::{bf16, f16};

use super::Cpu;
use super::simd::{LANES, Simd, prefetch};

/// A dense matrix, row after row, in the type that the file keeps it in.
#[derive(Clone, Copy)]
pub(crate) enum Floats<'a> {
    F32(&'a [f32]),
    F16(&'a [f16]),
    Bf16(&'a [bf16]),
}

/// Rows that one call of `emit` covers, at the most.
pub(crate) const ROWS: usize = 4;
const PREFETCH: usize = 4096;

/// Multiplies `rows` of `matrix` by each of the inputs in `x`, all `width` long. Calls `emit` with the
/// input's index, a row, and the products from that row on.
pub(crate) fn multiply(
    cpu: Cpu,
    matrix: Floats<'_>,
    (rows, width): (Range<usize>, usize),
    x: &[f32],
    emit: &mut dyn FnMut(usize, usize, &mut [f32]),
) {
    dispatch!(cpu, |simd| match matrix {
        Floats::F32(values) => products(simd, values, (rows, width), x, emit),
        Floats::F16(values) => products(simd, values, (rows, width), x, emit),
        Floats::Bf16(values) => products(simd, values, (rows, width), x, emit),
    });
}

trait Element: Copy + Default {
    fn load<S: Simd>(simd: S, values: &[Self; LANES]) -> S::Vector;
}

macro_rules! elements {
    ($($element:ty: $load:ident),+) => {$(
        impl Element for $element {
            #[inline(always)]
            fn load<S: Simd>(simd: S, values: &[Self; LANES]) -> S::Vector {
                simd.$load(values)
            }
        }
    )+};
}
elements!(f32: load, f16: load_f16, bf16: load_bf16);

#[inline(always)]
fn products<S: Simd, T: Element>(
    simd: S,
    matrix: &[T],
    (rows, width): (Range<usize>, usize),
    x: &[f32],
    emit: &mut dyn FnMut(usize, usize, &mut [f32]),
) {
    let inputs = x.len() / width;
    // A few inputs at a time stay in L1 while the rows go by.
    for batch in (0..inputs).step_by(8) {
        for first in rows.clone().step_by(ROWS) {
            let count = ROWS.min(rows.end - first);
            let tile: [&[T]; ROWS] =
                std::array::from_fn(|row| &matrix[(first + row.min(count - 1)) * width..][..width]);
            for input in batch..inputs.min(batch + 8) {
                emit(input, first, &mut dots(simd, tile, &x[input * width..][..width])[..count]);
            }
        }
    }
}

#[inline(always)]
fn dots<S: Simd, T: Element>(simd: S, rows: [&[T]; ROWS], x: &[f32]) -> [f32; ROWS] {
    let mut totals = [simd.splat(0.0); ROWS];
    let (whole, rest) = x.as_chunks::<LANES>();
    let chunks = rows.map(|row| &row.as_chunks::<LANES>().0[..whole.len()]);
    for (at, x) in whole.iter().enumerate() {
        // The rows lie one after the other, so the next tile is one stream, four times as fast.
        for line in 0..size_of::<T>() {
            prefetch(rows[0], ROWS * size_of_val(rows[0]) + PREFETCH + (at * size_of::<T>() + line) * 64);
        }
        for row in 0..ROWS {
            totals[row] = simd.mul_add(T::load(simd, &chunks[row][at]), simd.load(x), totals[row]);
        }
    }
    let mut sums = [0.0; ROWS];
    for row in 0..ROWS {
        if !rest.is_empty() {
            let mut last = [T::default(); LANES];
            last[..rest.len()].copy_from_slice(&rows[row][x.len() - rest.len()..]);
            totals[row] = simd.mul_add(T::load(simd, &last), simd.load_some(rest, 0.0), totals[row]);
        }
        sums[row] = simd.sum(totals[row]);
    }
    sums
}
