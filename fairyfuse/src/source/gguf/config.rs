//! The architecture in a GGUF file. Its metadata become a `config.json`, which the families then read.

use serde_json::{Map, Value, json};

use super::Gguf;
use super::parts::Parts;
use crate::error::Result;
use crate::format::Config;
use crate::source::family::Family;
use crate::text::Json;

/// The vocabulary of the first reproductions of BitNet b1.58, whose gate is SiLU.
const EARLY_BITNET_VOCABULARY: usize = 32002;

/// Each key of a `config.json`, with its key in GGUF after the architecture's name.
const KEYS: [(&str, &str); 21] = [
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
    ("num_experts", "expert_count"),
    ("num_experts_per_tok", "expert_used_count"),
    ("moe_intermediate_size", "expert_feed_forward_length"),
    ("shared_expert_intermediate_size", "expert_shared_feed_forward_length"),
    ("linear_conv_kernel_dim", "ssm.conv_kernel"),
    ("linear_key_head_dim", "ssm.state_size"),
    ("linear_num_key_heads", "ssm.group_count"),
    ("linear_num_value_heads", "ssm.time_step_rank"),
    ("full_attention_interval", "full_attention_interval"),
];

pub(super) fn read(parts: &Parts, architecture: &str, notices: &mut Vec<String>) -> Result<Config> {
    let file = parts.first();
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
    let has = |name: &str| parts.shape(name).is_some();
    let vocabulary = parts.shape("token_embd.weight").and_then(<[usize]>::first).copied();
    let family = match architecture {
        "llama" if !fields["sliding_window"].is_null() => "mistral",
        "bitnet-b1.58" => "bitnet",
        "qwen3moe" => "qwen3_moe",
        "qwen35" => "qwen3_5",
        "qwen35moe" => "qwen3_5_moe",
        same => same,
    };
    let activation = file
        .text(&format!("{architecture}.hidden_activation"))
        .or_else(|| (architecture == "bitnet").then(|| guess_bitnet_gate(vocabulary, notices)));
    let more = [
        ("model_type", json!(family)),
        ("vocab_size", json!(vocabulary)),
        ("tie_word_embeddings", json!(!has("output.weight"))),
        ("rope_scaling", rope_scaling(file, architecture, notices)),
        ("hidden_act", json!(activation)),
    ];
    // Where a family of `transformers` has another default than llama.cpp.
    if fields["rope_theta"].is_null() {
        fields.insert("rope_theta".into(), json!(10_000));
    }
    fields.extend(more.map(|(key, value)| (key.into(), value)));
    let drafts = draft_blocks(file, architecture);
    if let Some(blocks) = number("block_count").filter(|_| drafts > 0) {
        fields.insert("num_hidden_layers".into(), json!(blocks - drafts as f64));
        notices.push("left out: the blocks that draft several tokens".into());
    }
    match family {
        "qwen3_moe" => add_experts(parts, architecture, &mut fields),
        "qwen3_5" | "qwen3_5_moe" => add_delta_net(file, architecture, &mut fields),
        _ => {}
    }
    let (_, config) = Family::read(&Json { path: file.path.clone(), fields })?;

    let head_dim = config.head_dim as f64;
    for (key, neutral) in [
        ("expert_count", config.experts.as_ref().map_or(0, |experts| experts.count) as f64),
        ("expert_weights_scale", 1.0),
        ("expert_gating_func", 1.0),
        ("rope.dimension_count", config.rotary_dim() as f64),
        ("attention.value_length", head_dim),
        ("rope.scaling.attn_factor", 1.0),
        ("rope.scaling.yarn_ext_factor", 1.0),
        ("rope.scaling.yarn_log_multiplier", 0.0),
        ("attention.causal", 1.0),
    ] {
        if let Some(value) = number(key).filter(|&value| value != neutral) {
            return Err(file.unsupported(format!(
                "`{architecture}.{key}` is {value}, and only {neutral} is implemented"
            )));
        }
    }
    let has_bias = |part: &str| (0..config.blocks).any(|block| has(&format!("blk.{block}.{part}.bias")));
    let config = Config {
        qkv_bias: has_bias("attn_q") || has_bias("attn_qkv"),
        output_bias: has_bias("attn_output"),
        mlp_bias: has_bias("ffn_up"),
        ..config
    };
    config.check().map_err(|problem| file.invalid(problem))?;
    Ok(config)
}

