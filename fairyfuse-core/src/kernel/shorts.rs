//! Multiplies many inputs by a matrix in *shorts*, numbers of 16 bits. That is twice as fast as floats, and within about
//! 0.05% of them. It serves encoders, whose vectors show the error of bytes.
//!
//! Each row of weights and each input is scaled to one length, whose square fits in 31 bits. No product of two such
//! vectors is larger than that square, so a whole row adds up in one integer. It may wrap around on the way.

use super::Cpu;
use super::int8::Multiplier;
use super::layout::{Sums, TILE_OUTPUTS};
use super::simd::lanes::{Lanes, Line, Products};
use super::simd::{LANES, Simd, TINY};

/// Rounding adds at most 181 to it, and the square of that sum is below 2^31.
const LENGTH: f32 = 45_000.0;
const STRIPS: usize = TILE_OUTPUTS / LANES;
/// Tokens that go through a tile together.
pub(crate) const TOKENS: usize = 6;

/// Sixteen columns of a row, two at a time as the instructions take them.
pub(crate) type Run = [i32; LANES / 2];
/// Those of each token.
pub(crate) type InputRuns = [Run; TOKENS];
/// Those of a tile, as `[pair of columns][row]`.
pub(crate) type TileRuns = [[Line; STRIPS]; LANES / 2];

pub(super) struct Work<'a> {
    weights: &'a [TileRuns],
    inputs: &'a [InputRuns],
    totals: &'a mut [Sums; TOKENS],
}

/// The runs that hold a row of this `width`.
pub(crate) fn runs(width: usize) -> usize {
    width.div_ceil(LANES)
}

/// Puts `x` into the `inputs` of one `token`, and returns its unit.
pub(crate) fn round_input(cpu: Cpu, x: &[f32], token: usize, inputs: &mut [InputRuns]) -> f32 {
    round(
        cpu,
        x,
        #[inline(always)]
        |at, run| inputs[at][token] = run,
    )
}

/// The same for one `row` of a tile.
pub(crate) fn round_weights(cpu: Cpu, x: &[f32], row: usize, tile: &mut [TileRuns]) -> f32 {
    round(
        cpu,
        x,
        #[inline(always)]
        |at, run| {
            for (lines, pair) in tile[at].iter_mut().zip(run) {
                lines.as_flattened_mut().as_chunks_mut().0[row] = pair.to_le_bytes();
            }
        },
    )
}

/// Gives each run of `x` to `place`, and returns their unit. That is NaN unless every value is finite.
#[inline(always)]
fn round(cpu: Cpu, x: &[f32], mut place: impl FnMut(usize, Run)) -> f32 {
    dispatch!(cpu, |simd| {
        let (mut squares, mut largest) = (simd.splat(0.0), simd.splat(0.0));
        for chunk in x.chunks(LANES) {
            let values = simd.load_some(chunk, 0.0);
            (squares, largest) = (simd.mul_add(values, values, squares), simd.max(largest, simd.abs(values)));
        }
        let length = simd.sum(squares).sqrt();
        let unit = (length / LENGTH).max(simd.largest(largest) / f32::from(i16::MAX)).max(TINY);
        let inverse = simd.splat(unit.recip());
        for (at, chunk) in x.chunks(LANES).enumerate() {
            let mut run = [0_i16; LANES];
            let rounded = simd.round_to_i32(simd.mul(simd.load_some(chunk, 0.0), inverse));
            run.iter_mut().zip(rounded).for_each(|(short, value)| *short = value as i16);
            place(at, bytemuck::cast(run));
        }
        if length.is_finite() { unit } else { f32::NAN }
    })
}

/// Sets `totals` to the products of the integers, of one tile and each token.
pub(crate) fn multiply(
    multiplier: Multiplier,
    weights: &[TileRuns],
    inputs: &[InputRuns],
    totals: &mut [Sums; TOKENS],
) {
    assert_eq!(weights.len(), inputs.len());
    multiplier.shorts(Work { weights, inputs, totals });
}

