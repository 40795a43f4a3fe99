//! A short pass before conversion, which finds the huge inputs and measures where errors matter.
//!
//! A matrix's *effect* is the KL divergence that the model would suffer per unit of relative squared error in
//! that matrix. To measure it, noise like that of rounding is added to the matrix's outputs, and followed to
//! where it enters the residual stream. From there on, [`depth_factor`] stands in for the rest of the model.

use std::collections::HashMap;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::dense_pass::{DensePass, DenseProjection, as_rows, weight};
use super::sample::Window;
use crate::error::Result;
use crate::layer::TransformerBlock;
use crate::progress::{Progress, Report};
use crate::quantize::{self, Conditioning, Matrix};
use crate::source::{Checkpoint, Tensor};

/// The relative squared error of the noise: that of four planes.
const PROBE: f32 = 0.01;
/// KL divergence per mean squared error of the logits.
const HEAD_FACTOR: f64 = 0.27;
/// The effect of the embedding, which a pass cannot measure.
const EMBEDDING_EFFECT: f64 = 0.8;

#[derive(Default)]
pub(super) struct Survey {
    /// By projection.
    pub dense_inputs: HashMap<String, Vec<u32>>,
    /// By matrix. Empty unless they were asked for.
    pub effects: HashMap<String, f64>,
}

/// What a projection took and gave, with a row for each token.
#[derive(Default)]
struct Trace {
    inputs: Vec<f32>,
    outputs: Vec<f32>,
}

impl Survey {
    pub fn take(
        checkpoint: &Checkpoint,
        windows: Vec<Window>,
        with_effects: bool,
        report: Report<'_>,
    ) -> Result<Self> {
        let config = &checkpoint.config;
        let mut pass = DensePass::new(checkpoint, windows)?;
        let mut survey = Self::default();
        let total = config.blocks as u64;
        for index in 0..config.blocks {
            report(Progress::Step { task: "surveying", done: index as u64, total });
            let depth = with_effects.then(|| index as f64 / (config.blocks - 1).max(1) as f64);
            survey.add_block(&mut pass, index, depth)?;
        }
        report(Progress::Step { task: "surveying", done: total, total });

        let head = config.head();
        let inputs = pass.head_inputs()?;
        let dense_inputs = quantize::dense_inputs(inputs.rows.view());
        if with_effects {
            let spec = if config.tied { &config.embedding() } else { &head.matrices[0] };
            let tensor = weight(checkpoint, spec)?;
            let conditioning = Conditioning::new(&[&tensor], inputs, &dense_inputs);
            let logit_noise = mean(&conditioning.row_energies(&tensor)) * mean(&conditioning.token_noise);
            let as_embedding = if config.tied { EMBEDDING_EFFECT } else { 0.0 };
            survey.effects.insert(head.name.clone(), HEAD_FACTOR * logit_noise + as_embedding);
            survey.effects.insert(config.embedding().name, EMBEDDING_EFFECT);
            tensor.release();
        }
        survey.dense_inputs.insert(head.name, dense_inputs);
        Ok(survey)
    }

