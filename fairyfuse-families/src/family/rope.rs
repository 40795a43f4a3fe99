//! RoPE's settings, which `transformers` has kept under several keys over the years, and GGUF under others.

use serde_json::{Value, json};

use super::plain::{FULL, SLIDING};
use crate::description::{Config, LongRope, MOST_CONTEXT, RopeConfig, RopeScaling, Yarn};
use crate::{Json, Metadata, Result};

const SHARE: &str = "partial_rotary_factor";
pub(super) const ORIGINAL: &str = "original_max_position_embeddings";
pub(super) const PARAMETERS: &str = "rope_parameters";
/// In GGUF, LLaMA 3's scaling and `proportional` come as this tensor.
const DIVISORS: &str = "rope_freqs.weight";

pub(super) fn settings(model: &Json) -> Result<Json> {
    settings_or(model, json!({}))
}

/// The same, with a family's `default` where the config has none.
pub(super) fn settings_or(model: &Json, default: Value) -> Result<Json> {
    let old = model.object("rope_scaling")?.filter(|old| !old.fields.is_empty());
    let default =
        || Json { path: model.path.clone(), fields: default.as_object().cloned().unwrap_or_default() };
    Ok(old.or(model.object(PARAMETERS)?).unwrap_or_else(default))
}

/// Gives every block the RoPE of the settings `rope`. A family that can turn a part of each head has a usual `share`.
pub(super) fn add(
    model: &Json,
    rope: &Json,
    config: &mut Config,
    theta: f64,
    share: Option<f64>,
) -> Result<()> {
    if let Some((key, _)) = rope.fields.iter().find(|(_, value)| value.is_object()) {
        let problem =
            format!("RoPE settings per layer type, such as `{key:.60}`, are not implemented for this family");
        return Err(model.unsupported(problem));
    }
    let (theta, context) = (model.number("rope_theta")?.unwrap_or(theta), config.context);
    for (_, attention) in config.attentions_mut() {
        attention.rope =
            Some(read(model, rope, Wanted { head_dim: attention.head_dim, theta, share, context })?);
    }
    stretch_context(config);
    Ok(())
}

/// The same where `rope` has settings for the blocks that `slide` and for the others, each with its usual theta.
pub(super) fn add_by_type(
    model: &Json,
    rope: &Json,
    config: &mut Config,
    slide: &[bool],
    thetas: [f64; 2],
) -> Result<()> {
    if let Some(key) = rope.fields.keys().find(|key| ![FULL, SLIDING].contains(&key.as_str())) {
        return Err(model.invalid(format!("RoPE's `{key:.60}` must lie under `{FULL}` or `{SLIDING}`")));
    }
    let context = config.context;
    for (block, attention) in config.attentions_mut() {
        let (kind, theta) = if slide[block] { (SLIDING, thetas[0]) } else { (FULL, thetas[1]) };
        let wanted = Wanted { head_dim: attention.head_dim, theta, share: None, context };
        attention.rope = Some(read(model, &rope.object(kind)?.unwrap_or_default(), wanted)?);
    }
    stretch_context(config);
    Ok(())
}

/// A config with YaRN often states only the original context.
fn stretch_context(config: &mut Config) {
    let reach = config.attentions().filter_map(|attention| match attention.rope.as_ref()?.scaling {
        Some(RopeScaling::Yarn(yarn)) => {
            Some(((yarn.original_context as f64 * yarn.factor) as usize).min(MOST_CONTEXT))
        }
        _ => None,
    });
    config.context = reach.fold(config.context, usize::max);
}

struct Wanted {
    head_dim: usize,
    theta: f64,
    share: Option<f64>,
    context: usize,
}

