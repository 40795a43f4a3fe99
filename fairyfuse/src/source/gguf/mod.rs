//! A GGUF file as a checkpoint.

mod config;
mod container;
pub(crate) mod names;
pub(super) mod parts;
mod tokenizer;

use std::path::PathBuf;

use serde_json::{Map, json};

pub(super) use self::container::Gguf;
use self::container::StoredTensor;
use self::parts::Parts;
use super::family::translate;
use super::sampling::Defaults;
use super::tensor::Order;
use super::unused::Used;
use super::{Checkpoint, Tensor, Tensors};
use crate::error::Result;
use crate::format::{Config, Positions, RopeScaling};
use crate::quantize::Matrix;
use crate::text::{Json, Tokenizer};

const ARCHITECTURES: [&str; 6] = ["llama", "qwen2", "qwen3", "gpt2", "bitnet", "bitnet-b1.58"];

/// LLaMA 3's scaling of RoPE comes as a tensor.
const ROPE_DIVISORS: &str = "rope_freqs.weight";

const NAMES: &[(&str, &str)] = &[
    ("embedding", "token_embd"),
    ("positions", "position_embd"),
    ("attention_norm", "attn_norm"),
    ("q", "attn_q"),
    ("k", "attn_k"),
    ("v", "attn_v"),
    ("qkv", "attn_qkv"),
    ("q_norm", "attn_q_norm"),
    ("k_norm", "attn_k_norm"),
    ("attention_sub_norm", "attn_sub_norm"),
    ("output", "attn_output"),
    ("mlp_norm", "ffn_norm"),
    ("gate", "ffn_gate"),
    ("up", "ffn_up"),
    ("mlp_sub_norm", "ffn_sub_norm"),
    ("down", "ffn_down"),
    ("norm", "output_norm"),
    ("head", "output"),
];

pub(super) fn read(paths: &[PathBuf]) -> Result<Checkpoint> {
    let parts = Parts::open(paths)?;
    let file = parts.first();
    if file.keys().any(|key| key.starts_with("prism.hadamard.")) {
        return Err(file.unsupported(
            "its `prism.hadamard` keys say that the weights have a Hadamard rotation folded into them, and that is \
             not implemented; use a model without one",
        ));
    }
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
    let tokens = tokenizer::tokens(file, &Tokenizer::parse(&file.path, tokenizer.as_bytes())?);
    let defaults = sampling(file, config.context);
    notices.extend(defaults.notices);
    let used = Used::new(
        "",
        "blk",
        config.tensor_names().iter().map(|name| own_name(name)).chain([ROPE_DIVISORS.into()]),
    );
    notices.extend(used.leave(parts.tensor_names()).judge().map_err(|problem| file.unsupported(problem))?);
    // llama.cpp reorders LLaMA's Q and K so that RoPE turns neighbouring pairs.
    let tensors = GgufTensors { paired_heads: (architecture == "llama").then_some(config.head_dim), parts };
    tensors.add_rope_divisors(&mut config)?;
    Ok(Checkpoint {
        config,
        tokenizer,
        tokens,
        sampling: defaults.sampling,
        tensors: Box::new(tensors),
        notices,
    })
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

/// GGUF's name for a tensor.
fn own_name(name: &str) -> String {
    match translate(NAMES, name) {
        (Some(block), own) => format!("blk.{block}.{own}"),
        (None, own) => own,
    }
}

struct GgufTensors {
    parts: Parts,
    /// The size of a head, if those of Q and K are reordered.
    paired_heads: Option<usize>,
}

impl GgufTensors {
    fn add_rope_divisors(&self, config: &mut Config) -> Result<()> {
        if let (Some(_), Positions::Rotary { scaling, .. }) =
            (self.parts.shape(ROPE_DIVISORS), &mut config.positions)
        {
            let mut divisors = vec![0.0; config.head_dim / 2];
            self.get(ROPE_DIVISORS, &[divisors.len()])?.read_row(0, &mut divisors);
            let linear = match scaling {
                None => 1.0,
                Some(RopeScaling::Linear { factor }) => *factor,
                Some(_) => {
                    return Err(self
                        .parts
                        .first()
                        .unsupported(format!("YaRN together with {ROPE_DIVISORS} is not implemented")));
                }
            };
            *scaling = Some(RopeScaling::Divisors(
                divisors.into_iter().map(|divisor| f64::from(divisor) * linear).collect(),
            ));
        }
        config.check().map_err(|problem| self.parts.first().invalid(problem))
    }
}

impl Tensors for GgufTensors {
    fn get(&self, name: &str, shape: &[usize]) -> Result<Tensor> {
        let own = own_name(name);
        let is_rotated = own.contains(".attn_q.") || own.contains(".attn_k.");
        let order = self
            .paired_heads
            .filter(|_| is_rotated)
            .map_or(Order::Plain, |head_dim| Order::Paired { head_dim });
        let file = self.parts.holder(&own);
        let StoredTensor { bytes, encoding, shape: found, scale } = file.tensor(&own)?;
        let tensor = Tensor::new((&file.path, own), bytes, encoding, order, found, shape)?;
        match scale {
            Some(scale) => tensor.scaled(scale),
            None => Ok(tensor),
        }
    }
}
