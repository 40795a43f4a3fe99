//! GPT-2.

use serde_json::json;

use super::{Family, activation};
use crate::error::Result;
use crate::format::{Activation, Config, NormKind};
use crate::text::Json;

pub(super) const GPT2: Family = Family {
    shapes: fairyfuse_shapes::family::GPT2,
    config,
    prefixes: &["transformer."],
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
    centred_norms: false,
};

fn config(json: &Json, plain: Config) -> Result<Config> {
    json.refuse_unless(&[
        ("scale_attn_weights", json!(true)),
        ("scale_attn_by_inverse_layer_idx", json!(false)),
        ("add_cross_attention", json!(false)),
    ])?;
    Ok(Config {
        norm: NormKind::Layer,
        norm_epsilon: json.number("layer_norm_epsilon")?.unwrap_or(1e-5) as f32,
        activation: activation(json, "activation_function", Activation::GeluTanh)?,
        qkv_bias: true,
        output_bias: true,
        mlp_bias: true,
        tied: json.flag("tie_word_embeddings")?.unwrap_or(true),
        ..plain
    })
}
