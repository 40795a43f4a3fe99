//! Runs sample text through the checkpoint's own weights, a block at a time.
//!
//! Only the residual stream is kept between blocks, so memory does not grow with depth.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use super::sample::Window;
use crate::error::{Error, Result};
use crate::format::{Config, MatrixSpec, NormSpec, Positions, ProjectionSpec};
use crate::kernel::{Cpu, vector};
use crate::layer::{Activations, Executor, KvCache, Norm, Rope, Segment, TransformerBlock};
use crate::os::Team;
use crate::quantize::{LARGEST_WEIGHT, Matrix, SampleInputs};
use crate::source::{Checkpoint, Tensor};

/// Windows that go through a block together.
const BATCH: usize = 4;
/// Rows of weights that are decoded at a time.
const STRIP: usize = 256;

pub(super) struct DensePass<'a> {
    checkpoint: &'a Checkpoint,
    windows: Vec<Window>,
    /// The residual stream, with a row for each token of every window.
    pub stream: Vec<f32>,
    executor: Executor,
}

impl<'a> DensePass<'a> {
    /// Looks the tokens up in the embedding.
    pub fn new(checkpoint: &'a Checkpoint, windows: Vec<Window>) -> Result<Self> {
        let config = &checkpoint.config;
        let embedding = weight(checkpoint, &config.embedding())?;
        let positions = (config.positions == Positions::Learned)
            .then(|| weight(checkpoint, &config.position_table()))
            .transpose()?;
        let team = Team::new(Some(rayon::current_num_threads().min(1024)), false)?;
        let executor = Executor::new(Cpu::best(), team);

        let tokens: Vec<_> = windows.iter().flat_map(|window| window.iter().enumerate()).collect();
        let mut stream = vec![0.0; tokens.len() * config.hidden];
        let mut position_row = vec![0.0; config.hidden];
        for ((position, &token), x) in tokens.into_iter().zip(stream.chunks_mut(config.hidden)) {
            embedding.read_row(token as usize, x);
            if let Some(table) = &positions {
                table.read_row(position, &mut position_row);
                vector::add(executor.cpu, x, &position_row);
            }
        }
        embedding.release();
        Ok(Self { checkpoint, windows, stream, executor })
    }

    pub fn tokens(&self) -> usize {
        self.windows.iter().map(Vec::len).sum()
    }

    /// Takes `rows` as the inputs of the projection at `position` in a block. Only the first makes keys and values.
    pub fn sample(&self, position: usize, rows: Array2<f32>) -> SampleInputs {
        let mut sinks = Vec::new();
        let mut first_token = 0;
        for window in self.windows.iter().filter(|_| position == 0) {
            sinks.push(first_token);
            first_token += window.len();
        }
        SampleInputs { rows, sinks }
    }

    pub fn block(&self, index: usize) -> Result<TransformerBlock<DenseProjection>> {
        let checkpoint = self.checkpoint;
        let projection = |spec: &ProjectionSpec| DenseProjection::new(checkpoint, spec);
        TransformerBlock::load(&checkpoint.config, (index, 0), |spec| norm(checkpoint, spec), projection)
    }

