//! What `fit` needs of linear algebra, on top of `ndarray`'s matrix product.

use ndarray::linalg::general_mat_mul;
use ndarray::parallel::prelude::*;
use ndarray::{Array2, ArrayView2, Axis, LinalgScalar, s};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// `a b`, in parallel.
pub(super) fn product<T: LinalgScalar + Send + Sync>(
    a: ArrayView2<'_, T>,
    b: ArrayView2<'_, T>,
) -> Array2<T> {
    let mut out = Array2::zeros((a.nrows(), b.ncols()));
    // Each task copies all of `b`, so there are few. The cut does not depend on the threads, and so no result does.
    let strip = a.nrows().div_ceil(4).next_multiple_of(32).clamp(32, 384);
    let strips = out.axis_chunks_iter_mut(Axis(0), strip).into_par_iter();
    strips.zip(a.axis_chunks_iter(Axis(0), strip)).for_each(|(mut out, a)| {
        general_mat_mul(T::one(), &a, &b, T::zero(), &mut out);
    });
    out
}

/// The lower triangular `L` with `L Lᵀ = h`, if `h` is positive definite.
pub(super) fn cholesky(h: ArrayView2<'_, f64>) -> Option<Array2<f64>> {
    let mut l = Array2::<f64>::zeros(h.raw_dim());
    for i in 0..h.nrows() {
        for j in 0..i {
            l[[i, j]] = (h[[i, j]] - l.slice(s![i, ..j]).dot(&l.slice(s![j, ..j]))) / l[[j, j]];
        }
        let square = h[[i, i]] - l.slice(s![i, ..i]).dot(&l.slice(s![i, ..i]));
        l[[i, i]] = Some(square).filter(|&square| square > 0.0)?.sqrt();
    }
    Some(l)
}

/// The inverse of a lower triangular matrix.
pub(super) fn invert_lower(l: ArrayView2<'_, f64>) -> Array2<f64> {
    let mut inverse = Array2::<f64>::eye(l.nrows());
    for i in 0..l.nrows() {
        let (done, mut row) = inverse.multi_slice_mut((s![..i, ..], s![i, ..]));
        let values = row.as_slice_mut().expect("a fresh array lies row after row");
        for (j, (earlier, &factor)) in done.rows().into_iter().zip(l.row(i)).enumerate() {
            let earlier = earlier.to_slice().expect("as does a part of it");
            values[..=j].iter_mut().zip(earlier).for_each(|(value, earlier)| *value -= factor * earlier);
        }
        row /= l[[i, i]];
    }
    inverse
}

/// A `U` of `rank` columns such that `U Uᵀ` is about the strongest part of `H = aᵀ a`, and never more than `H`.
///
/// This is the Nyström approximation `H Q (Qᵀ H Q)⁻¹ Qᵀ H`, where `Q` comes from one step of subspace iteration
/// from a random start (Halko, Martinsson and Tropp, 2011).
pub(super) fn strongest_part(a: ArrayView2<'_, f32>, rank: usize) -> Option<Array2<f32>> {
    let times_h = |columns: &Array2<f32>| product(a.t(), product(a, columns.view()).view()).mapv(f64::from);
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let start = Array2::from_shape_simple_fn((a.ncols(), rank), || rng.random_range(-1.0..1.0));

    let spanning = times_h(&start);
    let q = divide_by_root(&spanning, product(spanning.t(), spanning.view()), 1e-12)?;
    let hq = times_h(&q);
    // This product has the rounding errors of F32, so it needs a larger margin.
    divide_by_root(&hq, product(q.mapv(f64::from).t(), hq.view()), 1e-6)
}

/// `columns L⁻ᵀ`, where `L Lᵀ = gram`. The `margin`, a share of the trace, keeps the factorisation going through
/// columns that depend on others.
fn divide_by_root(columns: &Array2<f64>, mut gram: Array2<f64>, margin: f64) -> Option<Array2<f32>> {
    let added = margin * gram.diag().sum();
    gram.diag_mut().mapv_inplace(|square| square + added);
    let inverse = invert_lower(cholesky(gram.view())?.view());
    Some(product(columns.view(), inverse.t()).mapv(|x| x as f32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cholesky_recovers_a_factor_which_can_be_inverted() {
        let entry = |(i, j): (usize, usize)| {
            if i == j { 2.0 } else { f64::from(j < i) * ((i * j + i) as f64).sin() / 20.0 }
        };
        let factor = Array2::from_shape_fn((233, 233), entry);
        let h = product(factor.view(), factor.t());
        assert!(cholesky((-&h).view()).is_none());
        assert!((cholesky(h.view()).unwrap() - &factor).iter().all(|error| error.abs() < 1e-9));
        let identity = invert_lower(factor.view()).dot(&factor);
        assert!((identity - Array2::<f64>::eye(233)).iter().all(|error| error.abs() < 1e-9));
    }

    #[test]
    fn the_strongest_part_of_a_matrix_of_low_rank_is_all_of_it() {
        // A sum of two products of a row and a column.
        let a = Array2::from_shape_fn((300, 90), |(i, j)| (0.1 * i as f32 + 0.7 * j as f32).sin());
        let u = strongest_part(a.view(), 5).unwrap();
        assert!((u.dot(&u.t()) - a.t().dot(&a)).iter().all(|error| error.abs() < 0.01));
    }
}
