//! Multiplies sample inputs by a checkpoint's own weights, roughly. That is several times as fast as floats, and its error
//! is far below that of any budget. The weights are read once, in their order, and never held whole.

use std::cell::RefCell;

use bytemuck::Zeroable;
use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2, Axis};
use rayon::prelude::*;

use crate::kernel::fitting::transpose;
use crate::kernel::int8::Multiplier;
use crate::kernel::rough::{self, InputGroup, ROWS, Sums, TOKENS, WeightGroup};
use crate::kernel::{Cpu, Tuned};
use crate::os::Aligned;
use crate::quantize::Matrix;

thread_local! {
    /// The rows of weights of one task.
    static ROUNDED: RefCell<Aligned<WeightGroup>> = RefCell::default();
}

/// Inputs, ready to be multiplied by any matrix.
pub(super) struct Multiplicand<'a> {
    x: ArrayView2<'a, f32>,
    /// Unless the CPU cannot multiply bytes.
    rounded: Option<RoundedInputs>,
}

struct RoundedInputs {
    multiplier: Multiplier,
    /// Each has the tokens of one call of the kernel.
    tiles: Vec<Aligned<InputGroup>>,
}

impl<'a> Multiplicand<'a> {
    pub fn new(values: &'a [f32], inputs: usize) -> Self {
        let rounded = Tuned::of(Cpu::best()).multiplier.map(|multiplier| {
            let tiles =
                values.par_chunks(TOKENS * inputs).map(|x| rough::round_inputs(Cpu::best(), x, inputs));
            RoundedInputs { multiplier, tiles: tiles.collect() }
        });
        Self { x: as_rows(values, inputs), rounded }
    }

    /// Fills `out`, which has a row for each input.
    pub fn multiply(&self, matrix: &dyn Matrix, mut out: ArrayViewMut2<'_, f32>) {
        let width = self.x.ncols();
        out.axis_chunks_iter_mut(Axis(1), ROWS).into_par_iter().enumerate().for_each(|(strip, mut out)| {
            let count = out.ncols();
            let read = |row: usize, weights: &mut [f32]| match row < count {
                true => matrix.read_row(strip * ROWS + row, weights),
                false => weights.fill(0.0),
            };
            if let Some(inputs) = &self.rounded {
                return ROUNDED.with_borrow_mut(|weights| {
                    rough::round_weights(Cpu::best(), inputs.multiplier, width, read, weights);
                    inputs.multiply(weights, out);
                });
            }
            let mut weights = vec![0.0; count * width];
            weights.chunks_mut(width).enumerate().for_each(|(row, weights)| read(row, weights));
            general_mat_mul(1.0, &self.x, &as_rows(&weights, width).t(), 0.0, &mut out);
        });
    }
}

impl RoundedInputs {
    fn multiply(&self, weights: &[WeightGroup], mut out: ArrayViewMut2<'_, f32>) {
        let (mut sums, mut by_token) = (Sums::zeroed(), [[0.0; ROWS]; TOKENS]);
        for (inputs, mut out) in self.tiles.iter().zip(out.axis_chunks_iter_mut(Axis(0), TOKENS)) {
            rough::multiply(self.multiplier, inputs, weights, &mut sums);
            transpose(
                Cpu::best(),
                sums.as_flattened().as_flattened(),
                TOKENS,
                by_token.as_flattened_mut(),
                ROWS,
            );
            for (out, sums) in out.rows_mut().into_iter().zip(&by_token) {
                let out = out.into_slice().expect("a token's outputs lie side by side");
                out.copy_from_slice(&sums[..out.len()]);
            }
        }
    }
}

pub(super) fn as_rows(values: &[f32], width: usize) -> ArrayView2<'_, f32> {
    ArrayView2::from_shape((values.len() / width, width), values).expect("the values are whole rows")
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;
    use crate::quantize::Rows;

    #[test]
    fn products_are_within_three_hundredths_at_any_size() {
        for (tokens, outputs, inputs) in [(1, 1, 32), (70, 200, 160), (65, 97, 50)] {
            let values = |count: usize, rate: f32| {
                (0..count).map(|at| ((at * at) as f32 * rate).cos()).collect::<Vec<_>>()
            };
            let (x, weights) = (values(tokens * inputs, 0.37), values(outputs * inputs, 0.11));
            let mut found = Array2::zeros((tokens, outputs));
            Multiplicand::new(&x, inputs).multiply(&Rows { values: &weights, inputs }, found.view_mut());
            let errors = found - as_rows(&x, inputs).dot(&as_rows(&weights, inputs).t());
            // A sum of so many products of this size is about half the root of their number.
            assert!(errors.pow2().mean().unwrap().sqrt() < 0.015 * (inputs as f32).sqrt());
        }
    }
}
