//! `fit`: stages for a matrix that was never trained for them.
//!
//! Each complex row is rounded to a [`Grid`], with the step that suits it best. A [`Rotation`] first
//! makes the weights look Gaussian, and [`Feedback`] lets later columns make up for earlier ones.

mod feedback;
mod grid;
mod rotation;

pub(crate) use feedback::Feedback;
use rayon::prelude::*;
pub(crate) use rotation::Rotation;

use self::grid::{Grid, from_diagonals, to_diagonals};
use super::{Loss, Matrix, Quantized, map_quarters, read_quarters, write_plane};
use crate::Shape;
use crate::kernel::layout::{Layout, TILE};

/// Feedback pushes weights outwards, so its grid must reach further.
const FEEDBACK_STEP: f32 = 1.08;

/// Feedback is defined on rotated inputs, so it needs the rotation that it was made with.
pub(crate) fn fit(
    matrix: &dyn Matrix,
    stages: usize,
    rotation: Option<&Rotation>,
    feedback: Option<&Feedback>,
) -> Quantized {
    let (outputs, inputs) = matrix.size();
    let layout = Layout::of(Shape::new(outputs, inputs, stages));
    let columns = if rotation.is_some() { layout.columns } else { inputs.div_ceil(2) };
    let fitter = Fitter { matrix, layout, columns, grid: Grid::new(stages), rotation, feedback };
    let (mut planes, rows) = (vec![0; layout.bytes()], outputs.div_ceil(2));
    let tiles = planes.par_chunks_mut(layout.tile_bytes()).enumerate();
    let fitted: Vec<_> = tiles
        .flat_map_iter(|(tile, planes)| fitter.tile(tile * TILE..rows.min((tile + 1) * TILE), planes))
        .collect();
    Quantized {
        codes: layout.pack(&planes),
        scales: fitter.grid.scales(),
        row_gains: Some((0..outputs).map(|output| fitted[output % rows].0[output / rows]).collect()),
        loss: fitted.into_iter().fold(Loss::default(), |total, (_, loss)| total + loss),
    }
}

struct Fitter<'a> {
    matrix: &'a dyn Matrix,
    layout: Layout,
    /// Complex columns, with the padding that a rotation adds.
    columns: usize,
    grid: Grid,
    rotation: Option<&'a Rotation>,
    feedback: Option<&'a Feedback>,
}

impl Fitter<'_> {
    /// Writes the planes of `rows`, and returns for each the gains of its two real rows and its loss.
    fn tile(&self, rows: std::ops::Range<usize>, planes: &mut [u8]) -> Vec<([f32; 2], Loss)> {
        let mut values = vec![0.0; rows.len() * 4 * self.columns];
        let gains: Vec<_> = rows
            .clone()
            .zip(values.chunks_mut(4 * self.columns))
            .map(|(row, values)| self.read(row, values))
            .collect();
        let nearest = |diagonals: [f32; 4]| diagonals.map(|x| self.grid.nearest(x));
        match self.feedback {
            Some(feedback) => {
                feedback.round(&mut values, |quarters| from_diagonals(nearest(to_diagonals(quarters))))
            }
            None => values
                .chunks_mut(4 * self.columns)
                .for_each(|values| map_quarters(values, |x| from_diagonals(nearest(to_diagonals(x))))),
        }
        let rounded = values.chunks_mut(4 * self.columns).zip(planes.chunks_mut(self.layout.row_bytes()));
        let fitted = rows.zip(gains).zip(rounded).map(|((row, gains), (values, planes))| {
            self.write(values, planes);
            (gains, self.loss(row, gains, values))
        });
        fitted.collect()
    }

    /// Reads a complex row in steps of the grid, and returns the gains that undo that.
    fn read(&self, row: usize, values: &mut [f32]) -> [f32; 2] {
        read_quarters(self.matrix, row, values);
        let mut sizes = [1.0; 2];
        if let Some(rotation) = self.rotation {
            for (size, real_row) in sizes.iter_mut().zip(values.chunks_mut(2 * self.columns)) {
                rotation.rotate(real_row);
                *size = real_row.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>().sqrt().max(1e-15) as f32;
                real_row.iter_mut().for_each(|x| *x /= *size);
            }
        }
        let mut diagonals = values.to_vec();
        map_quarters(&mut diagonals, to_diagonals);
        let step =
            self.grid.best_step(&diagonals) * if self.feedback.is_some() { FEEDBACK_STEP } else { 1.0 };
        values.iter_mut().for_each(|x| *x /= step);
        sizes.map(|size| size * step)
    }

    fn write(&self, rounded: &[f32], planes: &mut [u8]) {
        let (mut diagonals, mut flags) = (rounded.to_vec(), vec![0; self.layout.columns]);
        map_quarters(&mut diagonals, to_diagonals);
        for (diagonal, values) in diagonals.chunks(self.columns).enumerate() {
            flags.iter_mut().zip(values).for_each(|(flag, &x)| *flag = !self.grid.code(x));
            for (stage, planes) in planes.chunks_mut(self.layout.columns / 2).enumerate() {
                write_plane(
                    &flags,
                    self.layout.stages - 1 - stage,
                    &mut planes[diagonal * self.layout.columns / 8..],
                );
            }
        }
    }

    /// Against the checkpoint's own weights, with the rotation undone.
    fn loss(&self, row: usize, gains: [f32; 2], rounded: &mut [f32]) -> Loss {
        let (mut weights, mut loss) = (vec![0.0; rounded.len()], Loss::default());
        read_quarters(self.matrix, row, &mut weights);
        for ((rounded, weights), gain) in
            rounded.chunks_mut(2 * self.columns).zip(weights.chunks(2 * self.columns)).zip(gains)
        {
            if let Some(rotation) = self.rotation {
                rotation.unrotate(rounded);
            }
            for (&rounded, &weight) in rounded.iter().zip(weights).take(self.matrix.size().1) {
                loss = loss
                    + Loss {
                        error: f64::from(rounded * gain - weight).powi(2),
                        weights: f64::from(weight).powi(2),
                    };
            }
        }
        loss
    }
}
