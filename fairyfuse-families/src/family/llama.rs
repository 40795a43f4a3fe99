//! LLaMA 2 and 3, and the many models that take their form.

use super::{Family, plain};
use crate::description::Config;
use crate::{Json, Metadata, Result};

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["llama"],
    classes: &["LlamaForCausalLM", "LLaMAForCausalLM", "LlamaModel"],
    from_json,
    architectures: &["llama"],
    from_gguf,
    in_gguf: plain::paired_in_gguf,
    ..plain::FAMILY
}];

fn from_json(json: &Json) -> Result<Config> {
    let mut config = plain::from_json(json, &plain::USUAL)?;
    plain::add_biases(json, &mut config)?;
    Ok(config)
}

/// In GGUF, Mistral's earlier models have this architecture too.
fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::from_gguf(metadata)?;
    if let Some(window) = metadata.size("attention.sliding_window")? {
        plain::add_windows(&mut config, Some(window), |_| true);
        config.family = "mistral".into();
    }
    Ok(config)
}
