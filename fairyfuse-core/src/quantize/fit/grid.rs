//! The grid that planes reach.
//!
//! Each plane adds or subtracts half of its span. The sums form a grid, which is uniform if each span is
//! half the one before.

use crate::kernel::fitting::Stairs;
use crate::kernel::{Cpu, ROUND};
use crate::quantize::sum_of_squares;

/// By planes, the best step of the grid for a Gaussian of unit variance.
const GAUSSIAN_STEP: [f32; 8] = [1.596, 0.996, 0.1508, 0.2834, 0.1518, 0.104, 0.0569, 0.0308];

/// What each plane spans, in steps.
///
/// The uneven ones crowd their points near zero, and leave 5%, 13% and 20% less squared error on a Gaussian
/// than halving does. They are the best of those that add up to 63 or less, as the `int8` path needs.
fn spans(planes: usize) -> Vec<usize> {
    match planes {
        3 => vec![13, 10, 6],
        4 => vec![8, 5, 4, 2],
        5 => vec![16, 11, 8, 4, 2],
        _ => (0..planes).rev().map(|power| 1 << power).collect(),
    }
}

/// The mean squared error that `planes` leave on a Gaussian of unit variance.
pub(crate) fn squared_error(planes: usize) -> f64 {
    [0.363, 0.119, 0.0355, 0.0100, 0.0028, 0.001_04, 0.000_30, 0.000_088][planes - 1]
}

/// The sums that planes reach, in steps.
pub(super) struct Grid {
    spans: Vec<usize>,
    /// The nearest point.
    pub points: Stairs,
    /// Its code, less the middle of all codes.
    codes: Stairs,
    cpu: Cpu,
}

impl Grid {
    pub fn new(planes: usize) -> Self {
        let spans = spans(planes);
        let last_code = u8::MAX >> (8 - planes);
        let height = |code: u8| -> usize {
            spans.iter().rev().enumerate().map(|(bit, span)| span * usize::from(code >> bit & 1)).sum()
        };
        let (reach, middle) = (height(last_code) as f32 / 2.0, f32::from(last_code) / 2.0);
        // The opposite of a point has the opposite code, so the positive ones tell all.
        let mut positive: Vec<_> =
            (0..=last_code).map(|code| [height(code) as f32 - reach, f32::from(code) - middle]).collect();
        positive.retain(|[point, _]| *point > 0.0);
        positive.sort_by(|a, b| a[0].total_cmp(&b[0]));
        positive.dedup_by_key(|[point, _]| *point);
        let [points, codes] = [0, 1].map(|part| {
            let jumps = positive.windows(2).map(|pair| (pair[0][0].midpoint(pair[1][0]), pair[1][part]));
            if reach == middle {
                Stairs::Even(reach)
            } else {
                Stairs::Listed(positive[0][part], jumps.collect())
            }
        });
        Self { spans, points, codes, cpu: Cpu::best() }
    }

    /// What each plane adds or subtracts, for a step of one.
    pub fn half_spans(&self) -> Vec<f32> {
        self.spans.iter().map(|&span| span as f32 / 2.0).collect()
    }

    /// Sets `out` to the signs of the point nearest to each of `values`. Their bits, highest first, say which planes
    /// subtract.
    pub fn signs(&self, values: &[f32], out: &mut [u8]) {
        let middle = f32::from(u8::MAX >> (8 - self.spans.len())) / 2.0;
        let mut codes = values.to_vec();
        self.codes.apply(self.cpu, &mut codes);
        out.iter_mut().zip(codes).for_each(|(out, code)| *out = (middle - code + ROUND).to_bits() as u8);
    }

    /// The step with the least squared error, searched from below the Gaussian's to far above it.
    pub fn best_step(&self, values: &[f32]) -> f32 {
        self.best_of(values, (-2..14).map(|power| 1.12_f32.powi(power)))
    }

    /// The same for values that are nearly Gaussian, which need only a short search.
    pub fn best_step_near_gaussian(&self, values: &[f32]) -> f32 {
        self.best_of(values, [0.94, 1.0, 1.07, 1.2].into_iter())
    }

    /// The best of these multiples of the step that suits a Gaussian with the spread of `values`.
    fn best_of(&self, values: &[f32], multiples: impl Iterator<Item = f32>) -> f32 {
        let spread = (sum_of_squares(values) / values.len() as f64).sqrt();
        let gaussian = (spread as f32).max(1e-20) * GAUSSIAN_STEP[self.spans.len() - 1];
        let errors = multiples.map(|multiple| {
            (self.points.squared_error(self.cpu, values, multiple * gaussian), multiple * gaussian)
        });
        errors.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(gaussian, |(_, step)| step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_listed_errors_are_the_integrals_over_a_gaussian() {
        for planes in 1..=8 {
            let grid = Grid::new(planes);
            let step = GAUSSIAN_STEP[planes - 1];
            let weighted_error = |x: f32| {
                let density = (-f64::from(x * x) / 2.0).exp() / std::f64::consts::TAU.sqrt();
                f64::from(grid.points.squared_error(grid.cpu, &[x], step)) * density
            };
            let integral: f64 = (-8000..8000).map(|at| weighted_error(at as f32 / 1000.0) / 1000.0).sum();
            assert!(
                (integral / squared_error(planes) - 1.0).abs() < 0.03,
                "{planes} planes leave {integral}"
            );
        }
    }
}
