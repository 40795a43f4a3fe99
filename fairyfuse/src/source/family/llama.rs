//! LLaMA 2 and 3, and the families that differ from them in a few options.

use super::{Family, activation, even_share, rope};
use crate::Result;
use crate::format::{Activation, Config, NormKind};
use crate::text::Json;

pub(super) const LLAMA: Family = Family {
    model_type: "llama",
    architectures: &["LlamaForCausalLM", "LLaMAForCausalLM", "LlamaModel"],
    config: llama,
    prefix: "model.",
    blocks: "layers",
    names: &[
        ("embedding", "embed_tokens"),
        ("attention_norm", "input_layernorm"),
        ("q", "self_attn.q_proj"),
        ("k", "self_attn.k_proj"),
        ("v", "self_attn.v_proj"),
        ("q_norm", "self_attn.q_norm"),
        ("k_norm", "self_attn.k_norm"),
        ("output", "self_attn.o_proj"),
        ("mlp_norm", "post_attention_layernorm"),
        ("gate", "mlp.gate_proj"),
        ("up", "mlp.up_proj"),
        ("down", "mlp.down_proj"),
        ("head", "lm_head"),
    ],
    transposed: false,
};

pub(super) const MISTRAL: Family = Family {
    model_type: "mistral",
    architectures: &["MistralForCausalLM", "MistralModel"],
    config: mistral,
    ..LLAMA
};
pub(super) const QWEN2: Family = Family {
    model_type: "qwen2",
    architectures: &["Qwen2ForCausalLM", "Qwen2Model"],
    config: qwen2,
    ..LLAMA
};
pub(super) const QWEN3: Family = Family {
    model_type: "qwen3",
    architectures: &["Qwen3ForCausalLM", "Qwen3Model"],
    config: qwen3,
    ..LLAMA
};

const QWEN: Defaults =
    Defaults { vocabulary: 151_936, intermediate: 22016, context: 32768, kv_heads: Some(32), head_dim: None };

/// The sizes that `transformers` assumes for a family, where they differ between families.
struct Defaults {
    vocabulary: usize,
    intermediate: usize,
    context: usize,
    kv_heads: Option<usize>,
    head_dim: Option<usize>,
}

fn llama(json: &Json) -> Result<Config> {
    let defaults =
        Defaults { vocabulary: 32000, intermediate: 11008, context: 2048, kv_heads: None, head_dim: None };
    let bias = json.flag("attention_bias")?.unwrap_or(false);
    Ok(Config {
        qkv_bias: bias,
        output_bias: bias,
        mlp_bias: json.flag("mlp_bias")?.unwrap_or(false),
        ..shared(json, &defaults)?
    })
}

fn mistral(json: &Json) -> Result<Config> {
    let config = shared(
        json,
        &Defaults {
            vocabulary: 32000,
            intermediate: 14336,
            context: 131_072,
            kv_heads: Some(8),
            head_dim: None,
        },
    )?;
    let window = json.size_or_if_absent("sliding_window", Some(4096))?;
    Ok(Config { windows: windows(json, &config, window, 0)?, ..config })
}

fn qwen2(json: &Json) -> Result<Config> {
    Ok(Config { qkv_bias: true, ..qwen(json, &QWEN)? })
}

fn qwen3(json: &Json) -> Result<Config> {
    let bias = json.flag("attention_bias")?.unwrap_or(false);
    Ok(Config {
        qk_norm: true,
        qkv_bias: bias,
        output_bias: bias,
        ..qwen(json, &Defaults { head_dim: Some(128), ..QWEN })?
    })
}

fn qwen(json: &Json, defaults: &Defaults) -> Result<Config> {
    let (config, slides) = (shared(json, defaults)?, json.flag("use_sliding_window")? == Some(true));
    let window = json.size_or_if_absent("sliding_window", Some(4096))?.filter(|_| slides);
    Ok(Config {
        windows: windows(json, &config, window, json.size("max_window_layers")?.unwrap_or(28))?,
        ..config
    })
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

fn shared(json: &Json, defaults: &Defaults) -> Result<Config> {
    let (hidden, heads) =
        (json.size("hidden_size")?.unwrap_or(4096), json.size("num_attention_heads")?.unwrap_or(32));
    Ok(Config {
        family: String::new(),
        vocabulary: json.size("vocab_size")?.unwrap_or(defaults.vocabulary),
        hidden,
        intermediate: json.size("intermediate_size")?.unwrap_or(defaults.intermediate),
        blocks: json.size("num_hidden_layers")?.unwrap_or(32),
        heads,
        kv_heads: json.size_or_if_absent("num_key_value_heads", defaults.kv_heads)?.unwrap_or(heads),
        head_dim: json
            .size("head_dim")?
            .or(defaults.head_dim)
            .map_or_else(|| even_share(json, hidden, heads), Ok)?,
        context: json.size("max_position_embeddings")?.unwrap_or(defaults.context),
        positions: rope::read(json)?,
        norm: NormKind::Rms,
        norm_epsilon: json.number("rms_norm_eps")?.unwrap_or(1e-6) as f32,
        activation: activation(json, "hidden_act", Activation::Silu)?,
        gated: true,
        fused_qkv: false,
        qk_norm: false,
        qkv_bias: false,
        output_bias: false,
        mlp_bias: false,
        tied: json.flag("tie_word_embeddings")?.unwrap_or(false),
        windows: Vec::new(),
    })
}