fn read(
    model: &Json,
    rope: &Json,
    Wanted { head_dim, theta, share: usual_share, context }: Wanted,
) -> Result<RopeConfig> {
    let kind = rope.text("rope_type")?.or(rope.text("type")?).unwrap_or("default");
    let is_proportional = kind == "proportional";
    for json in [model, rope] {
        json.refuse_unless(&[("rope_interleaved", json!(false))])?;
        if usual_share.is_none() && !is_proportional {
            json.refuse_unless(&[(SHARE, json!(1))])?;
        }
    }
    let share = rope.number(SHARE)?.or(model.number(SHARE)?).or(usual_share).unwrap_or(1.0);
    let part = (head_dim as f64 * share) as usize;
    let lacks = |key: &str| model.invalid(format!("the RoPE scaling lacks `{key}`"));
    let required = |key: &str| rope.number(key)?.ok_or_else(|| lacks(key));
    let divisors = |key: &str| rope.numbers(key)?.ok_or_else(|| lacks(key));
    let original_context = model.size(ORIGINAL)?.or(rope.size(ORIGINAL)?).unwrap_or(context);
    let factor = rope.number("factor")?.unwrap_or(context as f64 / original_context as f64);
    let scaling = match kind {
        "default" => None,
        "linear" => Some(RopeScaling::Linear { factor: required("factor")? }),
        "llama3" => Some(RopeScaling::Llama3 {
            factor: required("factor")?,
            low: required("low_freq_factor")?,
            high: required("high_freq_factor")?,
            original_context: required(ORIGINAL)? as usize,
        }),
        "yarn" => Some(RopeScaling::Yarn(yarn(rope, factor, original_context)?)),
        "proportional" => {
            Some(RopeScaling::Proportional { pairs: part / 2, factor: rope.number("factor")?.unwrap_or(1.0) })
        }
        "longrope" => Some(RopeScaling::Long(LongRope {
            short: divisors("short_factor")?,
            long: divisors("long_factor")?,
            original_context,
            gain: rope
                .number("attention_factor")?
                .unwrap_or((1.0 + factor.max(1.0).ln() / (original_context as f64).ln()).sqrt()),
        })),
        other => {
            return Err(model.unsupported(format!(
                "the RoPE scaling is `{other:.60}`, and only `linear`, `llama3`, `yarn`, `longrope` and `proportional` are implemented"
            )));
        }
    };
    let turned = if is_proportional { head_dim } else { part };
    Ok(RopeConfig { turned, theta: rope.number("rope_theta")?.unwrap_or(theta), scaling })
}

/// What YaRN multiplies Q and K by, where `mscale` has this `weight`.
pub(super) fn yarn_gain(factor: f64, weight: f64) -> f64 {
    1.0 + 0.1 * weight * factor.max(1.0).ln()
}