/// The last blocks of a file, which draft several tokens at once and are no part of the model itself.
pub(super) fn draft_blocks(file: &Gguf, architecture: &str) -> usize {
    file.number(&format!("{architecture}.nextn_predict_layers")).unwrap_or(0.0) as usize
}

fn add_experts(parts: &Parts, architecture: &str, fields: &mut Map<String, Value>) {
    let dense_block =
        |name: &str| name.strip_prefix("blk.")?.strip_suffix(".ffn_down.weight")?.parse::<u32>().ok();
    fields.insert("mlp_only_layers".into(), parts.tensor_names().filter_map(dense_block).collect());
    // The converter does not write this down, and llama.cpp takes it to be true, as it is in every published model.
    let normalised = parts.first().number(&format!("{architecture}.expert_weights_norm")) != Some(0.0);
    fields.insert("norm_topk_prob".into(), normalised.into());
}

fn add_delta_net(file: &Gguf, architecture: &str, fields: &mut Map<String, Value>) {
    let number = |key: &str| file.number(&format!("{architecture}.{key}"));
    let quotient =
        |dividend: Option<f64>, divisor: &str| json!(dividend.zip(number(divisor)).map(|(a, b)| a / b));
    fields.insert("linear_value_head_dim".into(), quotient(number("ssm.inner_size"), "ssm.time_step_rank"));
    // The family rounds the product with the head size down, so the half keeps it from falling just short.
    let turned = number("rope.dimension_count").map(|turned| turned + 0.5);
    fields.insert("partial_rotary_factor".into(), quotient(turned, "attention.key_length"));
    if let Some(flags) = file.numbers(&format!("{architecture}.attention.recurrent_layers")) {
        let blocks = fields["num_hidden_layers"].as_f64().unwrap_or(0.0) as usize;
        let kind = |&flag: &f64| if flag == 0.0 { "full_attention" } else { "linear_attention" };
        fields.insert("layer_types".into(), flags.iter().take(blocks).map(kind).collect());
    }
}

/// As `transformers` has it under `rope_scaling`.
fn rope_scaling(file: &Gguf, architecture: &str, notices: &mut Vec<String>) -> Value {
    let key = |name: &str| format!("{architecture}.rope.scaling.{name}");
    let number = |name: &str| file.number(&key(name));
    let old_factor = file.number(&format!("{architecture}.rope.scale_linear"));
    let factor = number("factor").or(old_factor).filter(|&factor| factor != 0.0);
    match file.text(&key("type")).or(factor.map(|_| "linear".into())).as_deref() {
        None | Some("none") => Value::Null,
        Some("yarn") => json!({
            "type": "yarn",
            "factor": factor.unwrap_or(1.0),
            "original_max_position_embeddings": number("original_context_length"),
            "attention_factor": number("yarn_attn_factor").and_then(|stated| yarn_gain(stated, notices)),
            "beta_fast": number("yarn_beta_fast"),
            "beta_slow": number("yarn_beta_slow"),
            "truncate": number("yarn_truncate").map(|flag| flag != 0.0),
        }),
        Some(kind) => json!({"type": kind, "factor": factor}),
    }
}

/// One key holds either `attention_factor`, which is the whole gain, or `attn_factor`, which `transformers` ignores.
/// YaRN's gain is never below one.
fn yarn_gain(stated: f64, notices: &mut Vec<String>) -> Option<f64> {
    let is_gain = stated >= 1.0;
    let outcome = if is_gain {
        "is taken as YaRN's whole `attention_factor`"
    } else {
        "is not used, as in transformers"
    };
    notices.push(format!("`yarn_attn_factor` of {stated:.4} {outcome}"));
    is_gain.then_some(stated)
}

/// llama.cpp has one architecture for two kinds of BitNet, and its files do not say which they are.
fn guess_bitnet_gate(vocabulary: Option<usize>, notices: &mut Vec<String>) -> String {
    let (key, name) = match vocabulary {
        Some(EARLY_BITNET_VOCABULARY) => ("silu", "SiLU, as in the early models with this vocabulary"),
        _ => ("relu2", "ReLU squared, as in BitNet b1.58 2B-4T"),
    };
    notices.push(format!("the file does not name its gate's activation, which is taken to be {name}"));
    key.into()
}
