//! The inner loops of `fit`, which rounds the 64 rows of a tile side by side.

use std::array::from_fn;

use super::Cpu;
use super::layout::TILE_OUTPUTS;
use super::simd::{LANES, Simd};

/// A value for each row of a tile.
pub(crate) type Column = [f32; TILE_OUTPUTS];
const VECTORS: usize = TILE_OUTPUTS / LANES;

/// An odd function that is flat between its jumps, such as the nearest point of a grid.
pub(crate) enum Stairs {
    /// Every half of an odd number, up to this size.
    Even(f32),
    /// Its value just above zero, and where each further jump lies, with its height.
    Listed(f32, Vec<(f32, f32)>),
}

impl Stairs {
    #[inline(always)]
    pub fn at<const N: usize>(&self, x: [f32; N]) -> [f32; N] {
        // Adding this and taking it off again rounds to an integer, in a way that vectorises.
        const ROUND: f32 = 12_582_912.0;
        let mut y = [0.0; N];
        match *self {
            Self::Even(reach) => {
                for (y, x) in y.iter_mut().zip(x) {
                    let size = if x.abs() < reach { x.abs() } else { reach };
                    *y = (((size - 0.5) + ROUND) - ROUND + 0.5).copysign(x);
                }
            }
            Self::Listed(first, ref jumps) => {
                y.fill(first);
                for &(place, height) in jumps {
                    y.iter_mut().zip(x).for_each(|(y, x)| *y += if x.abs() >= place { height } else { 0.0 });
                }
                y.iter_mut().zip(x).for_each(|(y, x)| *y *= 1_f32.copysign(x));
            }
        }
        y
    }

    /// Replaces each of `values` by the function's.
    pub fn apply(&self, cpu: Cpu, values: &mut [f32]) {
        let (columns, rest) = values.as_chunks_mut::<TILE_OUTPUTS>();
        dispatch!(cpu, |_simd| for column in columns.iter_mut() {
            *column = self.at(*column);
        });
        rest.iter_mut().for_each(|x| [*x] = self.at([*x]));
    }

    /// The squared error that is left if the function is stretched by `step` and stands in for `values`.
    pub fn squared_error(&self, cpu: Cpu, values: &[f32], step: f32) -> f32 {
        let (columns, rest) = values.as_chunks::<TILE_OUTPUTS>();
        let inverse = step.recip();
        let mut sums = [0.0; TILE_OUTPUTS];
        dispatch!(cpu, |_simd| for column in columns {
            let mut x = *column;
            x.iter_mut().for_each(|x| *x *= inverse);
            for ((sum, y), x) in sums.iter_mut().zip(self.at(x)).zip(x) {
                *sum += (y - x) * (y - x);
            }
        });
        let rest = rest.iter().map(|x| (self.at([x * inverse])[0] - x * inverse).powi(2));
        sums.into_iter().chain(rest).sum::<f32>() * step * step
    }
}

/// Adds to each of `out` a sum of `columns`, with its own row of `factors`.
pub(crate) fn add_products(cpu: Cpu, out: &mut [Column], factors: &[f32], columns: &[Column]) {
    assert_eq!(factors.len(), out.len() * columns.len());
    dispatch!(cpu, |simd| add_all_products(simd, out, factors, columns));
}

#[inline(always)]
fn add_all_products<S: Simd>(simd: S, out: &mut [Column], factors: &[f32], columns: &[Column]) {
    let (fours, rest) = out.as_chunks_mut::<4>();
    let (of_fours, of_rest) = factors.split_at(4 * fours.len() * columns.len());
    for (out, factors) in fours.iter_mut().zip(of_fours.chunks_exact(4 * columns.len())) {
        if S::WIDE {
            add_some_products::<S, 4, VECTORS>(simd, out, factors, columns);
        } else {
            add_some_products::<S, 4, 1>(simd, out, factors, columns);
        }
    }
    for (out, factors) in rest.iter_mut().zip(of_rest.chunks_exact(columns.len())) {
        add_some_products::<S, 1, VECTORS>(simd, std::array::from_mut(out), factors, columns);
    }
}

/// The registers hold `V` vectors of each of `N` sums.
#[inline(always)]
fn add_some_products<S: Simd, const N: usize, const V: usize>(
    simd: S,
    out: &mut [Column; N],
    factors: &[f32],
    columns: &[Column],
) {
    let factors: [&[f32]; N] = from_fn(|at| &factors[at * columns.len()..][..columns.len()]);
    for first in (0..VECTORS / V).map(|part| part * V) {
        let mut sums = [[simd.splat(0.0); V]; N];
        for (at, column) in columns.iter().enumerate() {
            for (sums, factors) in sums.iter_mut().zip(factors) {
                for (sum, values) in sums.iter_mut().zip(&column.as_chunks().0[first..]) {
                    *sum = simd.mul_add(simd.splat(factors[at]), simd.load(values), *sum);
                }
            }
        }
        for (sums, out) in sums.into_iter().zip(&mut *out) {
            for (sum, out) in sums.into_iter().zip(&mut out.as_chunks_mut().0[first..]) {
                *out = simd.to_array(simd.add(simd.load(out), sum));
            }
        }
    }
}

