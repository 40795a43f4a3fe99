//! Qwen2, which has biases, and Qwen3, which normalises Q and K and may have experts.

use super::plain::{self, Defaults};
use super::{Family, Wanted};
use crate::description::*;
use crate::speech::TokenizerChoice;
use crate::{CallForm, Json, Metadata, Placement, Result, TokenizerClass};

pub(super) const QWEN3: Family = Family {
    model_types: &["qwen3"],
    classes: &["Qwen3ForCausalLM", "Qwen3Model"],
    from_json: qwen3,
    in_safetensors,
    left_out: &[("visual.", plain::VISION), ("mtp.", super::UNUSED_DRAFTING)],
    architectures: &["qwen3"],
    from_gguf: qwen3_from_gguf,
    tokenizer: TokenizerChoice::StatedOr(TokenizerClass::Qwen2),
    calls: Some(CallForm::TaggedJson),
    ..plain::FAMILY
};

pub(super) const FORMS: &[Family] = &[
    Family {
        model_types: &["qwen2"],
        classes: &["Qwen2ForCausalLM", "Qwen2Model"],
        from_json: qwen2,
        architectures: &["qwen2"],
        from_gguf: plain::from_gguf,
        tokenizer: TokenizerChoice::Always(TokenizerClass::Qwen2),
        ..QWEN3
    },
    QWEN3,
    Family {
        model_types: &["qwen3_moe"],
        classes: &["Qwen3MoeForCausalLM", "Qwen3MoeModel"],
        from_json: qwen3_moe,
        architectures: &["qwen3moe"],
        from_gguf: qwen3_moe_from_gguf,
        ..QWEN3
    },
];

pub(super) const DEFAULTS: Defaults =
    Defaults { vocabulary: 151_936, intermediate: 22016, kv_heads: Some(32), context: 32768, ..plain::USUAL };

fn qwen2(json: &Json) -> Result<Config> {
    let mut config = with_windows(json, &DEFAULTS)?;
    config.attentions_mut().for_each(|(_, attention)| attention.input_bias = true);
    Ok(config)
}

fn qwen3(json: &Json) -> Result<Config> {
    let mut config = with_windows(json, &Defaults { head_dim: Some(128), ..DEFAULTS })?;
    plain::add_attention_bias(json, &mut config, false)?;
    Ok(with_qk_norms(config))
}

fn qwen3_moe(json: &Json) -> Result<Config> {
    let defaults = Defaults { hidden: 2048, intermediate: 6144, blocks: 24, kv_heads: Some(4), ..DEFAULTS };
    let mut config = plain::from_json(json, &defaults)?;
    plain::add_attention_bias(json, &mut config, false)?;
    plain::add_windows(&mut config, window(json)?, |_| true);
    let mut experts = experts(json, config.blocks[0].mlp(), 128, 768)?;
    experts.router.normalised = json.flag("norm_topk_prob")?.unwrap_or(false);
    let dense = json.ids("mlp_only_layers")?.unwrap_or_default();
    let step = json.size("decoder_sparse_step")?.unwrap_or(1);
    config.give_experts(experts, |block| {
        experts.count > 0 && (block + 1).is_multiple_of(step) && !dense.contains(&(block as u32))
    });
    Ok(with_qk_norms(config))
}

fn window(json: &Json) -> Result<Option<usize>> {
    let slides = json.flag("use_sliding_window")? == Some(true);
    Ok(json.size_or_if_absent("sliding_window", Some(4096))?.filter(|_| slides))
}

fn with_windows(json: &Json, defaults: &Defaults) -> Result<Config> {
    let mut config = plain::from_json(json, defaults)?;
    let first = json.size("max_window_layers")?.unwrap_or(28);
    let slide = plain::sliding(json, &config, |block| block >= first)?;
    plain::add_windows(&mut config, window(json)?, |block| slide[block]);
    Ok(config)
}

pub(super) fn with_qk_norms(mut config: Config) -> Config {
    config.attentions_mut().for_each(|(_, attention)| attention.qk_norms = true);
    config
}

/// Experts like this `mlp`. Unless the config says otherwise, they have this `count` and `width`.
pub(super) fn experts(json: &Json, mlp: MlpConfig, count: usize, width: usize) -> Result<ExpertsConfig> {
    Ok(ExpertsConfig {
        count: json.size("num_experts")?.or(json.size("num_local_experts")?).unwrap_or(count),
        per_token: json.size("num_experts_per_tok")?.unwrap_or(8),
        expert: MlpConfig { intermediate: json.size("moe_intermediate_size")?.unwrap_or(width), ..mlp },
        router: RouterConfig::USUAL,
        shared: None,
    })
}

fn qwen3_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    plain::from_gguf(metadata).map(with_qk_norms)
}

fn qwen3_moe_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = qwen3_from_gguf(metadata)?;
    let mut experts = plain::experts_from_gguf(metadata, config.blocks[0].mlp())?;
    // The converter does not write this down, and llama.cpp takes it to be true, as it is in every published model.
    experts.router.normalised = metadata.number("expert_weights_norm")? != Some(0.0);
    config.give_experts(experts, |block| !metadata.has(block, "ffn_down.weight"));
    Ok(config)
}

pub(super) fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Router => wanted.layer("mlp.gate"),
        Role::ExpertGate | Role::ExpertUp | Role::ExpertDown => {
            plain::expert_in_safetensors(wanted, "mlp.experts", ["gate_proj", "up_proj", "down_proj"])
        }
        _ => plain::in_safetensors(wanted),
    }
}
