//! The grid that planes reach.
//!
//! Each plane adds or subtracts half of its span. The sums form a grid, which is uniform if each span is
//! half the one before.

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
    /// The largest point, and the smallest one's size.
    reach: f32,
    /// For each half step from the smallest point on, the nearest point and its code.
    cells: Vec<(f32, u8)>,
    is_uniform: bool,
}

impl Grid {
    pub fn new(planes: usize) -> Self {
        let spans = spans(planes);
        let total = spans.iter().sum::<usize>();
        let last_code = u8::MAX >> (8 - planes);
        let height = |code: u8| -> usize {
            spans.iter().rev().enumerate().map(|(bit, span)| span * usize::from(code >> bit & 1)).sum()
        };
        let reach = total as f32 / 2.0;
        let cell = |at: usize| {
            let code = (0..=last_code).min_by_key(|&code| (4 * height(code)).abs_diff(2 * at + 1));
            code.map(|code| (height(code) as f32 - reach, code))
        };
        let cells = (0..2 * total).filter_map(cell).collect();
        Self { reach, cells, is_uniform: total == usize::from(last_code), spans }
    }

    #[inline]
    pub fn nearest(&self, x: f32) -> f32 {
        // Adding this and taking it off again rounds to an integer, in a way that vectorises.
        const ROUND: f32 = 12_582_912.0;
        if self.is_uniform {
            ((x.clamp(-self.reach, self.reach) - 0.5) + ROUND) - ROUND + 0.5
        } else {
            self.cell(x).0
        }
    }

    /// What each plane adds or subtracts, for a step of one.
    pub fn half_spans(&self) -> Vec<f32> {
        self.spans.iter().map(|&span| span as f32 / 2.0).collect()
    }

    /// Of the nearest point. Its bits, highest first, say which planes add.
    pub fn code(&self, x: f32) -> u8 {
        self.cell(x).1
    }

    #[inline]
    fn cell(&self, x: f32) -> (f32, u8) {
        self.cells[((2.0 * (x + self.reach)) as u32 as usize).min(self.cells.len() - 1)]
    }

    fn error(&self, values: &[f32], step: f32) -> f32 {
        let squared = |x: f32| (self.nearest(x * step.recip()) * step - x).powi(2);
        let (chunks, rest) = values.as_chunks::<16>();
        let mut lanes = [0.0; 16];
        for chunk in chunks {
            lanes.iter_mut().zip(chunk).for_each(|(lane, &x)| *lane += squared(x));
        }
        lanes.into_iter().chain(rest.iter().map(|&x| squared(x))).sum()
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
        let errors = multiples.map(|multiple| (self.error(values, multiple * gaussian), multiple * gaussian));
        errors.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(gaussian, |(_, step)| step)
    }
}

/// Adds in eight lanes, which the compiler may not do of its own accord.
pub(super) fn sum_of_squares(values: &[f32]) -> f64 {
    let (eights, rest) = values.as_chunks::<8>();
    let mut lanes = [0.0; 8];
    for eight in eights {
        lanes.iter_mut().zip(eight).for_each(|(lane, &x)| *lane += f64::from(x).powi(2));
    }
    lanes.into_iter().chain(rest.iter().map(|&x| f64::from(x).powi(2))).sum()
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
                f64::from(grid.nearest(x / step) * step - x).powi(2) * density
            };
            let integral: f64 = (-8000..8000).map(|at| weighted_error(at as f32 / 1000.0) / 1000.0).sum();
            assert!(
                (integral / squared_error(planes) - 1.0).abs() < 0.03,
                "{planes} planes leave {integral}"
            );
        }
    }
}
