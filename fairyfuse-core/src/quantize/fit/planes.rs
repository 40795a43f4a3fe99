//! Rounds a matrix to real planes, a tile at a time.

use std::cell::RefCell;
use std::ops::Range;

use half::f16;
use rayon::prelude::*;

use super::Conditioning;
use super::grid::Grid;
use crate::kernel::fitting::transpose;
use crate::kernel::layout::{LINE_COLUMNS, Layout, TILE_OUTPUTS};
use crate::kernel::{Cpu, Shape};
use crate::os::Aligned;
use crate::quantize::{Loss, Matrix, sum_of_squares, write_plane};

thread_local! {
    /// Three times the room for a tile. Fresh memory would cost more than the arithmetic.
    static ROOM: RefCell<Aligned<f32>> = RefCell::default();
}

/// A matrix as real planes.
pub(crate) struct Planes {
    pub codes: Vec<u8>,
    pub spans: Vec<f32>,
    pub row_gains: Vec<f32>,
    /// `[tile][dense input][row]`.
    pub dense_columns: Vec<[f16; TILE_OUTPUTS]>,
    pub loss: Loss,
}

pub(crate) fn fit_planes(matrix: &dyn Matrix, planes: usize, conditioning: Option<&Conditioning>) -> Planes {
    let (outputs, inputs) = matrix.size();
    let layout = Layout::real(Shape::new(outputs, inputs, planes), false);
    let fitter = Fitter { matrix, layout, grid: Grid::new(planes), conditioning, cpu: Cpu::best() };
    let mut signs = vec![0; layout.bytes()];
    let tiles = signs.par_chunks_mut(layout.plain_tile_bytes()).enumerate();
    let tiles: Vec<_> = tiles
        .map(|(tile, signs)| {
            let rows = tile * TILE_OUTPUTS..outputs.min((tile + 1) * TILE_OUTPUTS);
            ROOM.with_borrow_mut(|room| fitter.tile(rows, signs, room.resize(3 * TILE_OUTPUTS * inputs)))
        })
        .collect();
    Planes {
        codes: layout.pack(&signs, &[]),
        spans: fitter.grid.half_spans(),
        row_gains: tiles.iter().flat_map(|tile| tile.steps.iter().copied()).collect(),
        dense_columns: tiles.iter().flat_map(|tile| tile.dense_columns.iter().copied()).collect(),
        loss: tiles.iter().fold(Loss::default(), |total, tile| total + tile.loss),
    }
}

struct Fitter<'a> {
    matrix: &'a dyn Matrix,
    layout: Layout,
    grid: Grid,
    conditioning: Option<&'a Conditioning>,
    cpu: Cpu,
}

/// All that a tile gives beside its signs.
struct Tile {
    steps: Vec<f32>,
    dense_columns: Vec<[f16; TILE_OUTPUTS]>,
    loss: Loss,
}

impl Fitter<'_> {
    /// Writes the signs of `rows`, in the plain order.
    fn tile(&self, rows: Range<usize>, signs: &mut [u8], room: &mut [f32]) -> Tile {
        let inputs = self.matrix.size().1;
        let (weights, room) = room.split_at_mut(TILE_OUTPUTS * inputs);
        let (values, columns) = room.split_at_mut(TILE_OUTPUTS * inputs);
        let weights = &mut weights[..rows.len() * inputs];
        let mut steps = Vec::new();
        for ((row, weights), values) in
            rows.clone().zip(weights.chunks_mut(inputs)).zip(values.chunks_mut(inputs))
        {
            self.matrix.read_row(row, weights);
            values.copy_from_slice(weights);
            steps.push(self.measure_in_steps(values));
        }
        values[weights.len()..].fill(0.0);
        self.round(values, columns);

        let mut loss = Loss::default();
        for (row, rounded) in values.chunks_mut(inputs).take(rows.len()).enumerate() {
            self.write_signs(rounded, &mut signs[row * self.layout.row_bytes()..][..self.layout.row_bytes()]);
            loss = loss + self.loss(&weights[row * inputs..][..inputs], rounded, steps[row]);
        }
        let dense_column = |&input: &u32| {
            std::array::from_fn(|row| {
                weights.get(row * inputs + input as usize).map_or(f16::ZERO, |&w| f16::from_f32(w))
            })
        };
        Tile { steps, dense_columns: self.dense_inputs().iter().map(dense_column).collect(), loss }
    }

    fn dense_inputs(&self) -> &[u32] {
        self.conditioning.map_or(&[], |conditioning| &conditioning.dense_inputs)
    }

    /// Rotates a row, divides it by its step, and returns that.
    fn measure_in_steps(&self, row: &mut [f32]) -> f32 {
        let step = match self.conditioning {
            Some(conditioning) => {
                conditioning.rotation.rotate_weights(self.cpu, row);
                self.grid.best_step_near_gaussian(row) * conditioning.step_factor
            }
            None => self.grid.best_step(row),
        };
        let inverse = step.recip();
        row.iter_mut().for_each(|x| *x *= inverse);
        step
    }

    fn round(&self, values: &mut [f32], columns: &mut [f32]) {
        let Some(feedback) = self.conditioning.and_then(|conditioning| conditioning.feedback.as_ref()) else {
            return self.grid.points.apply(self.cpu, values);
        };
        // Feedback goes column by column, so it takes the tile transposed.
        let inputs = self.matrix.size().1;
        transpose(self.cpu, values, inputs, columns, TILE_OUTPUTS);
        feedback.round(columns.as_chunks_mut().0, &self.grid.points);
        transpose(self.cpu, columns, TILE_OUTPUTS, values, inputs);
    }

    fn write_signs(&self, rounded: &[f32], planes: &mut [u8]) {
        let mut signs = vec![0; self.layout.columns];
        self.grid.signs(rounded, &mut signs);
        for (plane, bytes) in planes.chunks_mut(self.layout.columns / LINE_COLUMNS).enumerate() {
            write_plane(&signs, self.layout.stages - 1 - plane, bytes);
        }
    }

    /// Against the checkpoint's own weights, with the rotation undone.
    fn loss(&self, weights: &[f32], rounded: &mut [f32], step: f32) -> Loss {
        if let Some(conditioning) = self.conditioning {
            conditioning.rotation.restore_weights(self.cpu, rounded);
        }
        let errors = rounded;
        errors.iter_mut().zip(weights).for_each(|(error, weight)| *error = *error * step - weight);
        self.dense_inputs().iter().for_each(|&input| errors[input as usize] = 0.0);
        Loss { error: sum_of_squares(errors), weights: sum_of_squares(weights) }
    }
}
