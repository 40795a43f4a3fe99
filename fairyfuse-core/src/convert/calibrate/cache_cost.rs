//! Estimates the KL divergence that keys and values in bytes cost a model, on which `KvCache::Auto` decides.
//!
//! That cost is no larger than the rounding of a fast pass, and an exact pass is slow. So the cache is rounded several
//! times as coarsely here, and the divergence is divided by the square of that.

use std::path::Path;

use super::sample::BUILT_IN;
use crate::error::Result;
use crate::format::Config;
use crate::kernel::attention::Format;
use crate::kernel::{AnyShape, Cpu, Tuned, vector};
use crate::layer::{Arithmetic, Cache, Segment};
use crate::model::{LoadOptions, Model, ModelCore};

/// A smaller model is quick at any context, and keeps F16.
const LEAST_WEIGHTS: usize = 1 << 26;
const TOKENS: usize = 96;
/// The largest number in the coarse cache, in place of 127.
const COARSE: u8 = 31;
/// The most by which the estimate fell short of a long context's cost, on four real models.
const OF_LENGTH: f32 = 0.0004;

pub(crate) fn is_worth_measuring(config: &Config) -> bool {
    config.weights() >= LEAST_WEIGHTS
        && config.assists.is_none()
        && config.pooling.is_none()
        && Tuned::of(Cpu::best()).multiplier.is_some()
}

/// For the model at `path`. It is NaN if the logits are not finite.
pub fn estimate(path: &Path) -> Result<f32> {
    let model = Model::load_with(path, &LoadOptions::for_conversion(), AnyShape)?;
    let mut tokens = model.tokenizer().encode_start(BUILT_IN, TOKENS.min(model.context_length()))?;
    tokens.retain(|&id| (id as usize) < model.vocabulary_size());
    if tokens.is_empty() {
        return Ok(f32::NAN);
    }
    let precise = logits(&model.core, &tokens, Format::F16)?;
    let coarse = logits(&model.core, &tokens, Format::Bytes { most: COARSE })?;
    let rows = precise.chunks(model.vocabulary_size()).zip(coarse.chunks(model.vocabulary_size()));
    let mean =
        rows.clone().map(|(precise, coarse)| divergence(precise, coarse)).sum::<f32>() / rows.len() as f32;
    Ok(mean * (f32::from(COARSE) / 127.0).powi(2) + OF_LENGTH)
}

/// Those of the later half of the `tokens`, which have something to attend to.
fn logits(model: &ModelCore, tokens: &[u32], format: Format) -> Result<Vec<f32>> {
    let (mut state, cache) = (model.run_state(), &mut Cache::new(model.config(), format));
    cache.aim_at(tokens.len());
    let segment = Segment { cache, tokens, scored: tokens.len().div_ceil(2), drafted: 0 };
    model.forward(&mut state, &mut [segment], Arithmetic::Int8)?;
    Ok(state.logits.to_vec())
}

fn divergence(precise: &[f32], coarse: &[f32]) -> f32 {
    let [of_precise, of_coarse] = [precise, coarse].map(|logits| vector::log_sum_exp(Cpu::best(), logits));
    let term = |(precise, coarse): (&f32, &f32)| {
        let logprob = precise - of_precise;
        f64::from(logprob.exp() * (logprob - (coarse - of_coarse)))
    };
    precise.iter().zip(coarse).map(term).sum::<f64>() as f32
}
