//! GPT-2.

use serde_json::json;

use super::{Family, activation, even_share};
use crate::Result;
use crate::format::{Activation, Config, NormKind, Positions};
use crate::text::Json;

pub(super) const GPT2: Family = Family {
    model_type: "gpt2",
    architectures: &["GPT2LMHeadModel", "GPT2Model"],
    config,
    prefix: "transformer.",
    blocks: "h",
    names: &[
        ("embedding", "wte"),
        ("positions", "wpe"),
        ("attention_norm", "ln_1"),
        ("qkv", "attn.c_attn"),
        ("output", "attn.c_proj"),
        ("mlp_norm", "ln_2"),
        ("up", "mlp.c_fc"),
        ("down", "mlp.c_proj"),
        ("norm", "ln_f"),
        ("head", "lm_head"),
    ],
    transposed: true,
};

fn config(json: &Json) -> Result<Config> {
    json.refuse_unless(&[
        ("scale_attn_weights", json!(true)),
        ("scale_attn_by_inverse_layer_idx", json!(false)),
        ("add_cross_attention", json!(false)),
    ])?;
    // Each size also goes by the name that other families use.
    let size =
        |key, alias, default| Ok::<_, crate::Error>(json.size(alias)?.or(json.size(key)?).unwrap_or(default));
    let (hidden, heads) = (size("n_embd", "hidden_size", 768)?, size("n_head", "num_attention_heads", 12)?);
    Ok(Config {
        family: String::new(),
        vocabulary: json.size("vocab_size")?.unwrap_or(50257),
        hidden,
        intermediate: json.size("n_inner")?.unwrap_or(hidden.saturating_mul(4)),
        blocks: size("n_layer", "num_hidden_layers", 12)?,
        heads,
        kv_heads: heads,
        head_dim: even_share(json, hidden, heads)?,
        context: size("n_positions", "max_position_embeddings", 1024)?,
        positions: Positions::Learned,
        norm: NormKind::Layer,
        norm_epsilon: json.number("layer_norm_epsilon")?.unwrap_or(1e-5) as f32,
        activation: activation(json, "activation_function", Activation::GeluTanh)?,
        gated: false,
        fused_qkv: true,
        qk_norm: false,
        qkv_bias: true,
        output_bias: true,
        mlp_bias: true,
        tied: json.flag("tie_word_embeddings")?.unwrap_or(true),
        windows: Vec::new(),
    })
}