fn yarn(rope: &Json, factor: f64, original_context: usize) -> Result<Yarn> {
    let nonzero = |key: &str| rope.number(key).map(|value| value.filter(|&value| value != 0.0));
    let implied_gain = match (nonzero("mscale")?, nonzero("mscale_all_dim")?) {
        (Some(rotated), Some(all)) => yarn_gain(factor, rotated) / yarn_gain(factor, all),
        _ => yarn_gain(factor, 1.0),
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

/// Gives every block the file's RoPE. It turns all of each head, unless the family's `may_be_partial`.
pub(super) fn add_from_gguf(
    metadata: &Metadata<'_>,
    config: &mut Config,
    may_be_partial: bool,
) -> Result<()> {
    const TURNED: &str = "rope.dimension_count";
    let head_dim = config.attentions().next().map_or(0, |attention| attention.head_dim);
    if !may_be_partial {
        metadata.expect(TURNED, head_dim as f64)?;
    }
    let turned = metadata.size(TURNED)?.unwrap_or(head_dim);
    let mut scaling = scaling_from_gguf(metadata, config.context)?;
    if let Some(divisors) = metadata.vector(DIVISORS, turned / 2)? {
        let linear = match scaling {
            None => 1.0,
            Some(RopeScaling::Linear { factor }) => factor,
            Some(_) => {
                return Err(metadata.unsupported(format!("YaRN together with {DIVISORS} is not implemented")));
            }
        };
        scaling = Some(RopeScaling::Divisors(divisors.into_iter().map(|divisor| divisor * linear).collect()));
    }
    let rope = RopeConfig { turned, theta: metadata.nonzero("rope.freq_base")?.unwrap_or(10_000.0), scaling };
    config.attentions_mut().for_each(|(_, attention)| attention.rope = Some(rope.clone()));
    stretch_context(config);
    Ok(())
}

/// Gives the blocks that have a window a RoPE of their own, without scaling.
pub(super) fn add_local_from_gguf(metadata: &Metadata<'_>, config: &mut Config) -> Result<()> {
    let theta = metadata.nonzero("rope.freq_base_swa")?.unwrap_or(10_000.0);
    for (_, attention) in config.attentions_mut().filter(|(_, attention)| attention.window.is_some()) {
        metadata.expect("rope.dimension_count_swa", attention.head_dim as f64)?;
        attention.rope = Some(RopeConfig { turned: attention.head_dim, theta, scaling: None });
    }
    Ok(())
}

/// The YaRN of each block that has it.
pub(super) fn yarns(config: &mut Config) -> impl Iterator<Item = &mut Yarn> {
    config.attentions_mut().filter_map(|(_, attention)| match &mut attention.rope.as_mut()?.scaling {
        Some(RopeScaling::Yarn(yarn)) => Some(yarn),
        _ => None,
    })
}

fn scaling_from_gguf(metadata: &Metadata<'_>, context: usize) -> Result<Option<RopeScaling>> {
    let nonzero = |name: &str| metadata.nonzero(&format!("rope.scaling.{name}"));
    let factor = nonzero("factor")?.or(metadata.nonzero("rope.scale_linear")?);
    let kind = metadata.text("rope.scaling.type").or(factor.map(|_| "linear".into()));
    let factor = factor.unwrap_or(1.0);
    let original_context = metadata.size("rope.scaling.original_context_length")?.unwrap_or(context);
    Ok(Some(match kind.as_deref() {
        None | Some("none" | "longrope") => {
            let Some(turned) = metadata.shape("rope_factors_long.weight").and_then(<[usize]>::first) else {
                return Ok(None);
            };
            let divisors = |name: &str| {
                metadata
                    .vector(&format!("rope_factors_{name}.weight"), *turned)
                    .map(Option::unwrap_or_default)
            };
            let gain = nonzero("attn_factor")?.unwrap_or(1.0);
            RopeScaling::Long(LongRope {
                short: divisors("short")?,
                long: divisors("long")?,
                original_context,
                gain,
            })
        }
        Some("linear") => RopeScaling::Linear { factor },
        Some("yarn") => RopeScaling::Yarn(Yarn {
            factor,
            original_context,
            fast_turns: nonzero("yarn_beta_fast")?.unwrap_or(32.0),
            slow_turns: nonzero("yarn_beta_slow")?.unwrap_or(1.0),
            whole_pairs: metadata.number("rope.scaling.yarn_truncate")? != Some(0.0),
            gain: nonzero("yarn_attn_factor")?
                .and_then(|stated| stated_gain(metadata, stated))
                .unwrap_or(yarn_gain(factor, 1.0)),
        }),
        Some(other) => {
            let problem = format!(
                "the RoPE scaling is `{other:.60}`, and only `linear`, `yarn` and `longrope` are implemented"
            );
            return Err(metadata.unsupported(problem));
        }
    }))
}

/// One key holds either `attention_factor`, which is the whole gain, or `attn_factor`, which `transformers` ignores.
/// YaRN's gain is never below one.
fn stated_gain(metadata: &Metadata<'_>, stated: f64) -> Option<f64> {
    let is_gain = stated >= 1.0;
    let outcome = if is_gain {
        "is taken as YaRN's whole `attention_factor`"
    } else {
        "is not used, as in transformers"
    };
    metadata.notice(format!("`yarn_attn_factor` of {stated:.4} {outcome}"));
    is_gain.then_some(stated)
}
