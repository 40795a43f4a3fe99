//! Passes each column's rounding error on to the columns that are still to be rounded, as GPTQ does.
//!
//! With `H` as the mean of `x xᵀ` over the inputs, a row's errors `e` cost `eᵀ H e`. A short sample shows only
//! the strongest directions of `H`, so it is taken to be `I + V Vᵀ` for a narrow `V`. That costs little, and it
//! does not make a layer worse in the directions that the sample lacks.
//!
//! All that later columns need to know of earlier errors is then `s = Vᵀ e`. If the columns after a batch
//! could take any values, what they could not cancel would cost `sᵀ P s`, for a `P` that is worked out from
//! the last batch back. So the errors `e` of a batch with rows `B` of `V` cost
//!
//! ```text
//! |e|² + (s + Bᵀ e)ᵀ P (s + Bᵀ e)  =  (e + K s)ᵀ M (e + K s) + a constant,   M = I + B P Bᵀ,   K = M⁻¹ B P
//! ```
//!
//! The batch therefore aims at its weights plus `K s`. With `M = L Lᵀ`, its columns are rounded from the last to
//! the first, each towards the value that cancels its entry of `Lᵀ (e + K s)`.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis};

use crate::kernel::layout::TILE_OUTPUTS;
use crate::quantize::linear_algebra::{cholesky, invert_lower};

/// Columns whose feedback to all later ones is one matrix product.
const BATCH: usize = 64;

pub(super) struct Feedback {
    batches: Vec<Batch>,
    /// The cost of errors of size one in every column. Without feedback it would be the trace of `H`.
    pub cost: f32,
}

struct Batch {
    /// `B`.
    directions: Array2<f32>,
    /// `K`.
    response: Array2<f32>,
    /// `L`, with each column divided by its diagonal entry.
    factor: Array2<f32>,
}

impl Feedback {
    /// `directions` is `V`, with a row for each column of the weights. Gives `None` if it is not finite.
    pub fn new(directions: ArrayView2<'_, f32>) -> Option<Self> {
        let mut remaining = Array2::<f64>::eye(directions.ncols()); // `P`.
        let mut batches = Vec::new();
        let mut cost = 0.0;
        for rows in directions.axis_chunks_iter(Axis(0), BATCH).rev() {
            let b = rows.mapv(f64::from);
            let bp = b.dot(&remaining);
            let l = cholesky((Array2::eye(b.nrows()) + bp.dot(&b.t())).view())?;
            let inverse = invert_lower(l.view());
            let half_solved = inverse.dot(&bp);
            general_mat_mul(-1.0, &half_solved.t(), &half_solved, 1.0, &mut remaining);
            cost += l.diag().dot(&l.diag());
            batches.push(Batch {
                directions: rows.to_owned(),
                response: inverse.t().dot(&half_solved).mapv(|x| x as f32),
                factor: (&l / &l.diag()).mapv(|x| x as f32),
            });
        }
        batches.reverse();
        Some(Self { batches, cost: cost as f32 })
    }

    /// Rounds a tile that lies transposed, with a row of 64 values for each column.
    pub fn round(&self, columns: &mut Array2<f32>, nearest: impl Fn(f32) -> f32) {
        let mut carried = Array2::zeros((self.batches[0].directions.ncols(), TILE_OUTPUTS)); // `s`.
        for (batch, mut weights) in self.batches.iter().zip(columns.axis_chunks_iter_mut(Axis(0), BATCH)) {
            let mut rounded = &weights + batch.response.dot(&carried);
            batch.round(rounded.view_mut(), &nearest);
            general_mat_mul(1.0, &batch.directions.t(), &(&weights - &rounded), 1.0, &mut carried);
            weights.assign(&rounded);
        }
    }
}

impl Batch {
    fn round(&self, mut aims: ArrayViewMut2<'_, f32>, nearest: impl Fn(f32) -> f32) {
        let aims =
            aims.as_slice_mut().expect("a fresh array is contiguous").as_chunks_mut::<TILE_OUTPUTS>().0;
        let mut misses = [[0.0; TILE_OUTPUTS]; BATCH];
        for column in (0..aims.len()).rev() {
            let mut targets = aims[column];
            for (later, misses) in misses[..aims.len()].iter().enumerate().skip(column + 1) {
                let share = self.factor[[later, column]];
                targets.iter_mut().zip(misses).for_each(|(target, miss)| *target += share * miss);
            }
            for row in 0..TILE_OUTPUTS {
                let rounded = nearest(targets[row]);
                misses[column][row] = aims[column][row] - rounded;
                aims[column][row] = rounded;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn errors_cost_what_is_predicted_and_far_less_than_without_feedback() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let directions = Array2::from_shape_simple_fn((300, 12), || rng.random_range(-1.0..1.0));
        let weights = Array2::from_shape_simple_fn((300, TILE_OUTPUTS), || rng.random_range(-9.0..9.0));
        // Rounding to whole numbers leaves errors with a mean square of a twelfth.
        let cost = |rounded: &Array2<f32>| {
            let errors = &weights - rounded;
            12.0 * (errors.pow2().sum() + directions.t().dot(&errors).pow2().sum()) / TILE_OUTPUTS as f32
        };
        let feedback = Feedback::new(directions.view()).unwrap();
        let mut rounded = weights.clone();
        feedback.round(&mut rounded, f32::round);
        assert!((cost(&rounded) / feedback.cost - 1.0).abs() < 0.05);
        assert!(cost(&rounded) < 0.35 * cost(&weights.mapv(f32::round)));
    }
}
