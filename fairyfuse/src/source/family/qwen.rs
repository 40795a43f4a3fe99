//! The Qwen families that have DeltaNet, experts, or both.

use fairyfuse_shapes::family as shapes;
use serde_json::json;

use super::llama::{LLAMA, USUAL, shared};
use super::{Family, rope};
use crate::error::Result;
use crate::format::{Config, DeltaNetConfig, ExpertsConfig};
use crate::text::Json;

pub(super) const QWEN3_MOE: Family = Family { shapes: shapes::QWEN3_MOE, config: qwen3_moe, ..LLAMA };

pub(super) const QWEN3_5: Family = Family {
    shapes: shapes::QWEN3_5,
    config: qwen3_5,
    prefixes: &["model.language_model.", "model.", "language_model."],
    centred_norms: true,
    ..LLAMA
};

pub(super) const QWEN3_5_TEXT: Family = Family { shapes: shapes::QWEN3_5_TEXT, ..QWEN3_5 };
pub(super) const QWEN3_5_MOE: Family = Family { shapes: shapes::QWEN3_5_MOE, config: qwen3_5_moe, ..QWEN3_5 };
pub(super) const QWEN3_5_MOE_TEXT: Family = Family { shapes: shapes::QWEN3_5_MOE_TEXT, ..QWEN3_5_MOE };

fn qwen3_moe(json: &Json, plain: Config) -> Result<Config> {
    let config = attention_of_qwen3(json, plain, 1.0)?;
    let slides = json.flag("use_sliding_window")? == Some(true);
    let window = json.size_or_if_absent("sliding_window", Some(4096))?.filter(|_| slides);
    let dense_blocks = json.ids("mlp_only_layers")?.unwrap_or_default();
    let step = json.size("decoder_sparse_step")?.unwrap_or(1);
    let has_experts =
        |&block: &usize| (block + 1).is_multiple_of(step) && !dense_blocks.contains(&(block as u32));
    let experts = experts(json, &config, 128)?.filter(|experts| experts.count > 0);
    let normalised = json.flag("norm_topk_prob")?.unwrap_or(false);
    Ok(Config {
        windows: window.map_or(Vec::new(), |window| vec![Some(window); config.blocks]),
        experts: experts.map(|experts| ExpertsConfig {
            blocks: (0..config.blocks).filter(has_experts).collect(),
            normalised,
            ..experts
        }),
        ..config
    })
}

fn qwen3_5(json: &Json, plain: Config) -> Result<Config> {
    // The activation is that of DeltaNet's convolution too.
    json.refuse_unless(&[("hidden_act", json!("silu")), ("attn_output_gate", json!(true))])?;
    let config = attention_of_qwen3(json, plain, 0.25)?;
    let blocks = delta_net_blocks(json, config.blocks)?;
    let taps = json.size("linear_conv_kernel_dim")?.unwrap_or(4);
    let delta_net = config.delta_net.clone().map(|sizes| DeltaNetConfig { blocks, taps, ..sizes });
    Ok(Config { attention_gate: true, delta_net, ..config })
}

fn qwen3_5_moe(json: &Json, plain: Config) -> Result<Config> {
    let config = qwen3_5(json, plain)?;
    let experts = experts(json, &config, 256)?.map(|experts| ExpertsConfig {
        blocks: (0..config.blocks).collect(),
        normalised: true,
        shared: true,
        ..experts
    });
    Ok(Config { experts, ..config })
}

/// Unless the config says otherwise, RoPE turns `rotary_share` of each head.
fn attention_of_qwen3(json: &Json, plain: Config, rotary_share: f64) -> Result<Config> {
    let bias = json.flag("attention_bias")?.unwrap_or(false);
    let is_partial = rotary_share < 1.0;
    let turned = (plain.head_dim as f64 * rope::share(json)?.unwrap_or(rotary_share)) as usize;
    let plain = Config { rotary_dim: is_partial.then_some(turned), ..plain };
    let config = Config { qk_norm: true, qkv_bias: bias, output_bias: bias, ..shared(json, plain, USUAL)? };
    // Lists are about to be made with an entry for each block.
    config.check().map_err(|problem| json.invalid(problem))?;
    Ok(config)
}

fn experts(json: &Json, config: &Config, default_count: usize) -> Result<Option<ExpertsConfig>> {
    let count = json.size("num_experts")?.or(json.size("num_local_experts")?).unwrap_or(default_count);
    let per_token = json.size("num_experts_per_tok")?.unwrap_or(8);
    Ok(config.experts.clone().map(|experts| ExpertsConfig { count, per_token, ..experts }))
}

/// Those that `layer_types` marks, or without that key, all but every so many.
fn delta_net_blocks(json: &Json, blocks: usize) -> Result<Vec<usize>> {
    let Some(types) = json.texts("layer_types")? else {
        let interval = json.size("full_attention_interval")?.unwrap_or(4);
        return Ok((0..blocks).filter(|block| !(block + 1).is_multiple_of(interval)).collect());
    };
    if types.len() != blocks {
        return Err(json.invalid(format!("{} layer types are given for {blocks} layers", types.len())));
    }
    if let Some(kind) = types.iter().find(|kind| !["linear_attention", "full_attention"].contains(kind)) {
        return Err(json.unsupported(format!(
            "`layer_types` has `{kind}`, and only full and linear attention are implemented"
        )));
    }
    Ok((0..blocks).filter(|&block| types[block] == "linear_attention").collect())
}
