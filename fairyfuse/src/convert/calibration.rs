//! Runs sample text through the checkpoint's own weights, a block at a time, to see each layer's inputs.
//!
//! Only the residual stream and one block's statistics are kept, so memory does not grow with depth.

use std::cell::RefCell;
use std::collections::HashMap;

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use crate::format::{Config, MatrixSpec, NormSpec, Positions, ProjectionSpec};
use crate::kernel::{Cpu, vector};
use crate::layer::{Activations, Block, Executor, KvCache, Norm, Rope, Segment};
use crate::os::Team;
use crate::quantize::{LARGEST_WEIGHT, Matrix, add_gram};
use crate::source::{Checkpoint, Tensor};
use crate::{Error, Result};

/// A few hundred tokens of mixed text. They show which inputs are always large, and little more.
pub(super) const BUILT_IN_SAMPLE: &str = include_str!("sample.txt");
const WINDOW: usize = 512;
const MOST_WINDOWS: usize = 32;
/// Windows that go through a block together.
const BATCH: usize = 4;
/// Rows of weights that are decoded at a time.
const STRIP: usize = 192;

/// A text that is short enough to tokenise whole: all of `text`, or parts from all over it.
pub(super) fn excerpts(text: &str) -> String {
    const PART: usize = 32 << 10;
    let stride = (text.len() / MOST_WINDOWS).max(PART);
    let boundary = |at: usize| (at..text.len()).find(|&at| text.is_char_boundary(at)).unwrap_or(text.len());
    (0..text.len()).step_by(stride).map(|start| &text[boundary(start)..boundary(start + PART)]).collect()
}

/// What was seen of one projection's inputs.
pub(super) struct Inputs {
    /// The sum of squares of each.
    pub energy: Vec<f32>,
    /// The lower triangle of the sum of `x xᵀ`, if it was asked for.
    pub products: Option<Array2<f32>>,
}

pub(super) struct Calibration<'a> {
    checkpoint: &'a Checkpoint,
    windows: Vec<Vec<u32>>,
    /// Whether every projection needs its products, and not just the head.
    thorough: bool,
    /// The residual stream of every window, before block `next`.
    stream: Vec<f32>,
    next: usize,
    /// By projection, those of the last block that have not been taken.
    seen: HashMap<String, Inputs>,
    executor: Executor,
}

impl<'a> Calibration<'a> {
    /// Takes windows that are spread evenly over `tokens`.
    pub fn new(checkpoint: &'a Checkpoint, tokens: &[u32], thorough: bool) -> Result<Self> {
        let config = &checkpoint.config;
        let known: Vec<_> = tokens.iter().copied().filter(|&id| (id as usize) < config.vocabulary).collect();
        let all: Vec<_> = known.chunks(WINDOW.min(config.context)).collect();
        let count = all.len().min(MOST_WINDOWS);
        let windows: Vec<_> = (0..count).map(|at| all[at * all.len() / count].to_vec()).collect();

        let embedding = weight(checkpoint, &config.embedding())?;
        let positions = (config.positions == Positions::Learned)
            .then(|| weight(checkpoint, &config.position_table()))
            .transpose()?;
        let executor =
            Executor::new(Cpu::best(), Team::new(Some(rayon::current_num_threads().min(1024)), false)?);
        let (mut stream, mut row) = (Vec::new(), vec![0.0; config.hidden]);
        for (position, &token) in windows.iter().flat_map(|window| window.iter().enumerate()) {
            embedding.read_row(token as usize, &mut row);
            stream.extend_from_slice(&row);
            if let Some(table) = &positions {
                table.read_row(position, &mut row);
                let start = stream.len() - config.hidden;
                vector::add(executor.cpu, &mut stream[start..], &row);
            }
        }
        embedding.release();
        Ok(Self { checkpoint, windows, thorough, stream, next: 0, seen: HashMap::new(), executor })
    }

    pub fn tokens(&self) -> usize {
        self.windows.iter().map(Vec::len).sum()
    }

    /// The inputs of the projection `name`. Projections must be asked for in the order of a pass.
    pub fn inputs(&mut self, name: &str) -> Result<Inputs> {
        let config = &self.checkpoint.config;
        while !self.seen.contains_key(name) && self.next < config.blocks {
            self.run_block()?;
        }
        let inputs = match self.seen.remove(name) {
            Some(inputs) => inputs,
            None => {
                let (mut normed, mut inputs) =
                    (vec![0.0; self.stream.len()], Inputs::new(config.hidden, true));
                norm(self.checkpoint, &config.final_norm())?.apply(
                    &mut self.executor,
                    &self.stream,
                    &mut normed,
                );
                inputs.add(&normed);
                inputs
            }
        };
        if inputs.energy.iter().all(|energy| energy.is_finite()) { Ok(inputs) } else { Err(Error::NotFinite) }
    }

