//! GPT-2: learned positions, layer norms, biases everywhere, and no gate.

use serde_json::json;

use super::{Family, Wanted, plain};
use crate::description::*;
use crate::speech::TokenizerChoice;
use crate::{Json, Metadata, Placement, Result, TokenizerClass};

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["gpt2"],
    classes: &["GPT2LMHeadModel", "GPT2Model"],
    from_json,
    prefixes: &["transformer."],
    blocks: "h",
    in_safetensors,
    architectures: &["gpt2"],
    from_gguf,
    in_gguf,
    splitting: "gpt-2",
    tokenizer: TokenizerChoice::StatedOr(TokenizerClass::Gpt2),
    ..plain::FAMILY
}];

fn from_json(json: &Json) -> Result<Config> {
    const ACTIVATION: &str = "activation_function";
    json.refuse_unless(&[
        ("scale_attn_weights", json!(true)),
        ("scale_attn_by_inverse_layer_idx", json!(false)),
        ("add_cross_attention", json!(false)),
    ])?;
    // Each size also goes by the name that other families use, which wins.
    let size =
        |key: &str, alias: &str, default: usize| Ok(json.size(alias)?.or(json.size(key)?).unwrap_or(default));
    let hidden = size("n_embd", "hidden_size", 768)?;
    let heads = size("n_head", "num_attention_heads", 12)?;
    let blocks = size("n_layer", "num_hidden_layers", 12)?;
    let head_dim = check_block_count(blocks).and_then(|()| plain::even_share(hidden, heads));
    let head_dim = head_dim.map_err(|problem| json.invalid(problem))?;
    let activation = plain::activation(ACTIVATION, json.text(ACTIVATION)?, Activation::GeluTanh);
    let activation = activation.map_err(|problem| json.unsupported(problem))?;
    let attention = AttentionConfig { heads, kv_heads: heads, head_dim, ..AttentionConfig::default() };
    let mlp = MlpConfig::gated(json.size("n_inner")?.unwrap_or(4 * hidden), activation);
    let block = BlockConfig::plain(MixerConfig::Attention(attention), FeedForwardConfig::Mlp(mlp));
    Ok(in_its_form(Config {
        context: size("n_positions", "max_position_embeddings", 1024)?,
        norm_epsilon: json.number("layer_norm_epsilon")?.unwrap_or(1e-5) as f32,
        tied: json.flag("tie_word_embeddings")?.unwrap_or(true),
        ..Config::plain(json.size("vocab_size")?.unwrap_or(50257), hidden, vec![block; blocks])
    }))
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    plain::gguf_without_rope(metadata, Activation::GeluTanh).map(in_its_form)
}

fn in_its_form(mut config: Config) -> Config {
    config
        .attentions_mut()
        .for_each(|(_, it)| (it.keys, it.input_bias, it.output_bias) = (Keys::Fused, true, true));
    config.mlps_mut().for_each(|mlp| (mlp.gated, mlp.bias) = (false, true));
    Config { learned_positions: true, norm: NormKind::Layer, ..config }
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Embedding => wanted.layer("wte"),
        Role::Positions => wanted.layer("wpe"),
        Role::MixerNorm => wanted.layer("ln_1"),
        Role::Qkv => wanted.layer("attn.c_attn").transposed(),
        Role::Output => wanted.layer("attn.c_proj").transposed(),
        Role::MlpNorm => wanted.layer("ln_2"),
        Role::Up => wanted.layer("mlp.c_fc").transposed(),
        Role::Down => wanted.layer("mlp.c_proj").transposed(),
        Role::FinalNorm => wanted.layer("ln_f"),
        _ => plain::in_safetensors(wanted),
    }
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Positions => wanted.layer("position_embd"),
        Role::Qkv => wanted.layer("attn_qkv"),
        _ => plain::in_gguf(wanted),
    }
}
