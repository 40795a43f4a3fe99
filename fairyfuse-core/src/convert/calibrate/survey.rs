//! A short pass before conversion, which finds the huge inputs and measures where errors matter.
//!
//! A matrix's *effect* is the KL divergence that the model would suffer per unit of relative squared error in
//! that matrix. To measure it, noise like that of rounding is added to the matrix's outputs, and followed to
//! where it enters the residual stream. From there on, [`depth_factor`] stands in for the rest of the model.

use std::collections::HashMap;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::dense_pass::{DenseBlock, DensePass};
use super::dense_weights::DenseProjection;
use super::expert_samples::ExpertSamples;
use super::product::as_rows;
use super::sample::Window;
use crate::error::Result;
use crate::layer::{Branch, Experts};
use crate::progress::{Progress, Report};
use crate::quantize::{self, Conditioning, Matrix, SampleInputs};
use crate::source::Checkpoint;

/// The relative squared error of the noise: that of four planes.
const PROBE: f32 = 0.01;
/// KL divergence per mean squared error of the logits.
const HEAD_FACTOR: f64 = 0.27;
/// The effect of the embedding, which a pass cannot measure.
const EMBEDDING_EFFECT: f64 = 0.8;
/// The fewest tokens that an expert is given.
const LEAST_EXPERT_TOKENS: usize = 32;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Survey {
    /// By projection.
    pub dense_inputs: HashMap<String, Vec<u32>>,
    /// By the common name of a matrix. Empty unless they were asked for.
    pub effects: HashMap<String, f64>,
}

/// What a projection took and gave, with a row for each token.
#[derive(Default)]
struct Trace {
    inputs: Vec<f32>,
    outputs: Vec<f32>,
}

/// What its sample shows of a projection.
#[derive(Default)]
struct Study {
    dense_inputs: Vec<u32>,
    /// By token, and by row of each matrix that is packed, the factors of the variance of an output's error.
    token_noise: Vec<f32>,
    row_energies: Vec<Vec<f32>>,
}

impl Study {
    fn new(projection: &DenseProjection, sample: SampleInputs, with_noise: bool) -> Self {
        let dense_inputs = quantize::dense_inputs(sample.rows.view());
        // Those that stay dense come last.
        let packable = projection.spec.packable().zip(&projection.tensors);
        let matrices: Vec<_> = packable.map(|(_, tensor)| tensor as &dyn Matrix).collect();
        if !with_noise {
            return Self { dense_inputs, ..Self::default() };
        }
        let conditioning = Conditioning::new(&matrices, sample, &dense_inputs);
        let row_energies = matrices.into_iter().map(|matrix| conditioning.row_energies(matrix)).collect();
        Self { dense_inputs, token_noise: conditioning.token_noise, row_energies }
    }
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
        let total = config.blocks.len() as u64;
        for index in 0..config.blocks.len() {
            report(Progress::Step { task: "surveying", done: index as u64, total });
            let depth = with_effects.then(|| index as f64 / (config.blocks.len() - 1).max(1) as f64);
            let block = pass.block(index)?;
            block
                .layers
                .branches()
                .iter()
                .try_for_each(|&branch| survey.add_branch(&mut pass, &block, branch, depth))?;
        }
        report(Progress::Step { task: "surveying", done: total, total });

