//! SmolLM3: LLaMA, but some blocks have no RoPE.

use super::Family;
use super::plain::{self, Defaults};
use crate::description::Config;
use crate::{CallForm, Json, Metadata, Result};

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["smollm3"],
    classes: &["SmolLM3ForCausalLM", "SmolLM3Model"],
    from_json,
    architectures: &["smollm3"],
    from_gguf,
    in_gguf: plain::paired_in_gguf,
    calls: Some(CallForm::TaggedJson),
    ..plain::FAMILY
}];

const DEFAULTS: Defaults = Defaults {
    vocabulary: 128_256,
    hidden: 2048,
    blocks: 36,
    heads: 16,
    kv_heads: Some(4),
    context: 32768,
    theta: 2e6,
    tied: true,
    ..plain::USUAL
};
/// Unless a model says otherwise, the last of every so many blocks has no RoPE.
const INTERVAL: usize = 4;

fn from_json(json: &Json) -> Result<Config> {
    let mut config = plain::from_json(json, &DEFAULTS)?;
    plain::add_biases(json, &mut config)?;
    // Despite its name, it has a one for each block that has RoPE.
    let listed = json.ids("no_rope_layers")?;
    if listed.as_ref().is_some_and(|flags| flags.len() < config.blocks.len()) {
        return Err(json.invalid(format!(
            "`no_rope_layers` must have a flag for each of {} layers",
            config.blocks.len()
        )));
    }
    let interval = json.size("no_rope_layer_interval")?.unwrap_or(INTERVAL);
    let lacks_rope =
        |block: usize| listed.as_ref().map_or((block + 1).is_multiple_of(interval), |it| it[block] == 0);
    remove_rope(&mut config, lacks_rope);
    let may_slide = json.flag("use_sliding_window")? == Some(true);
    let slide = plain::sliding(json, &config, |block| may_slide && lacks_rope(block))?;
    plain::add_windows(&mut config, json.size("sliding_window")?, |block| slide[block]);
    Ok(config)
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::from_gguf(metadata)?;
    let listed = metadata.sizes("attention.rope_pattern", config.blocks.len())?;
    remove_rope(&mut config, |block| {
        listed.as_ref().map_or((block + 1).is_multiple_of(INTERVAL), |it| it[block] == 0)
    });
    Ok(config)
}

fn remove_rope(config: &mut Config, lacks_rope: impl Fn(usize) -> bool) {
    config
        .attentions_mut()
        .filter(|&(block, _)| lacks_rope(block))
        .for_each(|(_, attention)| attention.rope = None);
}