    /// The stream after `block`. `project` is called with a projection, the first of some tokens, their
    /// inputs, and the outputs to fill.
    pub fn run(
        &mut self,
        block: &TransformerBlock<DenseProjection>,
        mut project: impl FnMut(&DenseProjection, usize, &[f32], &mut [f32]),
    ) -> Result<Vec<f32>> {
        let config = &self.checkpoint.config;
        let mut activations = Activations::default();
        let mut after = Vec::with_capacity(self.stream.len());
        for windows in self.windows.chunks(BATCH) {
            let mut caches = vec![KvCache::new(&Config { blocks: 1, ..config.clone() }); windows.len()];
            let mut segments = Vec::new();
            for (cache, tokens) in caches.iter_mut().zip(windows) {
                cache.grow(tokens.len())?;
                segments.push(Segment { cache, tokens, scored: 0 });
            }
            let positions: Vec<_> = windows.iter().flat_map(|window| 0..window.len()).collect();
            if let Positions::Rotary { theta, scaling } = &config.positions {
                let rope = Rope::new(config.head_dim, *theta, scaling.as_ref());
                let angles = activations.angles.resize(positions.len() * config.head_dim);
                for (&position, angles) in positions.iter().zip(angles.chunks_mut(config.head_dim)) {
                    rope.angles(position, angles);
                }
            }
            let first = after.len() / config.hidden;
            let before = &self.stream[after.len()..][..positions.len() * config.hidden];
            activations.x.resize(before.len()).copy_from_slice(before);
            block.apply(
                config,
                &mut self.executor,
                &mut activations,
                &mut segments,
                |projection, _, x, out| {
                    project(projection, first, x, out);
                },
            );
            after.extend_from_slice(&activations.x);
        }
        // The square must be finite too, since statistics are taken of it.
        if after.iter().all(|x| (x * x).is_finite()) { Ok(after) } else { Err(Error::NotFinite) }
    }

    /// The inputs of the head, once the stream has been through every block.
    pub fn head_inputs(&mut self) -> Result<SampleInputs> {
        let config = &self.checkpoint.config;
        let mut normed = vec![0.0; self.stream.len()];
        norm(self.checkpoint, &config.final_norm())?.apply(&mut self.executor, &self.stream, &mut normed);
        Ok(SampleInputs { rows: as_rows(&normed, config.hidden).to_owned(), sinks: Vec::new() })
    }
}

/// A projection in the checkpoint's own weights.
pub(super) struct DenseProjection {
    pub spec: ProjectionSpec,
    pub tensors: Vec<Tensor>,
    biases: Vec<Option<Vec<f32>>>,
}

impl DenseProjection {
    fn new(checkpoint: &Checkpoint, spec: &ProjectionSpec) -> Result<Self> {
        let bias = |spec: &MatrixSpec| {
            spec.bias.then(|| floats(checkpoint, &spec.tensor("bias"), spec.outputs)).transpose()
        };
        Ok(Self {
            spec: spec.clone(),
            tensors: spec.matrices.iter().map(|spec| weight(checkpoint, spec)).collect::<Result<_>>()?,
            biases: spec.matrices.iter().map(bias).collect::<Result<_>>()?,
        })
    }

    /// For each row of `x`, fills a row of `out` with every matrix's outputs, side by side.
    pub fn apply(&self, x: &[f32], out: &mut [f32]) {
        let x = as_rows(x, self.spec.inputs());
        let mut out =
            ArrayViewMut2::from_shape((x.nrows(), out.len() / x.nrows()), out).expect("a row per token");
        let mut first = 0;
        for (matrix, bias) in self.tensors.iter().zip(&self.biases) {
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
            first += rows;
        }
    }
}

pub(super) fn as_rows(values: &[f32], width: usize) -> ArrayView2<'_, f32> {
    ArrayView2::from_shape((values.len() / width, width), values).expect("the values are whole rows")
}

/// Checked here, so that a bad tensor is named before it spoils the statistics.
pub(super) fn weight(checkpoint: &Checkpoint, spec: &MatrixSpec) -> Result<Tensor> {
    let tensor = checkpoint.weight(spec)?;
    tensor.check_values(LARGEST_WEIGHT).map(|()| tensor)
}

fn floats(checkpoint: &Checkpoint, name: &str, width: usize) -> Result<Vec<f32>> {
    let tensor = checkpoint.tensors.get(name, &[width])?;
    let mut values = vec![0.0; width];
    tensor.check_values(LARGEST_WEIGHT)?;
    tensor.read_row(0, &mut values);
    Ok(values)
}

fn norm(checkpoint: &Checkpoint, spec: &NormSpec) -> Result<Norm> {
    Norm::load(spec, checkpoint.config.norm_epsilon, |name| floats(checkpoint, name, spec.width))
}
