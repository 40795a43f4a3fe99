//! The inner loops of `fit`, which rounds the 64 rows of a tile side by side.

use std::array::{from_fn, from_mut};

use half::bf16;

use super::Cpu;
use super::layout::TILE_OUTPUTS;
use super::simd::{LANES, ROUND, Simd, prefetch};

/// A value for each row of a tile.
pub(crate) type Column = [f32; TILE_OUTPUTS];
const VECTORS: usize = TILE_OUTPUTS / LANES;

/// An odd function that is flat between its jumps, such as the nearest point of a grid.
pub(crate) enum Stairs {
    /// Every half of an odd number, up to this size.
    Even(f32),
    /// Its value just above zero, and where each further jump lies, with the value from there on.
    Listed(f32, Vec<(f32, f32)>),
}

/// A column in registers.
type Vectors<S> = [<S as Simd>::Vector; VECTORS];

/// `values` are a column, or the start of one, whose other rows are then zero.
#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f32]) -> Vectors<S> {
    let mut vectors = [simd.splat(0.0); VECTORS];
    for (vector, values) in vectors.iter_mut().zip(values.chunks(LANES)) {
        *vector = simd.load_some(values, 0.0);
    }
    vectors
}

#[inline(always)]
fn store<S: Simd>(simd: S, vectors: Vectors<S>, out: &mut [f32]) {
    for (vector, out) in vectors.into_iter().zip(out.chunks_mut(LANES)) {
        simd.store_some(vector, out);
    }
}

impl Stairs {
    #[inline(always)]
    fn at<S: Simd>(&self, simd: S, x: Vectors<S>) -> Vectors<S> {
        let (zero, half, round) = (simd.splat(0.0), simd.splat(0.5), simd.splat(ROUND));
        let mut sizes = x;
        for size in &mut sizes {
            *size = simd.abs(*size);
        }
        let mut y = sizes;
        match *self {
            Self::Even(reach) => {
                for y in &mut y {
                    let lowered = simd.sub(simd.min(*y, simd.splat(reach)), half);
                    *y = simd.add(simd.sub(simd.add(lowered, round), round), half);
                }
            }
            Self::Listed(first, ref jumps) => {
                y = [simd.splat(first); VECTORS];
                for &(place, value) in jumps {
                    for (y, size) in y.iter_mut().zip(sizes) {
                        *y = simd.if_at_least(size, simd.splat(place), simd.splat(value), *y);
                    }
                }
            }
        }
        for (y, x) in y.iter_mut().zip(x) {
            *y = simd.if_at_least(x, zero, *y, simd.sub(zero, *y));
        }
        y
    }

    /// Replaces each of `values` by the function's.
    pub fn apply(&self, cpu: Cpu, values: &mut [f32]) {
        let (columns, rest) = values.as_chunks_mut::<TILE_OUTPUTS>();
        dispatch!(cpu, |simd| {
            for column in columns.iter_mut() {
                store(simd, self.at(simd, load(simd, column)), column);
            }
            store(simd, self.at(simd, load(simd, rest)), rest);
        });
    }

    /// The squared error that is left if the function is stretched by `step` and stands in for `values`.
    pub fn squared_error(&self, cpu: Cpu, values: &[f32], step: f32) -> f32 {
        let (columns, rest) = values.as_chunks::<TILE_OUTPUTS>();
        let mut last: Vec<_> = rest.iter().map(|x| x / step).collect();
        self.apply(cpu, &mut last);
        let of_rest: f32 = last.iter().zip(rest).map(|(y, x)| (y * step - x).powi(2)).sum();
        of_rest + step * step * dispatch!(cpu, |simd| self.error_in_steps(simd, columns, step.recip()))
    }

