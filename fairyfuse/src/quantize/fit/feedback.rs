//! Passes each column's rounding error on to the columns that are still to be rounded, as GPTQ does.
//!
//! With `H` as the sum of `x xᵀ` over sample inputs, a row's error `e` costs `e H eᵀ`. For `H = L Lᵀ` that
//! is `|e L|²`, and entry `j` of `e L` depends only on the errors from column `j` on. So columns are
//! rounded from the last to the first, each towards the value that would cancel its entry. The two real
//! columns of a complex one go together.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, s};
use rayon::prelude::*;

use super::Rotation;
use crate::quantize::linear_algebra::cholesky;

/// Real columns whose feedback to all earlier ones is one matrix product.
const BATCH: usize = 64;

pub(crate) struct Feedback {
    /// The complex columns, from the one that matters least. Those that matter most are rounded first,
    /// while there are many left to make up for them.
    order: Vec<usize>,
    /// `L`, for the real columns in that order.
    factor: Array2<f32>,
}

impl Feedback {
    /// `products` has the lower triangle of `H`, before rotation. `damping` is the share of its mean
    /// diagonal that stands in for the inputs that the sample lacks. Gives `None` if `H` is unusable.
    pub fn new(products: ArrayView2<'_, f32>, rotation: &Rotation, damping: f32) -> Option<Self> {
        let (inputs, width) = (products.nrows(), rotation.width());
        let mut rotated = vec![0.0; width * width];
        let rotate_rows =
            |values: &mut [f32]| values.par_chunks_mut(width).for_each(|row| rotation.rotate_input(row));
        rotated.par_chunks_mut(width).take(inputs).enumerate().for_each(|(i, row)| {
            (0..inputs).for_each(|j| row[j] = products[[i.max(j), i.min(j)]]);
        });
        rotate_rows(&mut rotated);
        (0..width).for_each(|i| (0..i).for_each(|j| rotated.swap(i * width + j, j * width + i)));
        rotate_rows(&mut rotated);

        let (half, diagonal) = (width / 2, |at: usize| rotated[at * width + at]);
        let mut order: Vec<_> = (0..half).collect();
        order.sort_by(|&a, &b| {
            (diagonal(a) + diagonal(half + a)).total_cmp(&(diagonal(b) + diagonal(half + b)))
        });
        let (real, mean) =
            (|at: usize| order[at / 2] + at % 2 * half, (0..width).map(diagonal).sum::<f32>() / width as f32);
        // Rounding can leave `H` a little short of positive definite, which more damping mends.
        let factor = [damping, 10.0 * damping].into_iter().find_map(|damping| {
            let entry = |i: usize, j: usize| {
                rotated[real(i) * width + real(j)] / mean + if i == j { damping } else { 0.0 }
            };
            cholesky(Array2::from_shape_fn((width, width), |(i, j)| if i >= j { entry(i, j) } else { 0.0 }))
        })?;
        Some(Self { order, factor })
    }

    /// Rounds complex rows, each as its four quarters, with `nearest` for the four values of one column.
    pub(super) fn round(&self, values: &mut [f32], nearest: impl Fn([f32; 4]) -> [f32; 4]) {
        let (l, width) = (&self.factor, self.factor.nrows());
        let rows = values.len() / width;
        // Transposed, as `pull` is: a row for each real column.
        let mut errors = Array2::<f32>::zeros((width, rows));
        for start in (0..width).step_by(BATCH).rev() {
            let end = start + BATCH;
            let mut pull = Array2::zeros((BATCH, rows));
            general_mat_mul(
                1.0,
                &l.slice(s![end.., start..end]).t(),
                &errors.slice(s![end.., ..]),
                0.0,
                &mut pull,
            );
            for j in (start..end).step_by(2).rev() {
                for row in (0..rows).step_by(2) {
                    let places =
                        [0, 1, 2, 3].map(|quarter| row * width + quarter * width / 2 + self.order[j / 2]);
                    // Solves `shift L = pull` for the 2 × 2 block of this column.
                    let shifts = [row, row + 1].map(|row| {
                        let second = pull[[j - start + 1, row]] / l[[j + 1, j + 1]];
                        [(pull[[j - start, row]] - second * l[[j + 1, j]]) / l[[j, j]], second]
                    });
                    let rounded =
                        nearest(std::array::from_fn(|at| values[places[at]] + shifts[at / 2][at % 2]));
                    for (at, rounded) in rounded.into_iter().enumerate() {
                        errors[[j + at % 2, row + at / 2]] =
                            std::mem::replace(&mut values[places[at]], rounded) - rounded;
                    }
                }
                let (weights, errors) = (l.slice(s![j..j + 2, start..j]), errors.slice(s![j..j + 2, ..]));
                general_mat_mul(1.0, &weights.t(), &errors, 1.0, &mut pull.slice_mut(s![..j - start, ..]));
            }
        }
    }
}
