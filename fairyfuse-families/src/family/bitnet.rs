//! BitNet b1.58, which has a norm before each projection that writes to the stream.

use super::plain::{self, Defaults};
use super::{Family, Wanted, rope};
use crate::description::{Activation, Config, Role};
use crate::{Json, Metadata, Placement, Result};

/// The vocabulary of the first reproductions of BitNet b1.58, whose gate is SiLU.
const EARLY_VOCABULARY: usize = 32002;

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["bitnet"],
    classes: &["BitNetForCausalLM", "BitNetModel"],
    from_json,
    in_safetensors,
    architectures: &["bitnet", "bitnet-b1.58"],
    from_gguf,
    in_gguf,
    splitting: "llama-bpe",
    ..plain::FAMILY
}];

const DEFAULTS: Defaults = Defaults {
    vocabulary: 128_256,
    hidden: 2560,
    intermediate: 6912,
    blocks: 30,
    heads: 20,
    kv_heads: Some(5),
    theta: 500_000.0,
    epsilon: ("rms_norm_eps", 1e-5),
    activation: ("hidden_act", Activation::ReluSquared),
    ..plain::USUAL
};

fn from_json(json: &Json) -> Result<Config> {
    let mut config = plain::from_json(json, &DEFAULTS)?;
    plain::add_attention_bias(json, &mut config, false)?;
    Ok(with_sub_norms(config))
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::gguf_without_rope(metadata, Activation::ReluSquared)?;
    rope::add_from_gguf(metadata, &mut config, false)?;
    // llama.cpp has one architecture for two kinds of BitNet, and its files do not say which they are.
    if metadata.architecture == "bitnet" && metadata.text("hidden_activation").is_none() {
        let (activation, name) = match config.vocabulary {
            EARLY_VOCABULARY => (Activation::Silu, "SiLU, as in the early models with this vocabulary"),
            _ => (Activation::ReluSquared, "ReLU squared, as in BitNet b1.58 2B-4T"),
        };
        metadata.notice(format!("the file does not name its gate's activation, which is taken to be {name}"));
        config.mlps_mut().for_each(|mlp| mlp.activation = activation);
    }
    Ok(with_sub_norms(config))
}

fn with_sub_norms(mut config: Config) -> Config {
    config.attentions_mut().for_each(|(_, attention)| attention.sub_norm = true);
    config.mlps_mut().for_each(|mlp| mlp.sub_norm = true);
    config
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::AttentionSubNorm => wanted.layer("self_attn.attn_sub_norm"),
        Role::MlpSubNorm => wanted.layer("mlp.ffn_sub_norm"),
        _ => plain::in_safetensors(wanted),
    }
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::AttentionSubNorm => wanted.layer("attn_sub_norm"),
        Role::MlpSubNorm => wanted.layer("ffn_sub_norm"),
        _ => plain::in_gguf(wanted),
    }
}
