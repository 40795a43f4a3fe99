//! Rounds a matrix to complex stages, for a layer on its own.
//!
//! A stage with `s_re = s_im` adds or subtracts its scale along the *diagonals* `re + im` and `re - im` of
//! `U` and of `W`. So on each diagonal, stages reach the same grid as planes do.

use rayon::prelude::*;

use super::grid::Grid;
use crate::kernel::Shape;
use crate::kernel::layout::{LINE_COLUMNS, Layout};
use crate::quantize::{Loss, Matrix, Stages, map_quarters, read_quarters, write_plane};

pub(crate) fn fit_stages(matrix: &dyn Matrix, stages: usize) -> Stages {
    let (outputs, inputs) = matrix.size();
    let layout = Layout::complex(Shape::new(outputs, inputs, stages));
    let grid = Grid::new(stages);
    let rows = outputs.div_ceil(2);
    let mut planes = vec![0; layout.bytes()];
    let row_planes = planes.par_chunks_mut(layout.row_bytes()).take(rows).enumerate();
    let steps: Vec<_> = row_planes.map(|(row, planes)| fit_row(matrix, row, layout, &grid, planes)).collect();
    Stages {
        codes: layout.pack(&planes, &[]),
        scales: grid.half_spans().into_iter().map(|scale| [scale; 4]).collect(),
        row_gains: Some((0..outputs).map(|output| steps[output % rows]).collect()),
        loss: Loss::default(),
    }
}

/// Writes the planes of a complex row, and returns its step.
fn fit_row(matrix: &dyn Matrix, row: usize, layout: Layout, grid: &Grid, planes: &mut [u8]) -> f32 {
    let columns = matrix.size().1.div_ceil(2);
    let mut diagonals = vec![0.0; 4 * columns];
    read_quarters(matrix, row, &mut diagonals);
    map_quarters(&mut diagonals, to_diagonals);
    let step = grid.best_step(&diagonals);

    let plane_bytes = layout.columns / LINE_COLUMNS;
    let mut signs = vec![0; layout.columns];
    for (diagonal, values) in diagonals.chunks_mut(columns).enumerate() {
        values.iter_mut().for_each(|x| *x /= step);
        grid.signs(values, &mut signs);
        for (stage, planes) in planes.chunks_mut(4 * plane_bytes).enumerate() {
            write_plane(&signs, layout.stages - 1 - stage, &mut planes[diagonal * plane_bytes..]);
        }
    }
    step
}

/// Turns `A11`, `A12`, `A21` and `A22` into the diagonals `p` and `q` of `U`, then of `W`. That is orthogonal,
/// so an error is as large on one side as on the other.
#[inline]
fn to_diagonals([a11, a12, a21, a22]: [f32; 4]) -> [f32; 4] {
    let u_re = a11 + a22;
    let u_im = a21 - a12;
    let w_re = a11 - a22;
    let w_im = a12 + a21;
    [u_re + u_im, u_re - u_im, w_re + w_im, w_re - w_im].map(|x| x / 2.0)
}
