//! LFM2 and LFM3, most of whose blocks have a short convolution in place of attention.

use serde_json::json;

use super::plain::{self, Defaults, FULL, SLIDING};
use super::{Family, Wanted, rope};
use crate::description::*;
use crate::{CallForm, Json, Metadata, Placement, Result};

const LFM2: Family = Family {
    model_types: &["lfm2"],
    classes: &["Lfm2ForCausalLM", "LFM2ForCausalLM"],
    from_json: lfm2,
    in_safetensors,
    architectures: &["lfm2"],
    from_gguf: lfm2_from_gguf,
    in_gguf,
    calls: Some(CallForm::Python),
    ..plain::FAMILY
};

const LFM3: Family = Family {
    model_types: &["lfm3"],
    classes: &["Lfm3ForCausalLM"],
    from_json: lfm3,
    architectures: &["lfm3"],
    from_gguf: lfm3_from_gguf,
    calls: Some(CallForm::TaggedXml),
    ..LFM2
};

pub(super) const FORMS: &[Family] = &[
    LFM2,
    Family {
        model_types: &["lfm2_moe"],
        classes: &["Lfm2MoeForCausalLM"],
        from_json: lfm2_moe,
        architectures: &["lfm2moe"],
        from_gguf: lfm2_moe_from_gguf,
        ..LFM2
    },
    Family {
        model_types: &["lfm2_vl"],
        classes: &["Lfm2VlForConditionalGeneration"],
        from_json: |json| {
            if json.text("model_type")? == Some("lfm2_moe") { lfm2_moe(json) } else { lfm2(json) }
        },
        prefixes: plain::BESIDE_TOWERS,
        architectures: &[],
        ..LFM2
    },
    LFM3,
    Family {
        model_types: &["lfm3_vl"],
        classes: &["Lfm3VlForConditionalGeneration"],
        prefixes: plain::BESIDE_TOWERS,
        architectures: &[],
        ..LFM3
    },
];

const CONVOLUTION: &str = "conv";
const DEFAULTS: Defaults = Defaults {
    vocabulary: 65536,
    hidden: 2560,
    intermediate: 12288,
    kv_heads: Some(8),
    context: 128_000,
    theta: 1e6,
    epsilon: ("norm_eps", 1e-5),
    tied: true,
    ..plain::USUAL
};

fn lfm2(json: &Json) -> Result<Config> {
    let mut config = second_generation(json, &DEFAULTS)?;
    let mut width = json.size("block_ff_dim")?.unwrap_or(config.blocks[0].mlp().intermediate);
    if json.flag("block_auto_adjust_ff_dim")?.unwrap_or(true) {
        const FACTOR: &str = "block_ffn_dim_multiplier";
        width = 2 * width / 3;
        if let Some(factor) = json.number(FACTOR)?.or((!json.has(FACTOR)).then_some(1.0)) {
            let multiple = json.size("block_multiple_of")?.unwrap_or(256);
            width = ((factor * width as f64) as usize).checked_next_multiple_of(multiple).unwrap_or(0);
        }
    }
    config.mlps_mut().for_each(|mlp| mlp.intermediate = width);
    Ok(config)
}

fn lfm2_moe(json: &Json) -> Result<Config> {
    let mut config = second_generation(json, &Defaults { hidden: 2048, intermediate: 7168, ..DEFAULTS })?;
    let experts = ExpertsConfig {
        count: json.size("num_experts")?.unwrap_or(32),
        per_token: json.size("num_experts_per_tok")?.unwrap_or(4),
        expert: MlpConfig::gated(json.size("moe_intermediate_size")?.unwrap_or(1792), Activation::Silu),
        router: RouterConfig {
            scoring: Scoring::Sigmoid,
            normalised: json.flag("norm_topk_prob")?.unwrap_or(true),
            factor: json.number("routed_scaling_factor")?.unwrap_or(1.0) as f32,
            selection_bias: json.flag("use_expert_bias")?.unwrap_or(true),
            ..RouterConfig::USUAL
        },
        shared: None,
    };
    let dense = json.size("num_dense_layers")?.unwrap_or(2);
    config.give_experts(experts, |block| block >= dense);
    Ok(config)
}

