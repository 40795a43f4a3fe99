//! gpt-oss: experts with biases and a clamped activation, sinks, and a window in every other block.

use serde_json::json;

use super::plain::{self, Defaults};
use super::{Family, Wanted, rope};
use crate::description::*;
use crate::{CallForm, Json, Metadata, Placement, Result};

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["gpt_oss"],
    classes: &["GptOssForCausalLM", "GptOssModel"],
    from_json,
    in_safetensors,
    architectures: &["gpt-oss"],
    from_gguf,
    in_gguf,
    calls: Some(CallForm::Harmony),
    ..plain::FAMILY
}];

const DEFAULTS: Defaults = Defaults {
    vocabulary: 201_088,
    hidden: 2880,
    intermediate: 2880,
    blocks: 36,
    heads: 64,
    kv_heads: Some(8),
    head_dim: Some(64),
    context: 131_072,
    theta: 150_000.0,
    epsilon: ("rms_norm_eps", 1e-5),
    ..plain::USUAL
};
const SLOPE: f64 = 1.702;
const LIMIT: f64 = 7.0;
/// YaRN's factor and original context in the published models.
const STRETCH: (f64, usize) = (32.0, 4096);

fn from_json(json: &Json) -> Result<Config> {
    let mut config = plain::without_rope(json, &DEFAULTS)?;
    let usual =
        json!({"rope_type": "yarn", "factor": STRETCH.0, rope::ORIGINAL: STRETCH.1, "truncate": false});
    rope::add(json, &rope::settings_or(json, usual)?, &mut config, DEFAULTS.theta, None)?;
    plain::add_attention_bias(json, &mut config, true)?;
    let slide = plain::sliding(json, &config, |block| block % 2 == 0)?;
    plain::add_windows(&mut config, json.size_or_if_absent("sliding_window", Some(128))?, |block| {
        slide[block]
    });
    let experts = ExpertsConfig {
        count: json.size("num_local_experts")?.or(json.size("num_experts")?).unwrap_or(128),
        per_token: json.size("num_experts_per_tok")?.unwrap_or(4),
        expert: config.blocks[0].mlp(),
        router: RouterConfig::USUAL,
        shared: None,
    };
    let [slope, limit] =
        [json.number("swiglu_alpha")?.unwrap_or(SLOPE), json.number("swiglu_limit")?.unwrap_or(LIMIT)];
    Ok(in_its_form(config, experts, slope, limit))
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::from_gguf(metadata)?;
    // The first files of the published models do not say that their YaRN is not truncated.
    if metadata.number("rope.scaling.yarn_truncate")?.is_none() {
        rope::yarns(&mut config)
            .for_each(|yarn| yarn.whole_pairs = (yarn.factor, yarn.original_context) != STRETCH);
    }
    let slide = metadata.windowed(config.blocks.len(), 2)?;
    plain::add_windows(&mut config, metadata.size("attention.sliding_window")?, |block| slide[block]);
    let experts = plain::experts_from_gguf(metadata, config.blocks[0].mlp())?;
    Ok(in_its_form(config, experts, SLOPE, LIMIT))
}

fn in_its_form(mut config: Config, mut experts: ExpertsConfig, slope: f64, limit: f64) -> Config {
    experts.expert.activation = Activation::Clamped { slope: slope as f32, limit: limit as f32 };
    (experts.expert.bias, experts.router.bias) = (true, true);
    config.give_experts(experts, |_| true);
    config.attentions_mut().for_each(|(_, attention)| attention.sinks = true);
    config
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Sinks => wanted.tensor("self_attn.sinks"),
        Role::Router => wanted.layer("mlp.router"),
        Role::ExpertGate | Role::ExpertUp | Role::ExpertDown => expert_in_safetensors(wanted),
        _ => plain::in_safetensors(wanted),
    }
}

/// The rows of gate and up take turns. Matrices are MXFP4, or else floats and transposed.
fn expert_in_safetensors(wanted: &Wanted<'_>) -> Placement {
    let is_down = wanted.role == Role::ExpertDown;
    let stem = if is_down { "mlp.experts.down_proj" } else { "mlp.experts.gate_up_proj" };
    let stacked = |ending: &str| {
        let whole = wanted.tensor(&format!("{stem}{ending}"));
        wanted.in_stack(if is_down { whole } else { whole.interleaved(1, wanted.is_up()) })
    };
    if wanted.spec.is_bias {
        return stacked("_bias");
    }
    let codes = |ending: &str| {
        stacked(&format!("{ending}_blocks")).with_exponents(wanted.name(&format!("{stem}{ending}_scales")))
    };
    // Some versions of `transformers` save the ending twice.
    stacked("").transposed().or(codes("")).or(codes("_blocks"))
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Sinks => wanted.layer("attn_sinks"),
        Role::MlpNorm => wanted.layer("post_attention_norm"),
        _ => plain::in_gguf(wanted),
    }
}