    fn run_block(&mut self) -> Result<()> {
        let (checkpoint, config) = (self.checkpoint, &self.checkpoint.config);
        self.seen.clear();
        let block = Block::load(
            config,
            (self.next, 0),
            |spec| norm(checkpoint, spec),
            |spec| Observed::new(checkpoint, spec, self.thorough),
        )?;
        let (mut activations, mut rest) = (Activations::default(), &mut self.stream[..]);
        for windows in self.windows.chunks(BATCH) {
            let mut caches = vec![KvCache::new(&Config { blocks: 1, ..config.clone() }); windows.len()];
            caches.iter_mut().zip(windows).try_for_each(|(cache, window)| cache.grow(window.len()))?;
            let mut segments: Vec<_> = caches
                .iter_mut()
                .zip(windows)
                .map(|(cache, tokens)| Segment { cache, tokens, scored: 0 })
                .collect();
            let positions: Vec<_> = windows.iter().flat_map(|window| 0..window.len()).collect();
            if let Positions::Rotary { theta, scaling } = &config.positions {
                let (rope, angles) = (
                    Rope::new(config.head_dim, *theta, scaling.as_ref()),
                    activations.angles.resize(positions.len() * config.head_dim),
                );
                positions
                    .iter()
                    .zip(angles.chunks_mut(config.head_dim))
                    .for_each(|(&position, angles)| rope.angles(position, angles));
            }
            let stream;
            (stream, rest) = rest.split_at_mut(positions.len() * config.hidden);
            activations.x.resize(stream.len()).copy_from_slice(stream);
            block.apply(
                config,
                &mut self.executor,
                &mut activations,
                &mut segments,
                |observed, _, x, out| observed.apply(x, out),
            );
            stream.copy_from_slice(&activations.x);
        }
        self.seen.extend(block.projections.map(|observed| (observed.name, observed.inputs.into_inner())));
        self.next += 1;
        Ok(())
    }
}

impl Inputs {
    fn new(width: usize, products: bool) -> Self {
        Self { energy: vec![0.0; width], products: products.then(|| Array2::zeros((width, width))) }
    }

    fn add(&mut self, x: &[f32]) {
        let width = self.energy.len();
        x.chunks(width).for_each(|x| self.energy.iter_mut().zip(x).for_each(|(energy, x)| *energy += x * x));
        if let Some(products) = &mut self.products {
            add_gram(products.view_mut(), 1.0, as_rows(x, width).t());
        }
    }
}

/// A projection in the checkpoint's own weights, which records its inputs.
struct Observed {
    name: String,
    /// Each with its bias.
    matrices: Vec<(Tensor, Option<Vec<f32>>)>,
    inputs: RefCell<Inputs>,
}

impl Observed {
    fn new(checkpoint: &Checkpoint, spec: &ProjectionSpec, products: bool) -> Result<Self> {
        let matrix = |spec: &MatrixSpec| {
            Ok((
                weight(checkpoint, spec)?,
                spec.bias.then(|| floats(checkpoint, &spec.tensor("bias"), spec.outputs)).transpose()?,
            ))
        };
        let inputs = RefCell::new(Inputs::new(spec.matrices[0].inputs, products));
        Ok(Self {
            name: spec.name.clone(),
            matrices: spec.matrices.iter().map(matrix).collect::<Result<_>>()?,
            inputs,
        })
    }

    fn apply(&self, x: &[f32], out: &mut [f32]) {
        self.inputs.borrow_mut().add(x);
        let x = as_rows(x, self.matrices[0].0.size().1);
        let mut out =
            ArrayViewMut2::from_shape((x.nrows(), out.len() / x.nrows()), out).expect("a row per token");
        let mut first = 0;
        for (matrix, bias) in &self.matrices {
            let (rows, width) = matrix.size();
            let mut out = out.slice_mut(s![.., first..first + rows]);
            out.axis_chunks_iter_mut(Axis(1), STRIP).into_par_iter().enumerate().for_each(
                |(strip, mut out)| {
                    let mut weights = vec![0.0; out.ncols() * width];
                    weights
                        .chunks_mut(width)
                        .zip(strip * STRIP..)
                        .for_each(|(values, row)| matrix.read_row(row, values));
                    general_mat_mul(1.0, &x, &as_rows(&weights, width).t(), 0.0, &mut out);
                },
            );
            if let Some(bias) = bias {
                out += &ndarray::aview1(bias);
            }
            first += rows;
        }
    }
}

fn as_rows(values: &[f32], width: usize) -> ArrayView2<'_, f32> {
    ArrayView2::from_shape((values.len() / width, width), values).expect("the values are whole rows")
}

/// Checked here, so that a bad tensor is named before it spoils the statistics.
fn weight(checkpoint: &Checkpoint, spec: &MatrixSpec) -> Result<Tensor> {
    let tensor = checkpoint.tensors.get(&spec.tensor("weight"), &[spec.outputs, spec.inputs])?;
    tensor.check_values(LARGEST_WEIGHT).map(|()| tensor)
}

fn floats(checkpoint: &Checkpoint, name: &str, width: usize) -> Result<Vec<f32>> {
    let (tensor, mut values) = (checkpoint.tensors.get(name, &[width])?, vec![0.0; width]);
    tensor.check_values(LARGEST_WEIGHT)?;
    tensor.read_row(0, &mut values);
    Ok(values)
}

fn norm(checkpoint: &Checkpoint, spec: &NormSpec) -> Result<Norm> {
    Norm::load(spec, checkpoint.config.norm_epsilon, |name| floats(checkpoint, name, spec.width))
}