fn second_generation(json: &Json, defaults: &Defaults) -> Result<Config> {
    let mut config = plain::from_json(json, defaults)?;
    config.tied = json.flag("tie_embedding")?.unwrap_or(config.tied);
    let listed = json.ids("full_attn_idxs")?;
    let usual = |block: usize| {
        if listed.as_ref().is_none_or(|it| it.contains(&(block as u32))) { FULL } else { CONVOLUTION }
    };
    let types = plain::layer_types(json, &config, &[FULL, CONVOLUTION], usual)?;
    add_convolutions(json, &mut config, &types, 3)?;
    Ok(config)
}

fn lfm3(json: &Json) -> Result<Config> {
    let defaults = Defaults {
        vocabulary: 128_000,
        hidden: 2048,
        intermediate: 7680,
        blocks: 24,
        heads: 16,
        kv_heads: Some(4),
        head_dim: Some(128),
        ..DEFAULTS
    };
    let mut config = plain::without_rope(json, &defaults)?;
    config.norm_epsilon = json.number("rms_norm_eps")?.map_or(config.norm_epsilon, |epsilon| epsilon as f32);
    plain::add_attention_bias(json, &mut config, false)?;
    let types = plain::layer_types(json, &config, &[FULL, SLIDING, CONVOLUTION], |block| match block % 4 {
        2 => FULL,
        0 if block > 0 => SLIDING,
        _ => CONVOLUTION,
    })?;
    add_convolutions(json, &mut config, &types, 7)?;
    let slide: Vec<_> = types.iter().map(|&kind| kind == SLIDING).collect();
    plain::add_windows(&mut config, json.size_or_if_absent("sliding_window", Some(256))?, |block| {
        slide[block]
    });
    let usual = json!({SLIDING: {"rope_theta": 1e4}, FULL: {"rope_type": "proportional", "rope_theta": 1e6, "partial_rotary_factor": 0.5}});
    let theta = json.number("rope_theta")?.unwrap_or(defaults.theta);
    rope::add_by_type(json, &rope::settings_or(json, usual)?, &mut config, &slide, [theta; 2])?;

    let gate = json.flag("use_attention_gate")?.unwrap_or(true).then_some(Gate::PerHead);
    config.attentions_mut().for_each(|(_, attention)| attention.gate = gate);
    let output_norms = json.flag("use_sandwich_norm")?.unwrap_or(true);
    config.blocks.iter_mut().for_each(|block| block.output_norms = output_norms);
    Ok(config)
}

fn add_convolutions(json: &Json, config: &mut Config, types: &[&str], usual_taps: usize) -> Result<()> {
    json.refuse_unless(&[("hidden_act", json!("silu"))])?;
    let (taps, bias) =
        (json.size("conv_L_cache")?.unwrap_or(usual_taps), json.flag("conv_bias")?.unwrap_or(false));
    give_mixers(config, ConvolutionConfig { taps, bias }, |block| types[block] == CONVOLUTION);
    Ok(())
}

fn give_mixers(config: &mut Config, convolution: ConvolutionConfig, has_it: impl Fn(usize) -> bool) {
    config.give_mixer(&MixerConfig::Convolution(convolution), has_it);
    config.attentions_mut().for_each(|(_, attention)| attention.qk_norms = true);
}

/// A block with a convolution has no heads.
fn with_convolutions_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::from_gguf(metadata)?;
    let lack_heads: Vec<_> = config.attentions().map(|attention| attention.kv_heads == 0).collect();
    let bias = (0..lack_heads.len()).any(|block| metadata.has(block, "shortconv.conv.bias"));
    let convolution = ConvolutionConfig { taps: metadata.required("shortconv.l_cache")?, bias };
    give_mixers(&mut config, convolution, |block| lack_heads[block]);
    Ok(config)
}

