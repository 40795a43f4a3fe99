//! A table of a model file, from which each token's row is read.

use super::{Dense, Packed, Table};
use crate::format::{GridWeights, InputTransform};
use crate::kernel::Cpu;
use crate::kernel::layout::TILE_OUTPUTS;

pub(crate) enum Embedding {
    Dense(Dense),
    /// Real planes: its own, or those of a tied head.
    Packed(Box<Packed>, InputTransform),
    /// Likewise. Its columns are in order.
    Grid(GridWeights),
}

impl Table for Embedding {
    fn look_up(&self, cpu: Cpu, row: usize, out: &mut [f32]) {
        let (packed, transform) = match self {
            Self::Dense(dense) => return dense.read_row(row, out),
            Self::Grid(grid) => return grid.layout.read_row(&grid.bytes, row, out),
            Self::Packed(packed, transform) => (packed, transform),
        };
        packed.weights.read_row(row, out);
        if let Some(rotation) = &transform.rotation {
            rotation.restore_weights(cpu, out);
        }
        for (&input, column) in transform.dense_inputs.iter().zip(packed.dense_columns(row / TILE_OUTPUTS)) {
            out[input as usize] += column[row % TILE_OUTPUTS].to_f32();
        }
    }
}
