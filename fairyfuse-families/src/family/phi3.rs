//! Phi-3 and Phi-4: Q, K and V are one tensor, and so are gate and up. RoPE may be LongRoPE, and turn a part of each head.

use super::plain::{self, Defaults};
use super::{Family, Wanted, rope};
use crate::description::{Activation, Config, Role};
use crate::speech::TokenizerChoice;
use crate::{CallForm, Json, Metadata, Placement, Result, TokenizerClass};

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["phi3"],
    classes: &["Phi3ForCausalLM", "Phi3Model"],
    from_json,
    in_safetensors,
    architectures: &["phi3"],
    from_gguf,
    in_gguf,
    strips_after_special: true,
    tokenizer: TokenizerChoice::Always(TokenizerClass::Plain),
    calls: Some(CallForm::List),
    ..plain::FAMILY
}];

const DEFAULTS: Defaults = Defaults {
    vocabulary: 32064,
    hidden: 3072,
    intermediate: 8192,
    context: 4096,
    epsilon: ("rms_norm_eps", 1e-5),
    ..plain::USUAL
};

fn from_json(json: &Json) -> Result<Config> {
    let mut config = plain::without_rope(json, &DEFAULTS)?;
    let mut settings = rope::settings(json)?;
    // LongRoPE's earlier names.
    if matches!(settings.text("rope_type")?.or(settings.text("type")?), Some("su" | "yarn")) {
        settings.fields.insert("rope_type".into(), "longrope".into());
    }
    // As in `transformers`, the model's own key counts, even where it has only its default.
    settings.fields.insert(rope::ORIGINAL.into(), DEFAULTS.context.into());
    rope::add(json, &settings, &mut config, DEFAULTS.theta, Some(1.0))?;
    plain::add_windows(&mut config, json.size("sliding_window")?, |_| true);
    Ok(config)
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::gguf_without_rope(metadata, Activation::Silu)?;
    rope::add_from_gguf(metadata, &mut config, true)?;
    plain::add_windows(&mut config, metadata.size("attention.sliding_window")?, |_| true);
    Ok(config)
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Q | Role::K | Role::V => wanted.in_qkv(wanted.layer("self_attn.qkv_proj"), 1),
        Role::Gate | Role::Up => wanted.layer("mlp.gate_up_proj").half(wanted.is_up()),
        _ => plain::in_safetensors(wanted),
    }
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Gate | Role::Up => wanted.layer("ffn_up").half(wanted.is_up()),
        _ => plain::in_gguf(wanted),
    }
}
