//! A linear layer, in whichever form its weights are kept.

use std::ops::Range;

use super::packed::Output;
use super::prepare::Path;
use super::{Dense, Packed, grid};
use crate::format::GridWeights;
use crate::kernel::layout::{Form, Layout};
use crate::kernel::{Cpu, Prepared};
use crate::os::Bytes;

pub(crate) enum Weights {
    Packed(Packed),
    Grid(GridWeights),
    Dense(Dense),
}

pub(crate) struct Linear {
    pub weights: Weights,
    pub bias: Option<Vec<f32>>,
}

impl Linear {
    pub fn outputs(&self) -> usize {
        match &self.weights {
            Weights::Packed(packed) => packed.weights.shape.outputs,
            Weights::Grid(grid) => grid.shape.outputs,
            Weights::Dense(dense) => dense.outputs,
        }
    }

    pub fn inputs(&self) -> usize {
        match &self.weights {
            Weights::Packed(packed) => packed.weights.shape.inputs,
            Weights::Grid(grid) => grid.shape.inputs,
            Weights::Dense(dense) => dense.inputs,
        }
    }

    /// The weights that a pass reads.
    pub fn bytes(&self) -> &Bytes {
        match &self.weights {
            Weights::Packed(packed) => &packed.weights.codes,
            Weights::Grid(grid) => &grid.bytes,
            Weights::Dense(dense) => &dense.bytes,
        }
    }

    pub(super) fn bytes_mut(&mut self) -> &mut Bytes {
        match &mut self.weights {
            Weights::Packed(packed) => &mut packed.weights.codes,
            Weights::Grid(grid) => &mut grid.bytes,
            Weights::Dense(dense) => &mut dense.bytes,
        }
    }

    /// If it is of planes or stages.
    pub fn layout(&self) -> Option<Layout> {
        self.packed().map(Packed::layout)
    }

    /// Its tiles and the blocks of its input, unless it is dense. A grid has those of real planes.
    pub(super) fn tiling(&self) -> Option<Layout> {
        match &self.weights {
            Weights::Grid(grid) => Some(Layout::real(grid.shape, false)),
            _ => self.layout(),
        }
    }

    pub(super) fn tiles(&self) -> usize {
        self.tiling().map_or(0, |layout| layout.tiles)
    }

    /// Whether each tile is one run of its outputs.
    pub fn has_tiles_of_rows(&self) -> bool {
        self.tiling().is_some_and(|layout| layout.form == Form::Real)
    }

    pub fn is_grid(&self) -> bool {
        matches!(self.weights, Weights::Grid(_))
    }

    pub(super) fn packed(&self) -> Option<&Packed> {
        if let Weights::Packed(packed) = &self.weights { Some(packed) } else { None }
    }

    pub(super) fn packed_mut(&mut self) -> Option<&mut Packed> {
        if let Weights::Packed(packed) = &mut self.weights { Some(packed) } else { None }
    }

    /// Multiplies some of its `tiles` by each token of `input`, which was prepared for `path`.
    pub(super) fn multiply(
        &self,
        cpu: Cpu,
        path: Path,
        tiles: Range<usize>,
        input: Prepared<'_>,
        out: Output<'_>,
    ) {
        match (&self.weights, path) {
            (Weights::Grid(weights), Path::Grid(way)) => grid::multiply(weights, way, tiles, input, out),
            (Weights::Packed(packed), Path::Signs(path)) => packed.multiply(cpu, path, tiles, input, out),
            _ => unreachable!("a projection's path suits all its tiles"),
        }
    }
}
