//! `fit`: stages for a matrix that was never trained for them.
//!
//! Stages with `s_re = s_im`, each half the one before, reach a uniform grid along the *diagonals*
//! `re + im` and `re - im`. Each complex row is rounded to that grid, with the step that suits it best.

use rayon::prelude::*;

use super::{Loss, Matrix, Quantized, read_quarters, write_plane};
use crate::Shape;
use crate::kernel::layout::Layout;

/// By stages, the best step of a uniform quantiser for a Gaussian of unit variance.
const GAUSSIAN_STEP: [f32; 8] = [1.596, 0.996, 0.586, 0.335, 0.188, 0.104, 0.0569, 0.0308];

pub(crate) fn fit(matrix: &dyn Matrix, stages: usize) -> Quantized {
    let (outputs, inputs) = matrix.size();
    let layout = Layout::of(Shape::new(outputs, inputs, stages));
    let (rows, columns, grid) = (outputs.div_ceil(2), inputs.div_ceil(2), Grid::new(stages));
    let mut planes = vec![0; layout.bytes()];
    let scratch = || (vec![0.0; 4 * columns], vec![0; layout.columns]);
    let fitted = planes.par_chunks_mut(layout.row_bytes()).take(rows).enumerate();
    let fitted = fitted.map_init(scratch, |(values, flags), (row, planes)| {
        read_quarters(matrix, row, values);
        to_diagonals(values);
        let step = grid.best_step(values);
        for (diagonal, values) in values.chunks(columns).enumerate() {
            flags.iter_mut().zip(values).for_each(|(flag, &x)| *flag = !grid.code(x / step));
            for (stage, planes) in planes.chunks_mut(layout.columns / 2).enumerate() {
                write_plane(flags, stages - 1 - stage, &mut planes[diagonal * layout.columns / 8..]);
            }
        }
        let weights = values.iter().map(|&x| f64::from(x).powi(2)).sum();
        (step, Loss { error: grid.error(values, step).into(), weights })
    });
    let (steps, losses): (Vec<f32>, Vec<Loss>) = fitted.unzip();
    Quantized {
        codes: layout.pack(&planes),
        scales: (0..stages).map(|stage| [grid.half / (2 << stage) as f32; 4]).collect(),
        row_gains: Some(steps.iter().cycle().take(outputs).copied().collect()),
        loss: losses.into_iter().fold(Loss::default(), |total, loss| total + loss),
    }
}

/// Turns the quarters of `A` into the diagonals `p` and `q` of `U`, then of `W`. The map is orthogonal.
fn to_diagonals(values: &mut [f32]) {
    let (top, bottom) = values.split_at_mut(values.len() / 2);
    let ((a11, a12), (a21, a22)) = (top.split_at_mut(top.len() / 2), bottom.split_at_mut(bottom.len() / 2));
    for (((a11, a12), a21), a22) in a11.iter_mut().zip(a12).zip(a21).zip(a22) {
        let (u_re, u_im, w_re, w_im) = (*a11 + *a22, *a21 - *a12, *a11 - *a22, *a12 + *a21);
        [*a11, *a12, *a21, *a22] = [u_re + u_im, u_re - u_im, w_re + w_im, w_re - w_im].map(|x| x / 2.0);
    }
}

/// The points `k + 1/2` for `k` in `-half..half`.
#[derive(Clone, Copy)]
struct Grid {
    stages: usize,
    half: f32,
}

impl Grid {
    fn new(stages: usize) -> Self {
        Self { stages, half: (1 << (stages - 1)) as f32 }
    }

    fn nearest(self, x: f32) -> f32 {
        // Adding this and taking it off again rounds to an integer, in a way that vectorises.
        const ROUND: f32 = 12_582_912.0;
        ((x - 0.5).clamp(-self.half, self.half - 1.0) + ROUND) - ROUND + 0.5
    }

    /// The number of the nearest point. Its bits, highest first, say which stages add.
    fn code(self, x: f32) -> u8 {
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
    fn best_step(self, values: &[f32]) -> f32 {
        let spread = (values.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>() / values.len() as f64).sqrt();
        let start = (spread as f32).max(1e-20) * GAUSSIAN_STEP[self.stages - 1];
        let steps = (-2..14).map(|power| start * 1.12_f32.powi(power));
        steps
            .map(|step| (self.error(values, step), step))
            .fold((f32::INFINITY, start), |a, b| if b.0 < a.0 { b } else { a })
            .1
    }
}
