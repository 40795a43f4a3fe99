//! LLaMA 2 and 3, and the families that differ from them in a few options.

use fairyfuse_shapes::family as shapes;

use super::{Family, activation, rope};
use crate::error::Result;
use crate::format::{Activation, Config};
use crate::text::Json;

pub(super) const LLAMA: Family = Family {
    shapes: shapes::LLAMA,
    config: llama,
    prefixes: &["model."],
    blocks: "layers",
    names: &[
        ("embedding", "embed_tokens"),
        ("attention_norm", "input_layernorm"),
        ("q", "self_attn.q_proj"),
        ("k", "self_attn.k_proj"),
        ("v", "self_attn.v_proj"),
        ("q_norm", "self_attn.q_norm"),
        ("k_norm", "self_attn.k_norm"),
        ("attention_sub_norm", "self_attn.attn_sub_norm"),
        ("output", "self_attn.o_proj"),
        ("delta_qkv", "linear_attn.in_proj_qkv"),
        ("delta_gate", "linear_attn.in_proj_z"),
        ("delta_beta", "linear_attn.in_proj_b"),
        ("delta_alpha", "linear_attn.in_proj_a"),
        ("delta_alpha.bias", "linear_attn.dt_bias"),
        ("delta_convolution", "linear_attn.conv1d"),
        ("delta_rates.weight", "linear_attn.A_log"),
        ("delta_norm", "linear_attn.norm"),
        ("delta_output", "linear_attn.out_proj"),
        ("mlp_norm", "post_attention_layernorm"),
        ("gate", "mlp.gate_proj"),
        ("up", "mlp.up_proj"),
        ("mlp_sub_norm", "mlp.ffn_sub_norm"),
        ("down", "mlp.down_proj"),
        ("router", "mlp.gate"),
        ("experts.gate", "mlp.experts.*.gate_proj"),
        ("experts.up", "mlp.experts.*.up_proj"),
        ("experts.down", "mlp.experts.*.down_proj"),
        ("shared_router", "mlp.shared_expert_gate"),
        ("shared_gate", "mlp.shared_expert.gate_proj"),
        ("shared_up", "mlp.shared_expert.up_proj"),
        ("shared_down", "mlp.shared_expert.down_proj"),
        ("head", "lm_head"),
    ],
    transposed: false,
    centred_norms: false,
};

pub(super) const MISTRAL: Family = Family { shapes: shapes::MISTRAL, config: mistral, ..LLAMA };
pub(super) const QWEN2: Family = Family { shapes: shapes::QWEN2, config: qwen2, ..LLAMA };
pub(super) const QWEN3: Family = Family { shapes: shapes::QWEN3, config: qwen3, ..LLAMA };
pub(super) const BITNET: Family = Family { shapes: shapes::BITNET, config: bitnet, ..LLAMA };

fn llama(json: &Json, plain: Config) -> Result<Config> {
    let bias = json.flag("attention_bias")?.unwrap_or(false);
    Ok(Config {
        qkv_bias: bias,
        output_bias: bias,
        mlp_bias: json.flag("mlp_bias")?.unwrap_or(false),
        ..shared(json, plain, USUAL)?
    })
}

fn mistral(json: &Json, plain: Config) -> Result<Config> {
    let config = shared(json, plain, USUAL)?;
    let window = json.size_or_if_absent("sliding_window", Some(4096))?;
    Ok(Config { windows: windows(json, &config, window, 0)?, ..config })
}

fn qwen2(json: &Json, plain: Config) -> Result<Config> {
    Ok(Config { qkv_bias: true, ..qwen(json, plain)? })
}

fn qwen3(json: &Json, plain: Config) -> Result<Config> {
    let bias = json.flag("attention_bias")?.unwrap_or(false);
    Ok(Config { qk_norm: true, qkv_bias: bias, output_bias: bias, ..qwen(json, plain)? })
}

fn bitnet(json: &Json, plain: Config) -> Result<Config> {
    let bias = json.flag("attention_bias")?.unwrap_or(false);
    let defaults = Defaults { theta: 500_000.0, epsilon: 1e-5, activation: Activation::ReluSquared };
    Ok(Config { sub_norms: true, qkv_bias: bias, output_bias: bias, ..shared(json, plain, defaults)? })
}

fn qwen(json: &Json, plain: Config) -> Result<Config> {
    let config = shared(json, plain, USUAL)?;
    let slides = json.flag("use_sliding_window")? == Some(true);
    let window = json.size_or_if_absent("sliding_window", Some(4096))?.filter(|_| slides);
    let first = json.size("max_window_layers")?.unwrap_or(28);
    Ok(Config { windows: windows(json, &config, window, first)?, ..config })
}

/// The blocks that `layer_types` marks have the `window`, or without that key, those from `first` on.
fn windows(json: &Json, config: &Config, window: Option<usize>, first: usize) -> Result<Vec<Option<usize>>> {
    config.check().map_err(|problem| json.invalid(problem))?;
    let Some(types) = json.texts("layer_types")? else {
        return Ok((0..window.map_or(0, |_| config.blocks))
            .map(|block| window.filter(|_| block >= first))
            .collect());
    };
    let of_type = |kind: &str| match kind {
        "full_attention" => Ok(None),
        "sliding_attention" => Ok(window),
        _ => Err(json.unsupported(format!(
            "`layer_types` has `{kind}`, and only full and sliding attention are implemented"
        ))),
    };
    types.into_iter().map(of_type).collect()
}

/// What `transformers` assumes where a key is missing.
#[derive(Clone, Copy)]
pub(super) struct Defaults {
    theta: f64,
    epsilon: f64,
    activation: Activation,
}

pub(super) const USUAL: Defaults = Defaults { theta: 10_000.0, epsilon: 1e-6, activation: Activation::Silu };

/// What all of these families have in common.
pub(super) fn shared(json: &Json, plain: Config, defaults: Defaults) -> Result<Config> {
    let positions = rope::read(json, defaults.theta, &plain)?;
    Ok(Config {
        context: plain.context.max(positions.stretched_context()),
        positions,
        norm_epsilon: json.number("rms_norm_eps")?.unwrap_or(defaults.epsilon) as f32,
        activation: activation(json, "hidden_act", defaults.activation)?,
        gated: true,
        tied: json.flag("tie_word_embeddings")?.unwrap_or(false),
        ..plain
    })
}