/// Rounds `aims` from the last to the first. Each takes on a part of what the later ones have missed by, as its own row
/// of the square `shares` says. `misses` is room for those.
pub(crate) fn round_in_turn(
    cpu: Cpu,
    points: &Stairs,
    aims: &mut [Column],
    shares: &[f32],
    misses: &mut [Column],
) {
    let count = aims.len();
    assert!(shares.len() == count * count && misses.len() == count);
    dispatch!(cpu, |simd| for (at, aim) in aims.iter_mut().enumerate().rev() {
        let mut target = [*aim];
        add_some_products::<_, 1, VECTORS>(
            simd,
            &mut target,
            &shares[at * count + at + 1..],
            &misses[at + 1..],
        );
        for ((aim, miss), rounded) in aim.iter_mut().zip(&mut misses[at]).zip(points.at(target[0])) {
            (*miss, *aim) = (*aim - rounded, rounded);
        }
    });
}

/// Sets `out` to the transpose of `values`, whose rows are `width` long. Its own rows start `stride` apart.
pub(crate) fn transpose(values: &[f32], width: usize, out: &mut [f32], stride: usize) {
    // A square at a time, so that each cache line is used up while it is near.
    let rows = values.len() / width;
    for first_column in (0..width).step_by(LANES) {
        for first_row in (0..rows).step_by(LANES) {
            let size = [LANES.min(rows - first_row), LANES.min(width - first_column)];
            let mut square = [[0.0; LANES]; LANES];
            for (row, own) in square.iter_mut().enumerate().take(size[0]) {
                copy_some(own, &values[(first_row + row) * width + first_column..], size[1]);
            }
            for column in 0..size[1] {
                let own: [f32; LANES] = from_fn(|row| square[row][column]);
                copy_some(&mut out[(first_column + column) * stride + first_row..], &own, size[0]);
            }
        }
    }
}

#[inline(always)]
fn copy_some(out: &mut [f32], values: &[f32], count: usize) {
    // A constant length needs no call.
    match count {
        LANES => out[..LANES].copy_from_slice(&values[..LANES]),
        _ => out[..count].copy_from_slice(&values[..count]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_loop_matches_its_definition() {
        let value = |at: usize| 9.0 * (at as f32 * 1.7).sin();
        let columns: Vec<Column> = (0..7).map(|column| from_fn(|row| value(64 * column + row))).collect();
        let factors: Vec<_> = (0..49).map(|at| value(at + 1000) / 20.0).collect();
        let listed = Stairs::Listed(0.5, vec![(1.5, 2.0), (4.0, 3.0)]);
        for (stairs, sizes) in [(listed, [0.5, 2.5, 5.5]), (Stairs::Even(2.5), [0.5, 1.5, 2.5])] {
            let points = sizes.into_iter().flat_map(|size: f32| [size, -size]);
            let nearest =
                |x: f32| points.clone().min_by(|a, b| (a - x).abs().total_cmp(&(b - x).abs())).unwrap();
            let mut wanted = columns.clone();
            for (at, row) in (0..7).rev().flat_map(|at| (0..64).map(move |row| (at, row))) {
                let missed = (at + 1..7)
                    .map(|later| factors[7 * at + later] * (columns[later][row] - wanted[later][row]));
                wanted[at][row] = nearest(columns[at][row] + missed.sum::<f32>());
            }
            let values = &columns.as_flattened()[1..101];
            let error: f32 = values.iter().map(|&x| (2.0 * nearest(x / 2.0) - x).powi(2)).sum();
            for cpu in Cpu::all() {
                let mut found = columns.clone();
                round_in_turn(cpu, &stairs, &mut found, &factors, &mut columns.clone());
                assert_eq!(found, wanted);
                assert!((stairs.squared_error(cpu, values, 2.0) / error - 1.0).abs() < 1e-5);

                let mut sums = columns.clone();
                add_products(cpu, &mut sums, &factors, &columns);
                for (at, row) in (0..7).flat_map(|at| (0..64).map(move |row| (at, row))) {
                    let sum: f32 = (0..7).map(|other| factors[7 * at + other] * columns[other][row]).sum();
                    assert!((sums[at][row] - columns[at][row] - sum).abs() < 1e-4);
                }
            }
        }
    }
}
