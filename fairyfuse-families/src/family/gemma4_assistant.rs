//! The small models that draft for Gemma 4. Their blocks are Gemma 4's, and read the large model's keys and values.

use super::gemma4::{self, DEFAULTS, GEMMA4};
use super::{Family, Wanted, plain};
use crate::description::*;
use crate::{Json, Metadata, Placement, Result};

const ASSISTANT: Family = Family {
    model_types: &["gemma4_assistant"],
    classes: &["Gemma4AssistantForCausalLM"],
    from_json: |json| from_json(json, 512),
    in_safetensors,
    left_out: &[("masked_embedding.", "the assistant's own way to score a part of the vocabulary")],
    architectures: &["gemma4-assistant"],
    from_gguf,
    in_gguf,
    ..GEMMA4
};

pub(super) const FORMS: &[Family] = &[
    ASSISTANT,
    Family {
        model_types: &["gemma4_unified_assistant"],
        classes: &["Gemma4UnifiedAssistantForCausalLM"],
        from_json: |json| from_json(json, 1024),
        architectures: &[],
        ..ASSISTANT
    },
];

fn from_json(json: &Json, usual_window: usize) -> Result<Config> {
    let width = json.size("backbone_hidden_size")?;
    let width = width.ok_or_else(|| json.invalid("an assistant needs `backbone_hidden_size`"))?;
    Ok(assisting(gemma4::dense(json, &DEFAULTS, usual_window)?, width))
}

/// The file counts all its blocks among those that draft.
fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let blocks = metadata.required("block_count")?;
    metadata.expect("nextn_predict_layers", blocks as f64)?;
    let config =
        gemma4::from_plain_gguf(metadata, plain::gguf_of_blocks(metadata, Activation::GeluTanh, blocks)?)?;
    Ok(assisting(config, metadata.required("embedding_length_out")?))
}

fn assisting(mut config: Config, width: usize) -> Config {
    config.attentions_mut().for_each(|(_, attention)| attention.keys = Keys::Lent);
    Config { assists: Some(width), logit_cap: None, ..config }
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::DraftInput => wanted.layer("pre_projection"),
        Role::DraftOutput => wanted.layer("post_projection"),
        _ => gemma4::in_safetensors(wanted),
    }
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::DraftInput => wanted.layer("nextn.pre_projection"),
        Role::DraftOutput => wanted.layer("nextn.post_projection"),
        _ => gemma4::in_gguf(wanted),
    }
}
