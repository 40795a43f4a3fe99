//! A gain per column and a Hadamard transform, which spread outliers over their neighbours.
//!
//! A layer's input becomes `H (gains * x)` and each row of its weights `H (w / gains)`. `H` is orthogonal,
//! so their product stays what it was.

use rayon::prelude::*;

use crate::kernel::{Cpu, HADAMARD, vector};
use crate::quantize::Matrix;

pub(crate) struct Rotation {
    /// A factor for each input.
    pub gains: Vec<f32>,
    cpu: Cpu,
}

impl Rotation {
    /// For `matrices` that share an input, whose columns have the mean squares `energy`.
    ///
    /// Rounding errors grow with the weights and then meet the inputs. Their effect is least when each
    /// column's weights are as large as its inputs, which these gains bring about.
    pub fn new(matrices: &[&dyn Matrix], energy: &[f32]) -> Self {
        let mut weights = vec![0.0; energy.len()];
        for matrix in matrices {
            let squares = column_squares(*matrix);
            // Each matrix counts by its rows, whatever the size of its weights.
            let scale = matrix.size().0 as f64 / squares.iter().sum::<f64>().max(f64::MIN_POSITIVE);
            weights.iter_mut().zip(squares).for_each(|(total, squares)| *total += squares * scale);
        }
        // The floors keep a column that is all zeros, or never used, from getting an extreme gain.
        let shares = |values: Vec<f64>| {
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            values.into_iter().map(move |x| if mean > 0.0 { x / mean + 1e-4 } else { 1.0 })
        };
        let ratios = shares(weights).zip(shares(energy.iter().map(|&x| x.into()).collect()));
        Self {
            gains: ratios.map(|(weights, energy)| (weights / energy).powf(0.25) as f32).collect(),
            cpu: Cpu::best(),
        }
    }

    /// Inputs, padded to whole transforms.
    pub fn width(&self) -> usize {
        self.gains.len().next_multiple_of(HADAMARD)
    }

    /// Transforms a padded row of weights.
    pub(super) fn rotate(&self, row: &mut [f32]) {
        row.iter_mut().zip(&self.gains).for_each(|(x, gain)| *x /= gain);
        vector::hadamard(self.cpu, row);
    }

    pub(super) fn unrotate(&self, row: &mut [f32]) {
        vector::hadamard(self.cpu, row);
        row.iter_mut().zip(&self.gains).for_each(|(x, gain)| *x *= gain);
    }

    /// Transforms a padded input.
    pub(super) fn rotate_input(&self, x: &mut [f32]) {
        x.iter_mut().zip(&self.gains).for_each(|(x, gain)| *x *= gain);
        vector::hadamard(self.cpu, x);
    }
}

/// Added in fixed strips, so that the result does not depend on the threads.
fn column_squares(matrix: &dyn Matrix) -> Vec<f64> {
    const STRIP: usize = 256;
    let (outputs, inputs) = matrix.size();
    let strips = (0..outputs.div_ceil(STRIP)).into_par_iter().map(|strip| {
        let (mut values, mut squares) = (vec![0.0; inputs], vec![0.0; inputs]);
        for row in strip * STRIP..outputs.min((strip + 1) * STRIP) {
            matrix.read_row(row, &mut values);
            squares.iter_mut().zip(&values).for_each(|(total, x)| *total += x * x);
        }
        squares
    });
    let strips: Vec<Vec<f32>> = strips.collect();
    (0..inputs).map(|column| strips.iter().map(|strip| f64::from(strip[column])).sum()).collect()
}