    /// Measures effects if it is given the block's `depth`, from 0 for the first to 1 for the last.
    fn add_block(&mut self, pass: &mut DensePass<'_>, index: usize, depth: Option<f64>) -> Result<()> {
        let block = pass.block(index)?;
        let mut traces: HashMap<String, Trace> = HashMap::new();
        let after = pass.run(&block, |projection, _, x, out| {
            projection.apply(x, out);
            let trace = traces.entry(projection.spec.name.clone()).or_default();
            trace.inputs.extend_from_slice(x);
            trace.outputs.extend_from_slice(out);
        })?;

        // Attention writes to the stream as it is before the MLP adds to it.
        let mlp_outputs = &traces[&block.projections[3].spec.name].outputs;
        let middle: Vec<_> = after.iter().zip(mlp_outputs).map(|(after, added)| after - added).collect();

        for (at, projection) in block.projections.iter().enumerate() {
            let inputs = as_rows(&traces[&projection.spec.name].inputs, projection.spec.inputs());
            let dense_inputs = quantize::dense_inputs(inputs);
            if let Some(depth) = depth {
                let matrices: Vec<_> =
                    projection.tensors.iter().map(|tensor| tensor as &dyn Matrix).collect();
                let conditioning =
                    Conditioning::new(&matrices, pass.sample(at, inputs.to_owned()), &dense_inputs);
                let mut first_output = 0;
                for (spec, matrix) in projection.spec.matrices.iter().zip(matrices) {
                    let noise = Noise {
                        first_output,
                        rows: conditioning.row_energies(matrix),
                        tokens: &conditioning.token_noise,
                    };
                    let disturbed = run_with_noise(pass, &block, &traces, at, &noise)?;
                    let change = relative_change(
                        &after,
                        &disturbed,
                        if at < 2 { &middle } else { &after },
                        pass.tokens(),
                    );
                    self.effects.insert(spec.name.clone(), depth_factor(depth) * change / f64::from(PROBE));
                    first_output += spec.outputs;
                }
            }
            self.dense_inputs.insert(projection.spec.name.clone(), dense_inputs);
        }
        block.projections.iter().flat_map(|projection| &projection.tensors).for_each(Tensor::release);
        pass.stream = after;
        Ok(())
    }
}

/// KL divergence per relative squared change of the residual stream after a block. It is fitted to gradients
/// of GPT-2 and of three sizes of SmolLM2, in all of which the first and the last blocks matter most.
fn depth_factor(depth: f64) -> f64 {
    1.0 + (-8.0 * depth).exp() + 3.0 * (-9.0 * (1.0 - depth)).exp()
}

/// Errors in the outputs of one matrix, whose variance is a row's factor times a token's.
struct Noise<'a> {
    /// Where the matrix's outputs start among its projection's.
    first_output: usize,
    rows: Vec<f32>,
    tokens: &'a [f32],
}

impl Noise<'_> {
    fn add(&self, first_token: usize, outputs: &mut [f32], width: usize) {
        let mut rng = ChaCha8Rng::seed_from_u64(first_token as u64);
        for (outputs, token) in outputs.chunks_mut(width).zip(&self.tokens[first_token..]) {
            for (output, row) in outputs[self.first_output..].iter_mut().zip(&self.rows) {
                *output += (PROBE * row * token).sqrt().copysign(rng.next_u32().cast_signed() as f32);
            }
        }
    }
}

/// The stream after `block`, with `noise` in projection `target`. Only the projection that carries the noise
/// into the stream is computed again. The others repeat their traces.
fn run_with_noise(
    pass: &mut DensePass<'_>,
    block: &TransformerBlock<DenseProjection>,
    traces: &HashMap<String, Trace>,
    target: usize,
    noise: &Noise<'_>,
) -> Result<Vec<f32>> {
    // Projections come in pairs, of which the second writes to the stream.
    let writer = &block.projections[target | 1];
    let target = &block.projections[target];
    pass.run(block, |projection, first, x, out| {
        let width = out.len() / (x.len() / projection.spec.inputs());
        if std::ptr::eq(projection, writer) && !std::ptr::eq(projection, target) {
            return projection.apply(x, out);
        }
        out.copy_from_slice(&traces[&projection.spec.name].outputs[first * width..][..out.len()]);
        if std::ptr::eq(projection, target) {
            noise.add(first, out, width);
        }
    })
}

/// The mean over tokens of the squared change, relative to the token's energy in `stream`.
fn relative_change(before: &[f32], after: &[f32], stream: &[f32], tokens: usize) -> f64 {
    let width = before.len() / tokens;
    let change = |token: usize| {
        let row = token * width..(token + 1) * width;
        let energy: f64 = stream[row.clone()].iter().map(|&x| f64::from(x).powi(2)).sum();
        let change: f64 = row.map(|at| f64::from(before[at] - after[at]).powi(2)).sum();
        change / energy.max(f64::MIN_POSITIVE)
    };
    (0..tokens).map(change).sum::<f64>() / tokens as f64
}

fn mean(values: &[f32]) -> f64 {
    values.iter().copied().map(f64::from).sum::<f64>() / values.len() as f64
}
