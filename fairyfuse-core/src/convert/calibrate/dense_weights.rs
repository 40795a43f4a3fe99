//! A checkpoint's own weights, as the layers of a block.

use std::ops::Range;

use ndarray::{ArrayViewMut2, s};

use super::product::Multiplicand;
use crate::error::Result;
use crate::format::{Config, MatrixSpec, ProjectionSpec, TensorSpec};
use crate::kernel::Cpu;
use crate::layer::{BlockSource, Table};
use crate::quantize::Matrix;
use crate::source::{Checkpoint, Tensor};

/// A projection in the checkpoint's own weights.
pub(crate) struct DenseProjection {
    pub spec: ProjectionSpec,
    pub tensors: Vec<Tensor>,
    biases: Vec<Option<Vec<f32>>>,
}

/// Values are checked as they are loaded, so that a bad tensor is named before it spoils the statistics.
pub(crate) struct DenseWeights<'a>(pub &'a Checkpoint);

impl DenseWeights<'_> {
    pub fn weight(&self, spec: &MatrixSpec) -> Result<Tensor> {
        let tensor = self.0.weight(spec)?;
        tensor.check_values()?;
        Ok(tensor)
    }
}

impl BlockSource for DenseWeights<'_> {
    type Projection = DenseProjection;
    type Table = Tensor;

    fn config(&self) -> &Config {
        &self.0.config
    }

    fn floats(&self, spec: &TensorSpec) -> Result<Vec<f32>> {
        let tensor = self.0.tensor(spec)?;
        tensor.check_values()?;
        Ok(tensor.to_vec())
    }

    fn projection(&self, spec: &ProjectionSpec) -> Result<DenseProjection> {
        let bias = |spec: &MatrixSpec| spec.bias_tensor().map(|bias| self.floats(&bias)).transpose();
        Ok(DenseProjection {
            spec: spec.clone(),
            tensors: spec.matrices.iter().map(|spec| self.weight(spec)).collect::<Result<_>>()?,
            biases: spec.matrices.iter().map(bias).collect::<Result<_>>()?,
        })
    }

    fn table(&self, spec: &MatrixSpec) -> Result<Tensor> {
        self.weight(spec)
    }
}

impl Table for Tensor {
    fn look_up(&self, _: Cpu, row: usize, out: &mut [f32]) {
        self.read_row(row, out);
    }
}

impl DenseProjection {
    /// For each row of `x`, fills a row of `out` with every matrix's outputs, side by side.
    pub fn apply(&self, x: &[f32], out: &mut [f32]) {
        self.apply_matrices(0..self.tensors.len(), x, out);
    }

    /// The same for the gate and up of one `expert`, in the projection that has those of all.
    pub fn apply_expert(&self, expert: usize, x: &[f32], out: &mut [f32]) {
        self.apply_matrices(2 * expert..2 * expert + 2, x, out);
    }

    fn apply_matrices(&self, matrices: Range<usize>, x: &[f32], out: &mut [f32]) {
        let tokens = x.len() / self.spec.inputs();
        let x = Multiplicand::new(x, self.spec.inputs());
        let mut out = ArrayViewMut2::from_shape((tokens, out.len() / tokens), out).expect("a row per token");
        let mut first = 0;
        for (matrix, bias) in self.tensors[matrices.clone()].iter().zip(&self.biases[matrices]) {
            let rows = matrix.size().0;
            let mut out = out.slice_mut(s![.., first..first + rows]);
            x.multiply(matrix, out.view_mut());
            if let Some(bias) = bias {
                out += &ndarray::aview1(bias);
            }
            matrix.release();
            first += rows;
        }
    }
}