        if config.pooling.is_some() {
            survey.effects.insert(config.embedding().name, EMBEDDING_EFFECT);
            return Ok(survey);
        }
        let head = config.head();
        let inputs = pass.head_inputs()?;
        let dense_inputs = quantize::dense_inputs(inputs.rows.view());
        if with_effects {
            let spec = if config.tied { &config.embedding() } else { &head.matrices[0] };
            let tensor = pass.weights.weight(spec)?;
            let conditioning = Conditioning::new(&[&tensor], inputs, &dense_inputs);
            let logit_noise = mean(&conditioning.row_energies(&tensor)) * mean(&conditioning.token_noise)
                / f64::from(config.logit_divisor).powi(2);
            let as_embedding = if config.tied { EMBEDDING_EFFECT } else { 0.0 };
            survey.effects.insert(head.name.clone(), HEAD_FACTOR * logit_noise + as_embedding);
            survey.effects.insert(config.embedding().name, EMBEDDING_EFFECT);
        }
        survey.dense_inputs.insert(head.name, dense_inputs);
        Ok(survey)
    }

    /// Measures effects if it is given the block's `depth`, from 0 for the first to 1 for the last.
    fn add_branch(
        &mut self,
        pass: &mut DensePass<'_>,
        block: &DenseBlock,
        branch: Branch,
        depth: Option<f64>,
    ) -> Result<()> {
        let mut traces: HashMap<String, Trace> = HashMap::new();
        let after = pass.run(block, branch, |projection, _, x, out| {
            projection.apply(x, out);
            let trace = traces.entry(projection.spec.name.clone()).or_default();
            trace.inputs.extend_from_slice(x);
            trace.outputs.extend_from_slice(out);
        })?;
        let inputs_of = |projection: &DenseProjection| {
            as_rows(&traces[&projection.spec.name].inputs, projection.spec.inputs())
        };

        let projections = block.layers.projections(branch);
        let samples: Vec<_> =
            projections.iter().map(|it| pass.sample(block, it, inputs_of(it).to_owned())).collect();
        let studies =
            projections.par_iter().zip(samples).map(|(it, sample)| Study::new(it, sample, depth.is_some()));
        for (&projection, study) in projections.iter().zip(studies.collect::<Vec<_>>()) {
            let mut first_output = 0;
            for (spec, rows) in projection.spec.matrices.iter().zip(study.row_energies) {
                let noise = Noise { projection, first_output, rows, tokens: &study.token_noise };
                let disturbed = run_with_noise(pass, block, branch, &traces, &noise)?;
                let change = relative_change(&after, &disturbed, pass.tokens()) / f64::from(PROBE);
                self.effects.extend(depth.map(|depth| (spec.name.clone(), depth_factor(depth) * change)));
                first_output += spec.outputs;
            }
            self.dense_inputs.insert(projection.spec.name.clone(), study.dense_inputs);
        }
        if let Some(experts) = block.layers.experts().filter(|_| branch == Branch::FeedForward)
            && let Some(samples) = ExpertSamples::new(pass, block)
        {
            let without: Vec<_> = pass.stream.iter().map(|x| x * block.layers.scale_after(branch)).collect();
            let added = relative_change(&after, &without, pass.tokens());
            self.add_experts(experts, &samples, depth.map(|depth| depth_factor(depth) * added));
        }
        pass.stream = after;
        Ok(())
    }

    /// Experts are too many to measure one by one. A relative error in any of their three kinds of matrix is about
    /// the same relative error in all that they add to the stream, which has this `effect`.
    fn add_experts(
        &mut self,
        experts: &Experts<DenseProjection>,
        samples: &ExpertSamples,
        effect: Option<f64>,
    ) {
        self.dense_inputs.insert(experts.up.spec.name.clone(), quantize::dense_inputs(samples.up_inputs()));
        self.dense_inputs.par_extend(experts.downs.par_iter().enumerate().map(|(expert, down)| {
            let inputs = samples.down_inputs(experts, expert, LEAST_EXPERT_TOKENS);
            (down.spec.name.clone(), quantize::dense_inputs_of_expert(inputs.view()))
        }));
        let kinds = experts.up.spec.matrices[..2].iter().chain(&experts.downs[0].spec.matrices);
        self.effects.extend(kinds.filter_map(|spec| Some((spec.id.common_name(), effect?))));
    }
}

/// KL divergence per relative squared change of the residual stream after a block. It is fitted to gradients
/// of GPT-2 and of three sizes of SmolLM2, in all of which the first and the last blocks matter most.
fn depth_factor(depth: f64) -> f64 {
    1.0 + (-8.0 * depth).exp() + 3.0 * (-9.0 * (1.0 - depth)).exp()
}

/// Errors in the outputs of one matrix, whose variance is a row's factor times a token's.
struct Noise<'a> {
    projection: &'a DenseProjection,
    /// Where the matrix's outputs start among its projection's.
    first_output: usize,
    rows: Vec<f32>,
    tokens: &'a [f32],
}

impl Noise<'_> {
    fn add(&self, first_token: usize, outputs: &mut [f32], width: usize) {
        let spreads: Vec<_> = self.rows.iter().map(|row| (PROBE * row).sqrt()).collect();
        outputs.par_chunks_mut(width).enumerate().for_each(|(at, outputs)| {
            let mut rng = ChaCha8Rng::seed_from_u64((first_token + at) as u64);
            let of_token = self.tokens[first_token + at].sqrt();
            for (outputs, spreads) in outputs[self.first_output..].chunks_mut(32).zip(spreads.chunks(32)) {
                let signs = rng.next_u32();
                for (bit, (output, spread)) in outputs.iter_mut().zip(spreads).enumerate() {
                    *output += f32::from_bits((spread * of_token).to_bits() | signs >> bit << 31);
                }
            }
        });
    }
}

/// The stream after one `branch` of `block`, with `noise` in it. Only the projection that carries the noise into
/// the stream is computed again. The others repeat their traces.
fn run_with_noise(
    pass: &mut DensePass<'_>,
    block: &DenseBlock,
    branch: Branch,
    traces: &HashMap<String, Trace>,
    noise: &Noise<'_>,
) -> Result<Vec<f32>> {
    let writer = block.layers.projections(branch).pop();
    pass.run(block, branch, |projection, first, x, out| {
        let width = projection.spec.outputs();
        let has_noise = std::ptr::eq(projection, noise.projection);
        if !has_noise && writer.is_some_and(|writer| std::ptr::eq(projection, writer)) {
            return projection.apply(x, out);
        }
        out.copy_from_slice(&traces[&projection.spec.name].outputs[first * width..][..out.len()]);
        if has_noise {
            noise.add(first, out, width);
        }
    })
}

/// The mean over tokens of the squared change from `stream` to `other`, relative to the token's energy in `stream`.
fn relative_change(stream: &[f32], other: &[f32], tokens: usize) -> f64 {
    let width = stream.len() / tokens;
    let change = |token: usize| {
        let row = token * width..(token + 1) * width;
        let energy: f64 = stream[row.clone()].iter().map(|&x| f64::from(x).powi(2)).sum();
        let change: f64 = row.map(|at| f64::from(stream[at] - other[at]).powi(2)).sum();
        change / energy.max(f64::MIN_POSITIVE)
    };
    (0..tokens).into_par_iter().map(change).collect::<Vec<_>>().iter().sum::<f64>() / tokens as f64
}

fn mean(values: &[f32]) -> f64 {
    values.iter().copied().map(f64::from).sum::<f64>() / values.len() as f64
}
