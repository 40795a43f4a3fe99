//! Mistral, which has a window, and Ministral 3, whose scores grow with the position. Either may lie inside a `mistral3`.

use serde_json::json;

use super::plain::{self, Defaults};
use super::{Family, rope};
use crate::description::{Config, Growth};
use crate::speech::TokenizerChoice;
use crate::{CallForm, Json, Metadata, Result, TokenizerClass};

const MISTRAL: Family = Family {
    model_types: &["mistral"],
    classes: &["MistralForCausalLM", "MistralModel"],
    from_json: mistral,
    tokenizer: TokenizerChoice::Always(TokenizerClass::Plain),
    ..plain::FAMILY
};

pub(super) const FORMS: &[Family] = &[
    MISTRAL,
    Family {
        model_types: &["ministral3"],
        classes: &["Ministral3ForCausalLM", "Ministral3Model"],
        from_json: ministral3,
        calls: Some(CallForm::MistralNamed),
        ..MISTRAL
    },
    Family {
        model_types: &["mistral3"],
        classes: &["Mistral3ForConditionalGeneration", "Mistral3Model"],
        from_json: mistral3,
        prefixes: plain::BESIDE_TOWERS,
        architectures: &["mistral3"],
        from_gguf,
        in_gguf: plain::paired_in_gguf,
        calls: Some(CallForm::MistralNamed),
        ..MISTRAL
    },
];

const DEFAULTS: Defaults =
    Defaults { intermediate: 14336, kv_heads: Some(8), context: 131_072, ..plain::USUAL };

fn mistral(json: &Json) -> Result<Config> {
    let mut config = plain::from_json(json, &DEFAULTS)?;
    let slide = plain::sliding(json, &config, |_| true)?;
    plain::add_windows(&mut config, json.size_or_if_absent("sliding_window", Some(4096))?, |block| {
        slide[block]
    });
    Ok(config)
}

fn ministral3(json: &Json) -> Result<Config> {
    const GROWTH: &str = "llama_4_scaling_beta";
    let defaults = Defaults {
        vocabulary: 131_072,
        blocks: 34,
        head_dim: Some(128),
        context: 262_144,
        epsilon: ("rms_norm_eps", 1e-5),
        ..DEFAULTS
    };
    let usual = json!({
        "type": "yarn", "rope_theta": 1e6, "factor": 16, rope::ORIGINAL: 16384, "mscale": 1, "mscale_all_dim": 1, GROWTH: 0.1,
    });
    let mut config = plain::without_rope(json, &defaults)?;
    let settings = rope::settings_or(json, usual)?;
    let period = settings.size(rope::ORIGINAL)?.unwrap_or(config.context);
    rope::add(json, &settings, &mut config, defaults.theta, None)?;
    add_growth(&mut config, settings.number(GROWTH)?, period);
    plain::add_windows(&mut config, json.size("sliding_window")?, |_| true);
    Ok(config)
}

fn mistral3(json: &Json) -> Result<Config> {
    match json.text("model_type")? {
        None | Some("mistral" | "mistral3") => mistral(json),
        Some("ministral3") => ministral3(json),
        Some(other) => Err(json.unsupported(format!(
            "its language model is a `{other:.60}`, and only `mistral` and `ministral3` are implemented"
        ))),
    }
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::from_gguf(metadata)?;
    let period = metadata.size("rope.scaling.original_context_length")?.unwrap_or(config.context);
    add_growth(&mut config, metadata.number("attention.temperature_scale")?, period);
    if let Some(all) = metadata.nonzero("rope.scaling.yarn_log_multiplier")? {
        rope::yarns(&mut config)
            .for_each(|it| it.gain = rope::yarn_gain(it.factor, 1.0) / rope::yarn_gain(it.factor, all));
    }
    plain::add_windows(&mut config, metadata.size("attention.sliding_window")?, |_| true);
    Ok(config)
}

fn add_growth(config: &mut Config, factor: Option<f64>, period: usize) {
    let growth =
        factor.filter(|&factor| factor != 0.0).map(|factor| Growth { factor: factor as f32, period });
    config.attentions_mut().for_each(|(_, attention)| attention.growth = growth);
}
