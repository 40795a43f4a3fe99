//! A checkpoint's own weights, as the layers of a block.

use std::ops::Range;

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use crate::error::Result;
use crate::format::{Config, MatrixSpec, ProjectionSpec, TensorSpec};
use crate::kernel::Cpu;
use crate::layer::{BlockSource, Table};
use crate::quantize::{LARGEST_WEIGHT, Matrix};
use crate::source::{Checkpoint, Tensor};

/// Rows of weights that are decoded at a time.
const STRIP: usize = 256;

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
        tensor.check_values(LARGEST_WEIGHT)?;
        tensor.release();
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
        tensor.check_values(LARGEST_WEIGHT)?;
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
        let x = as_rows(x, self.spec.inputs());
        let mut out =
            ArrayViewMut2::from_shape((x.nrows(), out.len() / x.nrows()), out).expect("a row per token");
        let mut first = 0;
        for (matrix, bias) in self.tensors[matrices.clone()].iter().zip(&self.biases[matrices]) {
            let (rows, width) = matrix.size();
            let mut out = out.slice_mut(s![.., first..first + rows]);
            let strips = out.axis_chunks_iter_mut(Axis(1), STRIP).into_par_iter().enumerate();
            strips.for_each(|(strip, mut out)| {
                let mut weights = vec![0.0; out.ncols() * width];
                for (row, weights) in (strip * STRIP..).zip(weights.chunks_mut(width)) {
                    matrix.read_row(row, weights);
                }
                general_mat_mul(1.0, &x, &as_rows(&weights, width).t(), 0.0, &mut out);
            });
            if let Some(bias) = bias {
                out += &ndarray::aview1(bias);
            }
            matrix.release();
            first += rows;
        }
    }
}

pub(crate) fn as_rows(values: &[f32], width: usize) -> ArrayView2<'_, f32> {
    ArrayView2::from_shape((values.len() / width, width), values).expect("the values are whole rows")
}
