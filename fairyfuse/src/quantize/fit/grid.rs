//! The grid that stages reach.
//!
//! A stage with `s_re = s_im` adds or subtracts its scale along the *diagonals* `re + im` and `re - im` of
//! `U` and of `W`. So stages reach a grid on each diagonal, which is uniform if each is half the one before.

/// By stages, the best step of the grid for a Gaussian of unit variance.
const GAUSSIAN_STEP: [f32; 8] = [1.596, 0.996, 0.1508, 0.2834, 0.1518, 0.104, 0.0569, 0.0308];

/// What each stage spans, in steps.
///
/// The uneven ones crowd their points near zero, and leave 5%, 13% and 20% less squared error on a Gaussian
/// than halving does. They are the best of those that add up to 63 or less, as the `int8` path needs.
fn spans(stages: usize) -> Vec<usize> {
    match stages {
        3 => vec![13, 10, 6],
        4 => vec![8, 5, 4, 2],
        5 => vec![16, 11, 8, 4, 2],
        _ => (0..stages).rev().map(|power| 1 << power).collect(),
    }
}

/// Turns `A11`, `A12`, `A21` and `A22` into the diagonals `p` and `q` of `U`, then of `W`.
#[inline]
pub(super) fn to_diagonals([a11, a12, a21, a22]: [f32; 4]) -> [f32; 4] {
    let (u_re, u_im, w_re, w_im) = (a11 + a22, a21 - a12, a11 - a22, a12 + a21);
    [u_re + u_im, u_re - u_im, w_re + w_im, w_re - w_im].map(|x| x / 2.0)
}

/// The inverse. Both are orthogonal, so an error is as large on one side as on the other.
#[inline]
pub(super) fn from_diagonals([u_p, u_q, w_p, w_q]: [f32; 4]) -> [f32; 4] {
    let (u_re, u_im, w_re, w_im) = (u_p + u_q, u_p - u_q, w_p + w_q, w_p - w_q);
    [u_re + w_re, w_im - u_im, u_im + w_im, u_re - w_re].map(|x| x / 2.0)
}

/// The sums that stages reach, in steps.
pub(super) struct Grid {
    spans: Vec<usize>,
    /// The largest point, and the smallest one's size.
    reach: f32,
    /// For each half step from the smallest point on, the nearest point and its code.
    cells: Vec<(f32, u8)>,
    is_uniform: bool,
}

impl Grid {
    pub fn new(stages: usize) -> Self {
        let spans = spans(stages);
        let (total, last_code) = (spans.iter().sum::<usize>(), u8::MAX >> (8 - stages));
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

    /// The scale of each stage, for a step of one.
    pub fn scales(&self) -> Vec<[f32; 4]> {
        self.spans.iter().map(|&span| [span as f32 / 2.0; 4]).collect()
    }

    /// Of the nearest point. Its bits, highest first, say which stages add.
    pub fn code(&self, x: f32) -> u8 {
        self.cell(x).1
    }

    #[inline]
    fn cell(&self, x: f32) -> (f32, u8) {
        self.cells[((2.0 * (x + self.reach)) as u32 as usize).min(self.cells.len() - 1)]
    }

    fn error(&self, values: &[f32], step: f32) -> f32 {
        let squared = |x: f32| (self.nearest(x * step.recip()) * step - x).powi(2);
        let ((chunks, rest), mut lanes) = (values.as_chunks::<16>(), [0.0; 16]);
        for chunk in chunks {
            lanes.iter_mut().zip(chunk).for_each(|(lane, &x)| *lane += squared(x));
        }
        lanes.into_iter().chain(rest.iter().map(|&x| squared(x))).sum()
    }

    /// The step with the least squared error, searched from below the Gaussian's to far above it.
    pub fn best_step(&self, values: &[f32]) -> f32 {
        let spread = (values.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>() / values.len() as f64).sqrt();
        let start = (spread as f32).max(1e-20) * GAUSSIAN_STEP[self.spans.len() - 1];
        let steps = (-2..14).map(|power| start * 1.12_f32.powi(power));
        steps
            .map(|step| (self.error(values, step), step))
            .fold((f32::INFINITY, start), |a, b| if b.0 < a.0 { b } else { a })
            .1
    }
}
