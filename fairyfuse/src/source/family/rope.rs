//! RoPE's settings, which `transformers` has kept under several keys over the years.

use serde_json::json;

use crate::error::Result;
use crate::format::{Positions, RopeScaling};
use crate::text::Json;

pub(super) fn read(config: &Json) -> Result<Positions> {
    let old = config.object("rope_scaling")?.filter(|old| !old.fields.is_empty());
    let rope = old.or(config.object("rope_parameters")?).unwrap_or_default();
    for json in [config, &rope] {
        json.refuse_unless(&[("partial_rotary_factor", json!(1)), ("rope_interleaved", json!(false))])?;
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
        Some(other) => {
            return Err(config.unsupported(format!(
                "the RoPE scaling is `{other}`, and only `linear` and `llama3` are implemented"
            )));
        }
    };
    Ok(Positions::Rotary {
        theta: rope.number("rope_theta")?.or(config.number("rope_theta")?).unwrap_or(10_000.0),
        scaling,
    })
}
