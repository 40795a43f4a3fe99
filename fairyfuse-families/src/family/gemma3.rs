//! Gemma 3: five blocks in six have a window and a RoPE of their own, and each half of a block lies between two norms.
//! EmbeddingGemma is the same, with attention in both directions.

use serde_json::Value;

use super::plain::{self, Defaults, FULL};
use super::{Family, Wanted, pooling, rope};
use crate::description::{Activation, Config, Outcome, Pooling, PoolingConfig, Role};
use crate::speech::TokenizerChoice;
use crate::{Json, Mapping, Metadata, Placement, Result, TokenizerClass};

const GEMMA3: Family = Family {
    model_types: &["gemma3", "gemma3_text"],
    classes: &["Gemma3ForCausalLM", "Gemma3ForConditionalGeneration", "Gemma3Model", "Gemma3TextModel"],
    from_json,
    prefixes: plain::BESIDE_TOWERS,
    in_safetensors,
    architectures: &["gemma3"],
    from_gguf,
    tokenizer: TokenizerChoice::StatedOr(TokenizerClass::Gemma),
    ..plain::FAMILY
};

pub(super) const FORMS: &[Family] = &[
    GEMMA3,
    Family {
        model_types: &[],
        classes: &[],
        architectures: &["gemma-embedding"],
        from_gguf: encoder_from_gguf,
        ..GEMMA3
    },
];

pub(super) const DEFAULTS: Defaults = Defaults {
    vocabulary: 262_208,
    hidden: 2304,
    intermediate: 9216,
    blocks: 26,
    heads: 8,
    kv_heads: Some(4),
    head_dim: Some(256),
    context: 131_072,
    activation: ("hidden_activation", Activation::GeluTanh),
    tied: true,
    ..plain::USUAL
};
/// The last of every so many blocks has no window.
pub(super) const PERIOD: usize = 6;
/// The blocks of the 27B model. GGUF does not record that its scale differs.
const BLOCKS_OF_27B: usize = 62;

fn from_json(json: &Json) -> Result<Config> {
    json.refuse_unless(&[("attn_logit_softcapping", Value::Null)])?;
    let mut config = plain::without_rope(json, &DEFAULTS)?;
    plain::add_attention_bias(json, &mut config, false)?;
    let period = json.size("sliding_window_pattern")?.unwrap_or(PERIOD);
    let slide = plain::sliding(json, &config, |block| !(block + 1).is_multiple_of(period))?;
    plain::add_windows(&mut config, json.size_or_if_absent("sliding_window", Some(4096))?, |block| {
        slide[block]
    });

    // Older configs have the scaling of the blocks without a window, and both thetas, on their own.
    let mut settings = json.object(rope::PARAMETERS)?.unwrap_or_default();
    if let Some(scaling) = json.object("rope_scaling")? {
        let mut full = settings.object(FULL)?.unwrap_or_default().fields;
        full.extend(scaling.fields);
        settings.fields.insert(FULL.into(), full.into());
    }
    let thetas =
        [json.number("rope_local_base_freq")?.unwrap_or(1e4), json.number("rope_theta")?.unwrap_or(1e6)];
    rope::add_by_type(json, &settings, &mut config, &slide, thetas)?;
    let scale = json.number("query_pre_attn_scalar")?.unwrap_or(256.0).sqrt().recip();
    let config = in_its_form(config, Some(scale), json.number("final_logit_softcapping")?);
    Ok(match json.flag("use_bidirectional_attention")? {
        Some(true) => as_encoder(config, PoolingConfig::plain(Pooling::Mean, Outcome::Vector)),
        _ => config,
    })
}

fn encoder_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    metadata.expect("attention.causal", 0.0)?;
    let pooling =
        pooling::from_gguf(metadata)?.unwrap_or(PoolingConfig::plain(Pooling::Mean, Outcome::UnitVector));
    if pooling.dense.is_empty() {
        metadata.notice("warning: the file lacks EmbeddingGemma's dense layers, so its vectors differ from the checkpoint's");
    }
    Ok(as_encoder(Config { family: "gemma3_text".into(), ..from_gguf(metadata)? }, pooling))
}

/// Half of a window lies on each side of a token.
fn as_encoder(mut config: Config, pooling: PoolingConfig) -> Config {
    for (_, attention) in config.attentions_mut() {
        (attention.both_ways, attention.window) = (true, attention.window.map(|window| window / 2 + 1));
    }
    config.pooled(pooling)
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::gguf_without_rope(metadata, Activation::GeluTanh)?;
    rope::add_from_gguf(metadata, &mut config, false)?;
    add_windows_from_gguf(metadata, &mut config)?;
    rope::add_local_from_gguf(metadata, &mut config)?;
    let share = (config.hidden / metadata.required("attention.head_count")?) as f64;
    let scale = metadata
        .nonzero("attention.scale")?
        .or((config.blocks.len() == BLOCKS_OF_27B).then(|| share.sqrt().recip()));
    Ok(in_its_form(config, scale, metadata.nonzero("final_logit_softcapping")?))
}

pub(super) fn add_windows_from_gguf(metadata: &Metadata<'_>, config: &mut Config) -> Result<()> {
    let slide = metadata.windowed(config.blocks.len(), PERIOD)?;
    plain::add_windows(config, metadata.size("attention.sliding_window")?, |block| slide[block]);
    Ok(())
}

/// Adds what Gemma 4 has too.
pub(super) fn in_its_form(mut config: Config, scale: Option<f64>, logit_cap: Option<f64>) -> Config {
    config
        .attentions_mut()
        .for_each(|(_, it)| (it.qk_norms, it.scale) = (true, scale.map(|scale| scale as f32)));
    config.blocks.iter_mut().for_each(|block| block.output_norms = true);
    Config {
        embedding_factor: (config.hidden as f32).sqrt(),
        logit_cap: logit_cap.map(|cap| cap as f32),
        ..config
    }
}

/// The weights of norms are stored less one. In GGUF they are whole.
fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    use Role::{FinalNorm, KNorm, MixerNorm, MixerOutputNorm, MlpNorm, MlpOutputNorm, QNorm};
    let is_norm = matches!(
        wanted.role,
        MixerNorm | QNorm | KNorm | MixerOutputNorm | MlpNorm | MlpOutputNorm | FinalNorm
    );
    names(wanted).mapped(if is_norm { Mapping::PlusOne } else { Mapping::Same })
}

pub(super) fn names(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::MixerOutputNorm => wanted.layer("post_attention_layernorm"),
        Role::MlpNorm => wanted.layer("pre_feedforward_layernorm"),
        Role::MlpOutputNorm => wanted.layer("post_feedforward_layernorm"),
        _ => plain::in_safetensors(wanted),
    }
}