fn lfm2_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = with_convolutions_from_gguf(metadata)?;
    plain::add_windows(&mut config, metadata.size("attention.sliding_window")?, |_| true);
    Ok(config)
}

fn lfm2_moe_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    const SIGMOID: f64 = 2.0;
    let mut config = with_convolutions_from_gguf(metadata)?;
    metadata.expect("expert_gating_func", SIGMOID)?;
    let dense = metadata.size("leading_dense_block_count")?.unwrap_or(0);
    let router = RouterConfig {
        scoring: Scoring::Sigmoid,
        factor: metadata.nonzero("expert_weights_scale")?.unwrap_or(1.0) as f32,
        selection_bias: metadata.has(dense, "exp_probs_b.bias"),
        ..RouterConfig::USUAL
    };
    let experts = ExpertsConfig { router, ..plain::experts_from_gguf(metadata, config.blocks[0].mlp())? };
    config.give_experts(experts, |block| block >= dense);
    Ok(config)
}

fn lfm3_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = with_convolutions_from_gguf(metadata)?;
    let slide = metadata.windowed(config.blocks.len(), 1)?;
    plain::add_windows(&mut config, metadata.size("attention.sliding_window")?, |block| slide[block]);
    rope::add_local_from_gguf(metadata, &mut config)?;
    for (block, attention) in config.attentions_mut() {
        attention.gate = metadata.has(block, "attn_gate.weight").then_some(Gate::PerHead);
    }
    let output_norms = metadata.has(0, "post_ffw_norm.weight");
    config.blocks.iter_mut().for_each(|block| block.output_norms = output_norms);
    Ok(config)
}

/// LFM2 has names of its own for three of attention's parts.
fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    let usual_or = |layer: &str| plain::in_safetensors(wanted).or(wanted.layer(layer));
    wanted.layer(match wanted.role {
        Role::QNorm => return usual_or("self_attn.q_layernorm"),
        Role::KNorm => return usual_or("self_attn.k_layernorm"),
        Role::Output => return usual_or("self_attn.out_proj"),
        Role::SelectionBias => return wanted.tensor("feed_forward.expert_bias"),
        Role::ExpertGate | Role::ExpertUp | Role::ExpertDown => {
            return plain::expert_in_safetensors(wanted, "feed_forward.experts", ["w1", "w3", "w2"]);
        }
        Role::MixerNorm => "operator_norm",
        Role::AttentionGate => {
            return wanted.layer("self_attn.gate_proj").or(wanted.layer("self_attn.g_proj"));
        }
        Role::ConvolutionInput => "conv.in_proj",
        Role::Convolution => "conv.conv",
        Role::ConvolutionOutput => "conv.out_proj",
        Role::MixerOutputNorm => "post_operator_norm",
        Role::MlpNorm => "ffn_norm",
        Role::Gate => "feed_forward.w1",
        Role::Up => "feed_forward.w3",
        Role::Down => "feed_forward.w2",
        Role::Router => "feed_forward.gate",
        Role::MlpOutputNorm => "post_ffn_norm",
        Role::FinalNorm => "embedding_norm",
        _ => return plain::in_safetensors(wanted),
    })
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::AttentionGate => wanted.layer("attn_gate"),
        Role::ConvolutionInput => wanted.layer("shortconv.in_proj"),
        Role::Convolution => wanted.layer("shortconv.conv"),
        Role::ConvolutionOutput => wanted.layer("shortconv.out_proj"),
        Role::SelectionBias => wanted.tensor("exp_probs_b.bias"),
        Role::FinalNorm => wanted.layer("token_embd_norm").or(plain::in_gguf(wanted)),
        _ => plain::in_gguf(wanted),
    }
}
