//! What calibration needs of linear algebra, as parallel blocks of `ndarray`'s matrix product.

use ndarray::linalg::general_mat_mul;
use ndarray::parallel::prelude::*;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};

/// Rows per task. It is fixed, so that results do not depend on the threads.
const STRIP: usize = 192;

/// Adds `factor * a aᵀ` to the lower triangle of `out`, and to a little of the upper one.
pub(crate) fn add_gram(mut out: ArrayViewMut2<'_, f32>, factor: f32, a: ArrayView2<'_, f32>) {
    out.axis_chunks_iter_mut(Axis(0), STRIP).into_par_iter().with_max_len(1).enumerate().for_each(
        |(strip, mut out)| {
            let (start, end) = (strip * STRIP, strip * STRIP + out.nrows());
            general_mat_mul(
                factor,
                &a.slice(s![start..end, ..]),
                &a.slice(s![..end, ..]).t(),
                1.0,
                &mut out.slice_mut(s![.., ..end]),
            );
        },
    );
}

/// Turns the lower triangle of `h` into that of `L`, with `L Lᵀ = h`, if `h` is positive definite.
pub(super) fn cholesky(mut h: Array2<f32>) -> Option<Array2<f32>> {
    const PANEL: usize = 128;
    for start in (0..h.nrows()).step_by(PANEL) {
        let end = h.nrows().min(start + PANEL);
        let (mut corner, mut below, rest) =
            h.multi_slice_mut((s![start..end, start..end], s![end.., start..end], s![end.., end..]));
        for i in 0..end - start {
            for j in 0..=i {
                let left = corner[[i, j]] - corner.slice(s![i, ..j]).dot(&corner.slice(s![j, ..j]));
                corner[[i, j]] =
                    if j < i { left / corner[[j, j]] } else { Some(left).filter(|&left| left > 0.0)?.sqrt() };
            }
        }
        below.axis_iter_mut(Axis(0)).into_par_iter().for_each(|mut row| {
            for j in 0..end - start {
                row[j] = (row[j] - row.slice(s![..j]).dot(&corner.slice(s![j, ..j]))) / corner[[j, j]];
            }
        });
        add_gram(rest, -1.0, below.view());
    }
    Some(h)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cholesky_recovers_a_factor() {
        let entry = |(i, j): (usize, usize)| {
            if i == j { 2.0 } else { f32::from(j < i) * ((i * j + i) as f32).sin() / 20.0 }
        };
        let (factor, mut h) = (Array2::from_shape_fn((333, 333), entry), Array2::zeros((333, 333)));
        add_gram(h.view_mut(), 1.0, factor.view());
        assert!(cholesky(-&h).is_none());
        let found = cholesky(h).unwrap();
        assert!(factor.indexed_iter().all(|((i, j), wanted)| j > i || (found[[i, j]] - wanted).abs() < 1e-4));
    }
}
