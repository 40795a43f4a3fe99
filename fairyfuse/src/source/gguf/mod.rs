//! A GGUF file as a checkpoint.

mod config;
mod container;
pub(crate) mod file_names;
mod hadamard;
pub(super) mod parts;
mod tensors;
mod tokenizer;

use std::path::PathBuf;

use serde_json::{Map, json};

pub(super) use self::container::Gguf;
use self::parts::Parts;
use self::tensors::GgufTensors;
use super::settings::sampling::Defaults;
use super::weights::folds::{Folds, StatedFolds, refusal};
use super::weights::unused::Used;
use super::{Checkpoint, Tensors};
use crate::error::Result;
use crate::format::{Config, MatrixSpec, Positions, RopeScaling, TensorSpec};
use crate::text::{Json, Tokenizer};

const ARCHITECTURES: [&str; 9] =
    ["llama", "qwen2", "qwen3", "qwen3moe", "qwen35", "qwen35moe", "gpt2", "bitnet", "bitnet-b1.58"];

/// LLaMA 3's scaling of RoPE comes as a tensor.
const ROPE_DIVISORS: &str = "rope_freqs.weight";

pub(super) fn read(paths: &[PathBuf]) -> Result<Checkpoint> {
    let parts = Parts::open(paths)?;
    let file = parts.first();
    let architecture = file.text("general.architecture").unwrap_or_default();
    if !ARCHITECTURES.contains(&&*architecture) {
        return Err(file.unsupported(format!(
            "unknown architecture `{architecture}`; from GGUF, FairyFuse runs {}",
            ARCHITECTURES.join(", ")
        )));
    }
    let mut notices = Vec::new();
    let mut config = config::read(&parts, &architecture, &mut notices)?;
    let tokenizer = tokenizer::json(file, &architecture)?;
    let tokens = tokenizer::tokens(file, &Tokenizer::parse(&file.path, tokenizer.as_bytes())?, &mut notices);
    let defaults = sampling(file, config.context);
    notices.extend(defaults.notices);

    let drafts = config.blocks..config.blocks.saturating_add(config::draft_blocks(file, &architecture));
    let is_needed = |name: &str| {
        let block = name.strip_prefix("blk.").and_then(|rest| rest.split('.').next()?.parse().ok());
        !block.is_some_and(|block| drafts.contains(&block))
    };
    let mut rotation = hadamard::read(file)?;
    rotation.iter_mut().for_each(|rotation| rotation.tensors.retain(|name| is_needed(name)));
    let rotated = rotation.iter().filter(|_| hadamard::keeps_value_order(file)).flat_map(|it| &it.tensors);
    let rotated_outputs = rotated.filter(|name| name.contains(".ssm_out.")).cloned().collect();
    let tensors = GgufTensors { has_paired_heads: architecture == "llama", rotated_outputs, parts };

    let file = tensors.parts.first();
    let stored_names = config.tensors().map(|spec| tensors.placement(&config, &spec).name);
    let used = Used::new(&[], "blk", stored_names.chain([ROPE_DIVISORS.into()]));
    let unused = used.leave(tensors.parts.tensor_names().filter(|name| is_needed(name)));
    notices.extend(unused.judge().map_err(|problem| file.unsupported(problem))?);
    add_rope_divisors(&tensors, &mut config)?;
    let folds = match rotation {
        Some(rotation) => {
            resolve(&rotation, &tensors, &config).map_err(|it| file.unsupported(refusal(&it)))?
        }
        None => Folds::default(),
    };
    let sampling = defaults.sampling;
    Ok(Checkpoint { config, tokenizer, tokens, sampling, tensors: Box::new(tensors), folds, notices })
}

fn resolve(rotation: &StatedFolds, tensors: &GgufTensors, config: &Config) -> Result<Folds, String> {
    let placements = |matrix: &MatrixSpec| tensors.placements(config, &matrix.weight_tensor());
    let folds =
        rotation.resolve(config, |matrix| placements(matrix).into_iter().map(|it| it.name).collect())?;
    let has_moved_columns =
        |matrix: &MatrixSpec| placements(matrix)[0].columns.as_ref().is_some_and(|it| !it.is_sorted());
    match config.matrices().find(|matrix| folds.get(matrix).is_some() && has_moved_columns(matrix)) {
        Some(matrix) => Err(format!("it rotates {} without `gdn_v_grouped`", matrix.name)),
        None => Ok(folds),
    }
}

/// Greedy, as `transformers` is, unless the file says otherwise.
fn sampling(file: &Gguf, context: usize) -> Defaults {
    let mut fields = Map::new();
    for key in file.keys() {
        let Some(name) = key.strip_prefix("general.sampling.") else { continue };
        let name = match name {
            "temp" => "temperature",
            "penalty_repeat" => "repetition_penalty",
            other => other,
        };
        fields.insert(
            name.into(),
            file.number(key).map_or_else(|| json!(file.text(key)), |number| json!(number)),
        );
    }
    if ["temperature", "top_k", "top_p", "min_p"].iter().any(|key| fields.contains_key(*key)) {
        fields.insert("do_sample".into(), json!(true));
        // Where `transformers` has other defaults.
        fields.entry("temperature").or_insert(json!(0));
        fields.entry("top_k").or_insert(json!(0));
    }
    Defaults::read(&Json { path: file.path.clone(), fields }, context)
}

fn add_rope_divisors(tensors: &GgufTensors, config: &mut Config) -> Result<()> {
    let file = tensors.parts.first();
    if tensors.parts.shape(ROPE_DIVISORS).is_none() || config.positions == Positions::Learned {
        return Ok(());
    }
    let divisors =
        tensors.get(config, &TensorSpec::new(ROPE_DIVISORS.into(), &[config.rotary_dim() / 2]))?.to_vec();
    if let Positions::Rotary { scaling, .. } = &mut config.positions {
        let linear = match scaling {
            None => 1.0,
            Some(RopeScaling::Linear { factor }) => *factor,
            Some(_) => {
                return Err(
                    file.unsupported(format!("YaRN together with {ROPE_DIVISORS} is not implemented"))
                );
            }
        };
        *scaling =
            Some(RopeScaling::Divisors(divisors.into_iter().map(|it| f64::from(it) * linear).collect()));
    }
    config.check().map_err(|problem| file.invalid(problem))
}
