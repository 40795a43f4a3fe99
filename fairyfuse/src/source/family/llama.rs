//! LLaMA 2 and 3.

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
