//! The grid that stages reach.
//!
//! Stages with `s_re = s_im`, each half the one before, reach a uniform grid along the *diagonals*
//! `re + im` and `re - im` of `U` and of `W`.

/// By stages, the best step of a uniform quantiser for a Gaussian of unit variance.
const GAUSSIAN_STEP: [f32; 8] = [1.596, 0.996, 0.586, 0.335, 0.188, 0.104, 0.0569, 0.0308];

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

/// The points `k + 1/2` for `k` in `-half..half`.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    stages: usize,
    half: f32,
}

impl Grid {
    pub fn new(stages: usize) -> Self {
        Self { stages, half: (1 << (stages - 1)) as f32 }
    }

    pub fn nearest(self, x: f32) -> f32 {
        // Adding this and taking it off again rounds to an integer, in a way that vectorises.
        const ROUND: f32 = 12_582_912.0;
        ((x - 0.5).clamp(-self.half, self.half - 1.0) + ROUND) - ROUND + 0.5
    }

    /// The scale of each stage, for a step of one.
    pub fn scales(self) -> Vec<[f32; 4]> {
        (0..self.stages).map(|stage| [self.half / (2 << stage) as f32; 4]).collect()
    }

    /// The number of the nearest point. Its bits, highest first, say which stages add.
    pub fn code(self, x: f32) -> u8 {
        (self.nearest(x) + self.half) as u8
    }

    fn error(self, values: &[f32], step: f32) -> f32 {
        let squared = |x: f32| (self.nearest(x * step.recip()) * step - x).powi(2);
        let ((chunks, rest), mut lanes) = (values.as_chunks::<16>(), [0.0; 16]);
        for chunk in chunks {
            lanes.iter_mut().zip(chunk).for_each(|(lane, &x)| *lane += squared(x));
        }
        lanes.into_iter().chain(rest.iter().map(|&x| squared(x))).sum()
    }

    /// The step with the least squared error, searched from below the Gaussian's to far above it.
    pub fn best_step(self, values: &[f32]) -> f32 {
        let spread = (values.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>() / values.len() as f64).sqrt();
        let start = (spread as f32).max(1e-20) * GAUSSIAN_STEP[self.stages - 1];
        let steps = (-2..14).map(|power| start * 1.12_f32.powi(power));
        steps
            .map(|step| (self.error(values, step), step))
            .fold((f32::INFINITY, start), |a, b| if b.0 < a.0 { b } else { a })
            .1
    }
}