/// Turns a token's `totals` into outputs, given its `unit` and those of the `rows`.
pub(crate) fn finish(cpu: Cpu, totals: &mut Sums, unit: f32, rows: &Sums, bias: &Sums) {
    dispatch!(cpu, |_simd| for ((total, row), bias) in totals.iter_mut().zip(rows).zip(bias) {
        *total = *total * unit * row + bias;
    });
}

/// The registers hold the totals of `S` strips for every token.
pub(super) fn multiply_with<P: Products, const S: usize>(
    products: P,
    Work { weights, inputs, totals }: Work<'_>,
) {
    products.run(
        #[inline(always)]
        |lanes| {
            for first in (0..STRIPS / S).map(|part| part * S) {
                let mut own = [[lanes.splat_word(0); S]; TOKENS];
                for (weights, inputs) in weights.iter().zip(inputs) {
                    for (pair, lines) in weights.iter().enumerate() {
                        let mut loaded = [lanes.splat_word(0); S];
                        loaded
                            .iter_mut()
                            .zip(&lines[first..])
                            .for_each(|(loaded, line)| *loaded = lanes.load_line(line));
                        for (own, input) in own.iter_mut().zip(inputs) {
                            for (total, weights) in own.iter_mut().zip(loaded) {
                                *total = products.add_shorts(*total, weights, input[pair]);
                            }
                        }
                    }
                }
                for (totals, own) in totals.iter_mut().zip(own) {
                    for (out, total) in totals.as_chunks_mut().0[first..].iter_mut().zip(own) {
                        *out = lanes.to_array(lanes.words_to_floats(total));
                    }
                }
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;
    use crate::kernel::self_check::relative_error;

    #[test]
    fn products_are_close_and_totals_do_not_overflow() {
        type Values = fn(usize) -> f32;
        // A total is the largest where the input is a multiple of the row.
        let cases: [[Values; 2]; 4] = [
            [|at| ((at * at) as f32 * 0.37).cos(), |at| (at as f32).sin()],
            [|_| 1.0, |_| -3.0],
            [|at| f32::from(at % 70 < 2), |at| f32::from(at % 70 < 2)],
            [|at| f32::from(at % 70 == 69) - 1e-3, |at| f32::from(at % 70 == 69) + 1e-3],
        ];
        let multipliers =
            |cpu| Multiplier::available(cpu).into_iter().map(move |multiplier| (cpu, multiplier));
        for ((cpu, multiplier), [input, weight]) in
            Cpu::all().into_iter().flat_map(multipliers).flat_map(|way| cases.map(|case| (way, case)))
        {
            let (x, weights): (Vec<_>, Vec<_>) =
                ((0..TOKENS * 70).map(input).collect(), (0..TILE_OUTPUTS * 70).map(weight).collect());
            let (mut tile, mut inputs) =
                (vec![TileRuns::zeroed(); runs(70)], vec![InputRuns::zeroed(); runs(70)]);
            let of_rows =
                std::array::from_fn(|row| round_weights(cpu, &weights[row * 70..][..70], row, &mut tile));
            let of_tokens: [_; TOKENS] =
                std::array::from_fn(|token| round_input(cpu, &x[token * 70..][..70], token, &mut inputs));
            let mut totals = Zeroable::zeroed();
            multiply(multiplier, &tile, &inputs, &mut totals);
            totals
                .iter_mut()
                .zip(of_tokens)
                .for_each(|(totals, unit)| finish(cpu, totals, unit, &of_rows, &[0.5; _]));
            let outputs = |x: &[f32]| {
                Vec::from_iter(
                    weights.chunks(70).map(|row| 0.5 + x.iter().zip(row).map(|(x, w)| x * w).sum::<f32>()),
                )
            };
            let wanted: Vec<_> = x.chunks(70).flat_map(outputs).collect();
            assert!(relative_error(totals.as_flattened(), &wanted) < 3e-4, "{}", multiplier.name());
            assert!(round_input(cpu, &[1.0, f32::INFINITY], 0, &mut inputs).is_nan());
        }
    }
}