    #[inline(always)]
    fn error_in_steps<S: Simd>(&self, simd: S, columns: &[Column], inverse: f32) -> f32 {
        let mut sums = [simd.splat(0.0); VECTORS];
        for column in columns {
            let mut x = load(simd, column);
            for x in &mut x {
                *x = simd.mul(*x, simd.splat(inverse));
            }
            for ((sum, y), x) in sums.iter_mut().zip(self.at(simd, x)).zip(x) {
                *sum = simd.mul_add(simd.sub(y, x), simd.sub(y, x), *sum);
            }
        }
        simd.sum(simd.add(simd.add(sums[0], sums[1]), simd.add(sums[2], sums[3])))
    }
}

/// Adds to each of `out` a sum of `columns`, with its own row of `factors`.
pub(crate) fn add_products(cpu: Cpu, out: &mut [Column], factors: &[f32], columns: &[Column]) {
    assert_eq!(factors.len(), out.len() * columns.len());
    let row = |at: usize| &factors[at * columns.len()..];
    let (fours, rest) = out.as_chunks_mut::<4>();
    dispatch!(cpu, |simd| {
        for (four, out) in fours.iter_mut().enumerate() {
            add_four_products(simd, out, from_fn(|at| row(4 * four + at)), columns);
        }
        for (at, out) in (4 * fours.len()..).zip(rest.iter_mut()) {
            add_some_products::<_, 1, VECTORS>(simd, from_mut(out), [row(at)], columns);
        }
    });
}

#[inline(always)]
fn add_four_products<S: Simd>(simd: S, out: &mut [Column; 4], factors: [&[f32]; 4], columns: &[Column]) {
    if S::WIDE {
        add_some_products::<S, 4, VECTORS>(simd, out, factors, columns);
    } else {
        add_some_products::<S, 4, 1>(simd, out, factors, columns);
    }
}

/// The registers hold `V` vectors of each of `N` sums.
#[inline(always)]
fn add_some_products<S: Simd, const N: usize, const V: usize>(
    simd: S,
    out: &mut [Column; N],
    factors: [&[f32]; N],
    columns: &[Column],
) {
    let factors: [_; N] = from_fn(|at| &factors[at][..columns.len()]);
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
    dispatch!(cpu, |simd| round_all(simd, points, aims, shares, misses));
}

#[inline(always)]
fn round_all<S: Simd>(simd: S, points: &Stairs, aims: &mut [Column], shares: &[f32], misses: &mut [Column]) {
    let count = aims.len();
    let shares_of = |at: usize, from: usize| &shares[at * count + from..];
    for (four, aims) in aims.chunks_mut(4).enumerate().rev() {
        // What the columns after these four have missed by is added to all of them at once.
        let (first, end) = (4 * four, 4 * four + aims.len());
        let mut taken_on = [[0.0; TILE_OUTPUTS]; 4];
        if end < count {
            add_four_products(simd, &mut taken_on, from_fn(|at| shares_of(first + at, end)), &misses[end..]);
        }
        for (at, (aim, taken_on)) in (first..end).zip(aims.iter_mut().zip(&taken_on)).rev() {
            let (mut missed, mut target) = (load(simd, aim), load(simd, taken_on));
            for (target, aim) in target.iter_mut().zip(missed) {
                *target = simd.add(*target, aim);
            }
            for (&share, later) in shares_of(at, at + 1).iter().zip(&misses[at + 1..end]).rev() {
                for (target, later) in target.iter_mut().zip(load(simd, later)) {
                    *target = simd.mul_add(simd.splat(share), later, *target);
                }
            }
            let rounded = points.at(simd, target);
            for (missed, rounded) in missed.iter_mut().zip(rounded) {
                *missed = simd.sub(*missed, rounded);
            }
            store(simd, rounded, aim);
            store(simd, missed, &mut misses[at]);
        }
    }
}

/// Sets `out` to the BF16s in `bytes`, which may lie at any address.
pub(crate) fn widen_bf16(cpu: Cpu, bytes: &[u8], out: &mut [f32]) {
    const AHEAD: usize = 4 << 10;
    let (runs, rest) = bytes.as_chunks::<{ 2 * LANES }>();
    let (of_runs, of_rest) = out.split_at_mut(runs.len() * LANES);
    dispatch!(cpu, |simd| for (run, out) in runs.iter().zip(of_runs.as_chunks_mut().0) {
        prefetch(run, AHEAD);
        *out = simd.to_array(simd.load_bf16(&bytemuck::cast(*run)));
    });
    of_rest
        .iter_mut()
        .zip(rest.as_chunks().0)
        .for_each(|(out, &pair)| *out = bf16::from_le_bytes(pair).to_f32());
}

