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
use ndarray::{Array2, ArrayView2, Axis};

use crate::kernel::Cpu;
use crate::kernel::fitting::{Column, Stairs, add_products, round_in_turn};
use crate::kernel::layout::TILE_OUTPUTS;
use crate::os::Aligned;
use crate::quantize::linear_algebra::{cholesky, invert_lower};

/// Columns whose feedback to all later ones is one matrix product.
const BATCH: usize = 64;

pub(super) struct Feedback {
    batches: Vec<Batch>,
    /// The columns of `V`.
    rank: usize,
    /// The cost of errors of size one in every column. Without feedback it would be the trace of `H`.
    pub cost: f32,
}

/// Its matrices lie row after row.
struct Batch {
    /// `Bᵀ`.
    directions: Vec<f32>,
    /// `K`.
    response: Vec<f32>,
    /// `Lᵀ`, with each row divided by its diagonal entry.
    factor: Vec<f32>,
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
                directions: rows.t().iter().copied().collect(),
                response: inverse.t().dot(&half_solved).iter().map(|&x| x as f32).collect(),
                factor: (&l / &l.diag()).t().iter().map(|&x| x as f32).collect(),
            });
        }
        batches.reverse();
        Some(Self { batches, rank: directions.ncols(), cost: cost as f32 })
    }

    /// Rounds the `columns` of a tile to the nearest of some `points`.
    pub fn round(&self, columns: &mut [Column], points: &Stairs) {
        let cpu = Cpu::best();
        let mut room = Aligned::default();
        let room = room.resize(self.rank + 2 * BATCH);
        room.fill([0.0; TILE_OUTPUTS]);
        let (carried, room) = room.split_at_mut(self.rank); // `s`.
        let (errors, misses) = room.split_at_mut(BATCH);
        for (batch, columns) in self.batches.iter().zip(columns.chunks_mut(BATCH)) {
            let errors = &mut errors[..columns.len()];
            errors.copy_from_slice(columns);
            add_products(cpu, columns, &batch.response, carried);
            round_in_turn(cpu, points, columns, &batch.factor, &mut misses[..errors.len()]);
            errors
                .as_flattened_mut()
                .iter_mut()
                .zip(columns.as_flattened())
                .for_each(|(error, rounded)| *error -= rounded);
            add_products(cpu, carried, &batch.directions, errors);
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
        // Rounding in steps of one leaves errors with a mean square of a twelfth.
        let cost = |rounded: &Array2<f32>| {
            let errors = &weights - rounded;
            12.0 * (errors.pow2().sum() + directions.t().dot(&errors).pow2().sum()) / TILE_OUTPUTS as f32
        };
        let feedback = Feedback::new(directions.view()).unwrap();
        let mut rounded = weights.clone();
        feedback.round(rounded.as_slice_mut().unwrap().as_chunks_mut().0, &Stairs::Even(1000.5));
        assert!((cost(&rounded) / feedback.cost - 1.0).abs() < 0.05);
        assert!(cost(&rounded) < 0.35 * cost(&weights.mapv(f32::round)));
    }
}
