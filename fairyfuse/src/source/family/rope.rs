//! RoPE's settings, which `transformers` has kept under several keys over the years.

use serde_json::json;

use crate::error::{Error, Result};
use crate::format::{Config, Positions, RopeScaling, Yarn};
use crate::text::Json;

const SHARE: &str = "partial_rotary_factor";

fn settings(config: &Json) -> Result<Json> {
    let old = config.object("rope_scaling")?.filter(|old| !old.fields.is_empty());
    Ok(old.or(config.object("rope_parameters")?).unwrap_or_default())
}

/// The share of each head that turns, if the config gives it.
pub(super) fn share(config: &Json) -> Result<Option<f64>> {
    Ok(settings(config)?.number(SHARE)?.or(config.number(SHARE)?))
}

/// For the model `plain`, which has a `rotary_dim` if its family can turn a part of each head.
pub(super) fn read(config: &Json, default_theta: f64, plain: &Config) -> Result<Positions> {
    let rope = settings(config)?;
    let context = plain.context;
    for json in [config, &rope] {
        json.refuse_unless(&[("rope_interleaved", json!(false))])?;
        if plain.rotary_dim.is_none() {
            json.refuse_unless(&[(SHARE, json!(1))])?;
        }
    }
    if let Some((key, _)) = rope.fields.iter().find(|(_, value)| value.is_object()) {
        return Err(
            config.unsupported(format!("RoPE settings per layer type, such as `{key}`, are not implemented"))
        );
    }
    let required = |key: &str| {
        rope.number(key)?.ok_or_else(|| config.invalid(format!("the RoPE scaling lacks `{key}`")))
    };
    let scaling = match rope.text("rope_type")?.or(rope.text("type")?) {
        None | Some("default") => None,
        Some("linear") => Some(RopeScaling::Linear { factor: required("factor")? }),
        Some("llama3") => Some(RopeScaling::Llama3 {
            factor: required("factor")?,
            low: required("low_freq_factor")?,
            high: required("high_freq_factor")?,
            original_context: required("original_max_position_embeddings")? as usize,
        }),
        Some("yarn") => Some(RopeScaling::Yarn(yarn(config, &rope, context)?)),
        Some(other) => {
            return Err(config.unsupported(format!(
                "the RoPE scaling is `{other}`, and only `linear`, `llama3` and `yarn` are implemented"
            )));
        }
    };
    Ok(Positions::Rotary {
        theta: rope.number("rope_theta")?.or(config.number("rope_theta")?).unwrap_or(default_theta),
        scaling,
    })
}

fn yarn(config: &Json, rope: &Json, context: usize) -> Result<Yarn> {
    const ORIGINAL: &str = "original_max_position_embeddings";
    let nonzero = |key: &str| Ok::<_, Error>(rope.number(key)?.filter(|&value| value != 0.0));
    let original_context = config.size(ORIGINAL)?.or(rope.size(ORIGINAL)?).unwrap_or(context);
    let factor = rope.number("factor")?.unwrap_or(context as f64 / original_context as f64);
    let gain = |weight: f64| 1.0 + 0.1 * weight * factor.max(1.0).ln();
    let implied_gain = match (nonzero("mscale")?, nonzero("mscale_all_dim")?) {
        (Some(rotated), Some(all)) => gain(rotated) / gain(all),
        _ => gain(1.0),
    };
    Ok(Yarn {
        factor,
        original_context,
        fast_turns: nonzero("beta_fast")?.unwrap_or(32.0),
        slow_turns: nonzero("beta_slow")?.unwrap_or(1.0),
        whole_pairs: rope.flag("truncate")?.unwrap_or(true),
        gain: rope.number("attention_factor")?.unwrap_or(implied_gain),
    })
}