/// Adds in lanes of F64, in the same order on every instruction set.
pub(crate) fn sum_of_squares(cpu: Cpu, values: &[f32]) -> f64 {
    let (runs, rest) = values.as_chunks::<{ 2 * LANES }>();
    let mut lanes = [0.0; 2 * LANES];
    dispatch!(cpu, |_simd| for run in runs {
        lanes.iter_mut().zip(run).for_each(|(lane, &x)| *lane += f64::from(x) * f64::from(x));
    });
    lanes.into_iter().chain(rest.iter().map(|&x| f64::from(x).powi(2))).sum()
}

/// Sets `out` to the transpose of `values`, whose rows are `width` long. Its own rows start `stride` apart.
pub(crate) fn transpose(cpu: Cpu, values: &[f32], width: usize, out: &mut [f32], stride: usize) {
    let rows = values.len() / width;
    let [whole_rows, whole_columns] = [rows, width].map(|count| count / LANES * LANES);
    let [down, across] = [rows, width].map(|count| count / LANES);
    dispatch!(cpu, |simd| for square in 0..down * across {
        // Along the longer side, memory is read or written in few streams.
        let (row, column) =
            if across > down { (square / across, square % across) } else { (square % down, square / down) };
        let (row, column) = (row * LANES, column * LANES);
        transpose_square(
            simd,
            (&values[row * width + column..], width),
            (&mut out[column * stride + row..], stride),
        );
    });
    for row in 0..rows {
        let first = if row < whole_rows { whole_columns } else { 0 };
        (first..width).for_each(|column| out[column * stride + row] = values[row * width + column]);
    }
}

/// Each of `values` and `out` comes with the distance between its rows.
#[inline(always)]
fn transpose_square<S: Simd>(simd: S, (values, width): (&[f32], usize), (out, stride): (&mut [f32], usize)) {
    let mut square = [simd.splat(0.0); LANES];
    for (row, vector) in square.iter_mut().enumerate() {
        *vector = simd.load_some(&values[row * width..][..LANES], 0.0);
    }
    swap_corners::<S, 1>(simd, &mut square);
    swap_corners::<S, 2>(simd, &mut square);
    swap_corners::<S, 4>(simd, &mut square);
    swap_corners::<S, 8>(simd, &mut square);
    for (row, vector) in square.into_iter().enumerate() {
        simd.store_some(vector, &mut out[row * stride..][..LANES]);
    }
}

/// In each square of twice this `SIZE`, the upper right quarter and the lower left one change places.
#[inline(always)]
fn swap_corners<S: Simd, const SIZE: usize>(simd: S, square: &mut [S::Vector; LANES]) {
    let (is_right, one) = (simd.load(&from_fn(|lane| (lane & SIZE) as f32)), simd.splat(1.0));
    for pair in 0..LANES / 2 {
        let upper = pair / SIZE * 2 * SIZE + pair % SIZE;
        let (above, below) = (square[upper], square[upper + SIZE]);
        square[upper] = simd.if_at_least(is_right, one, simd.exchange(below, SIZE), above);
        square[upper + SIZE] = simd.if_at_least(is_right, one, below, simd.exchange(above, SIZE));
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
        let listed = Stairs::Listed(0.5, vec![(1.5, 2.5), (4.0, 5.5)]);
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

                let (matrix, mut transposed) = (&columns.as_flattened()[..18 * 21], [0.0; 21 * 20]);
                transpose(cpu, matrix, 21, &mut transposed, 20);
                assert!(matrix.iter().enumerate().all(|(at, &x)| transposed[at % 21 * 20 + at / 21] == x));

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
