//! A GGUF file as a checkpoint. Its metadata become a `config.json`, which the families then read.

mod container;
mod tokenizer;

use std::path::Path;

use serde_json::{Map, Value, json};

pub(super) use self::container::Gguf;
use super::family::{Family, translate};
use super::sampling::Defaults;
use super::tensor::Order;
use super::unused::Used;
use super::{Checkpoint, Tensor, Tensors};
use crate::error::Result;
use crate::format::{Config, Positions, RopeScaling};
use crate::os::Bytes;
use crate::quantize::Matrix;
use crate::text::{Json, Tokenizer};

const ARCHITECTURES: [&str; 4] = ["llama", "qwen2", "qwen3", "gpt2"];

/// LLaMA 3's scaling of RoPE comes as a tensor.
const ROPE_DIVISORS: &str = "rope_freqs.weight";

/// Each key of a `config.json`, with its key in GGUF after the architecture's name.
const KEYS: [(&str, &str); 12] = [
    ("hidden_size", "embedding_length"),
    ("intermediate_size", "feed_forward_length"),
    ("n_inner", "feed_forward_length"),
    ("num_hidden_layers", "block_count"),
    ("num_attention_heads", "attention.head_count"),
    ("num_key_value_heads", "attention.head_count_kv"),
    ("head_dim", "attention.key_length"),
    ("max_position_embeddings", "context_length"),
    ("rms_norm_eps", "attention.layer_norm_rms_epsilon"),
    ("layer_norm_epsilon", "attention.layer_norm_epsilon"),
    ("sliding_window", "attention.sliding_window"),
    ("rope_theta", "rope.freq_base"),
];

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
    ("output", "attn_output"),
    ("mlp_norm", "ffn_norm"),
    ("gate", "ffn_gate"),
    ("up", "ffn_up"),
    ("down", "ffn_down"),
    ("norm", "output_norm"),
    ("head", "output"),
];

pub(super) fn read(path: &Path) -> Result<Checkpoint> {
    read_bytes(path, Bytes::map(path)?)
}

pub(crate) fn read_bytes(path: &Path, bytes: Bytes) -> Result<Checkpoint> {
    let file = Gguf::parse(path, bytes)?;
    let architecture = file.text("general.architecture").unwrap_or_default();
    if !ARCHITECTURES.contains(&&*architecture) {
        return Err(file.unsupported(format!(
            "unknown architecture `{architecture}`; from GGUF, FairyFuse runs {}",
            ARCHITECTURES.join(", ")
        )));
    }
    if file.number("split.count").is_some_and(|count| count > 1.0) {
        return Err(file
            .unsupported("it is one part of a split model; join the parts with `llama-gguf-split --merge`"));
    }
    let mut config = config(&file, &architecture)?;
    let tokenizer = tokenizer::json(&file, &architecture)?;
    let tokens = tokenizer::tokens(&file, &Tokenizer::parse(path, tokenizer.as_bytes())?);
    let Defaults { sampling, mut notices, .. } = sampling(&file, config.context);
    let used = Used::new(
        "",
        "blk",
        config.tensor_names().iter().map(|name| own_name(name)).chain([ROPE_DIVISORS.into()]),
    );
    notices.extend(used.leave(file.tensor_names()).judge().map_err(|problem| file.unsupported(problem))?);
    // llama.cpp reorders LLaMA's Q and K so that RoPE turns neighbouring pairs.
    let tensors = GgufTensors { paired_heads: (architecture == "llama").then_some(config.head_dim), file };
    tensors.add_rope_divisors(&mut config)?;
    Ok(Checkpoint { config, tokenizer, tokens, sampling, tensors: Box::new(tensors), notices })
}

fn config(file: &Gguf, architecture: &str) -> Result<Config> {
    let number = |key: &str| file.number(&format!("{architecture}.{key}"));
    let mut fields = Map::new();
    for (key, own) in KEYS {
        let values = file.numbers(&format!("{architecture}.{own}")).unwrap_or_default();
        if values.windows(2).any(|pair| pair[0] != pair[1]) {
            return Err(file.unsupported(format!(
                "`{architecture}.{own}` differs between layers, which is not implemented"
            )));
        }
        fields.insert(key.into(), json!(values.first().filter(|&&value| value != 0.0)));
    }
    let factor =
        number("rope.scaling.factor").or(number("rope.scale_linear")).filter(|&factor| factor != 0.0);
    let scaling = file
        .text(&format!("{architecture}.rope.scaling.type"))
        .or(factor.map(|_| "linear".into()))
        .filter(|kind| kind != "none");
    let has = |name: &str| file.shape(name).is_some();
    let is_mistral = architecture == "llama" && !fields["sliding_window"].is_null();
    let more = [
        ("model_type", json!(if is_mistral { "mistral" } else { architecture })),
        ("vocab_size", json!(file.shape("token_embd.weight").and_then(<[usize]>::first))),
        ("tie_word_embeddings", json!(!has("output.weight"))),
        ("rope_scaling", scaling.map_or(Value::Null, |kind| json!({"type": kind, "factor": factor}))),
    ];
    fields.extend(more.map(|(key, value)| (key.into(), value)));
    let (_, config) = Family::read(&Json { path: file.path.clone(), fields })?;

    let head_dim = config.head_dim as f64;
    for (key, neutral) in [
        ("expert_count", 0.0),
        ("rope.dimension_count", head_dim),
        ("attention.value_length", head_dim),
        ("rope.scaling.attn_factor", 1.0),
        ("attention.causal", 1.0),
    ] {
        if let Some(value) = number(key).filter(|&value| value != neutral) {
            return Err(file.unsupported(format!(
                "`{architecture}.{key}` is {value}, and only {neutral} is implemented"
            )));
        }
    }
    let qkv_bias = has("blk.0.attn_q.bias") || has("blk.0.attn_qkv.bias");
    Ok(Config {
        qkv_bias,
        output_bias: has("blk.0.attn_output.bias"),
        mlp_bias: has("blk.0.ffn_up.bias"),
        ..config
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
    file: Gguf,
    /// The size of a head, if those of Q and K are reordered.
    paired_heads: Option<usize>,
}

impl GgufTensors {
    fn add_rope_divisors(&self, config: &mut Config) -> Result<()> {
        if let (Some(_), Positions::Rotary { scaling, .. }) =
            (self.file.shape(ROPE_DIVISORS), &mut config.positions)
        {
            let mut divisors = vec![0.0; config.head_dim / 2];
            self.get(ROPE_DIVISORS, &[divisors.len()])?.read_row(0, &mut divisors);
            let linear = if let Some(RopeScaling::Linear { factor }) = scaling { *factor } else { 1.0 };
            *scaling = Some(RopeScaling::Divisors(
                divisors.into_iter().map(|divisor| f64::from(divisor) * linear).collect(),
            ));
        }
        config.check().map_err(|problem| self.file.invalid(problem))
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
        let (bytes, encoding, found) = self.file.tensor(&own)?;
        Tensor::new((&self.file.path, own), bytes, encoding, order, found, shape)
    }
}
