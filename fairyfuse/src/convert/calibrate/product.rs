//! Multiplies sample inputs by a checkpoint's own weights, in eight bits. That is several times as fast as floats, and
//! its error is far below that of any budget.
//!
//! The kernel for grids does it with the roles exchanged: the inputs, which are few, are packed as its tiles, and rows of
//! weights are rounded as its tokens. So the weights are read once, in their order, and never held whole.

use std::cell::RefCell;
use std::ops::Range;

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2, Axis};
use rayon::prelude::*;

use crate::kernel::fitting::transpose;
use crate::kernel::grid::{GridLayout, GridWay};
use crate::kernel::layout::{BLOCK_COLUMNS, TILE_OUTPUTS};
use crate::kernel::{Cpu, Prepared, Tuned};
use crate::os::Aligned;
use crate::quantize::{GridForm, Matrix, Rows};

/// Rows of weights in a task.
const STRIP: usize = 192;

thread_local! {
    /// Those rows, as bytes.
    static ROUNDED: RefCell<Aligned<u8>> = RefCell::default();
}

/// Inputs, ready to be multiplied by any matrix.
pub(super) struct Multiplicand<'a> {
    x: Rows<'a>,
    /// Unless the CPU cannot multiply bytes, or the width is not of whole groups.
    packed: Option<PackedInputs>,
}

struct PackedInputs {
    way: GridWay,
    layout: GridLayout,
    bytes: Vec<u8>,
}

impl<'a> Multiplicand<'a> {
    pub fn new(values: &'a [f32], inputs: usize) -> Self {
        let (x, Tuned { multiplier, .. }) = (Rows { values, inputs }, Tuned::of(Cpu::best()));
        let packed = GridForm::rounded(&x).filter(|_| multiplier.is_some()).map(|form| PackedInputs {
            way: GridWay { cpu: Cpu::best(), multiplier, is_precise: false },
            layout: form.layout,
            bytes: form.pack(&x, &[], 0..form.layout.tiles()).bytes,
        });
        Self { x, packed }
    }

    /// Fills `out`, which has a row for each input.
    pub fn multiply(&self, matrix: &dyn Matrix, mut out: ArrayViewMut2<'_, f32>) {
        let width = self.x.inputs;
        out.axis_chunks_iter_mut(Axis(1), STRIP).into_par_iter().enumerate().for_each(|(strip, mut out)| {
            let rows = strip * STRIP..strip * STRIP + out.ncols();
            if let Some(packed) = &self.packed {
                return ROUNDED.with_borrow_mut(|room| packed.multiply(matrix, rows, room, out));
            }
            let mut weights = vec![0.0; rows.len() * width];
            rows.zip(weights.chunks_mut(width)).for_each(|(row, weights)| matrix.read_row(row, weights));
            general_mat_mul(
                1.0,
                &as_rows(self.x.values, width),
                &as_rows(&weights, width).t(),
                0.0,
                &mut out,
            );
        });
    }
}

impl PackedInputs {
    fn multiply(
        &self,
        matrix: &dyn Matrix,
        rows: Range<usize>,
        room: &mut Aligned<u8>,
        mut out: ArrayViewMut2<'_, f32>,
    ) {
        let (width, count, size) = (matrix.size().1, rows.len(), self.way.block_bytes());
        let rounded = room.resize(width.div_ceil(BLOCK_COLUMNS) * count * size);
        let mut weights = vec![0.0; width];
        for (at, row) in rows.enumerate() {
            matrix.read_row(row, &mut weights);
            let cells = rounded.chunks_mut(size).skip(at).step_by(count);
            weights
                .chunks(BLOCK_COLUMNS)
                .zip(cells)
                .for_each(|(weights, out)| self.way.round_block(weights, out));
        }
        let (mut sums, mut by_token) = (Aligned::default(), vec![0.0; TILE_OUTPUTS * count]);
        for (tile, mut out) in out.axis_chunks_iter_mut(Axis(0), TILE_OUTPUTS).enumerate() {
            let rounded = Prepared::new(rounded, size, count);
            let sums = self.way.multiply((&self.layout, &self.bytes), tile, rounded, sums.resize(count));
            transpose(self.way.cpu, sums.as_flattened(), TILE_OUTPUTS, &mut by_token, count);
            let present = as_rows(&by_token[..out.len()], count);
            out.assign(&present);
        }
    }
}

pub(super) fn as_rows(values: &[f32], width: usize) -> ArrayView2<'_, f32> {
    ArrayView2::from_shape((values.len() / width, width), values).expect("the values are whole rows")
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;

    #[test]
    fn products_are_within_a_hundredth_at_any_size() {
        for (tokens, outputs, inputs) in [(1, 1, 32), (70, 200, 160), (65, 97, 50)] {
            let values = |count: usize, rate: f32| {
                (0..count).map(|at| ((at * at) as f32 * rate).cos()).collect::<Vec<_>>()
            };
            let (x, weights) = (values(tokens * inputs, 0.37), values(outputs * inputs, 0.11));
            let mut found = Array2::zeros((tokens, outputs));
            Multiplicand::new(&x, inputs).multiply(&Rows { values: &weights, inputs }, found.view_mut());
            let errors = found - as_rows(&x, inputs).dot(&as_rows(&weights, inputs).t());
            // A sum of so many products of this size is about half the root of their number.
            assert!(errors.pow2().mean().unwrap().sqrt() < 0.005 * (inputs as f32).sqrt());
        }
    }
}
