//! Qwen3.5, and the Bonsai models that are built on it. Most blocks have DeltaNet, and attention has a gate.

use serde_json::json;

use super::plain::{self, Defaults, FULL};
use super::{Family, Wanted, qwen, rope};
use crate::description::*;
use crate::speech::TokenizerChoice;
use crate::{CallForm, Json, Mapping, Metadata, Placement, Result, TokenizerClass};

const DENSE: Family = Family {
    model_types: &["qwen3_5"],
    classes: &["Qwen3_5ForConditionalGeneration", "Qwen3_5ForCausalLM", "Qwen3_5Model", "Qwen3_5TextModel"],
    from_json: |json| from_json(json, &DEFAULTS),
    prefixes: &["model.language_model.", "model.", "language_model."],
    drafting_head: Some("mtp.layers.0."),
    in_safetensors,
    architectures: &["qwen35"],
    from_gguf,
    in_gguf,
    tokenizer: TokenizerChoice::Always(TokenizerClass::Qwen35),
    calls: Some(CallForm::TaggedXml),
    ..qwen::QWEN3
};

pub(super) const FORMS: &[Family] = &[
    DENSE,
    Family {
        model_types: &["qwen3_5_text"],
        architectures: &[],
        tokenizer: TokenizerChoice::StatedOr(TokenizerClass::Qwen35),
        ..DENSE
    },
    Family {
        model_types: &["qwen3_5_moe", "qwen3_5_moe_text"],
        classes: &[
            "Qwen3_5MoeForConditionalGeneration",
            "Qwen3_5MoeForCausalLM",
            "Qwen3_5MoeModel",
            "Qwen3_5MoeTextModel",
        ],
        from_json: with_experts,
        architectures: &["qwen35moe"],
        from_gguf: with_experts_from_gguf,
        ..DENSE
    },
];

const DEFAULTS: Defaults = Defaults {
    vocabulary: 248_320,
    intermediate: 12288,
    heads: 16,
    kv_heads: Some(4),
    head_dim: Some(256),
    ..qwen::DEFAULTS
};

fn from_json(json: &Json, defaults: &Defaults) -> Result<Config> {
    const LINEAR: &str = "linear_attention";
    // The activation is that of DeltaNet's convolution too.
    json.refuse_unless(&[("hidden_act", json!("silu")), ("attn_output_gate", json!(true))])?;
    let mut config = plain::without_rope(json, defaults)?;
    rope::add(json, &rope::settings(json)?, &mut config, defaults.theta, Some(0.25))?;
    plain::add_attention_bias(json, &mut config, false)?;
    let sizes = DeltaNetConfig {
        key_heads: json.size("linear_num_key_heads")?.unwrap_or(16),
        value_heads: json.size("linear_num_value_heads")?.unwrap_or(32),
        key_dim: json.size("linear_key_head_dim")?.unwrap_or(128),
        value_dim: json.size("linear_value_head_dim")?.unwrap_or(128),
        taps: json.size("linear_conv_kernel_dim")?.unwrap_or(4),
    };
    let interval = json.size("full_attention_interval")?.unwrap_or(4);
    let usual = |block: usize| if (block + 1).is_multiple_of(interval) { FULL } else { LINEAR };
    let types = plain::layer_types(json, &config, &[FULL, LINEAR], usual)?;
    Ok(with_mixers(config, sizes, |block| types[block] == LINEAR))
}

fn with_experts(json: &Json) -> Result<Config> {
    let mut config = from_json(json, &Defaults { hidden: 2048, blocks: 40, kv_heads: Some(2), ..DEFAULTS })?;
    let experts = qwen::experts(json, config.blocks[0].mlp(), 256, 512)?;
    add_experts(&mut config, experts, json.size("shared_expert_intermediate_size")?.unwrap_or(512));
    Ok(config)
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::gguf_without_rope(metadata, Activation::Silu)?;
    rope::add_from_gguf(metadata, &mut config, true)?;
    let value_heads = metadata.required("ssm.time_step_rank")?;
    let sizes = DeltaNetConfig {
        key_heads: metadata.required("ssm.group_count")?,
        value_heads,
        key_dim: metadata.required("ssm.state_size")?,
        value_dim: metadata.required("ssm.inner_size")? / value_heads,
        taps: metadata.required("ssm.conv_kernel")?,
    };
    let interval = metadata.size("full_attention_interval")?.unwrap_or(4);
    let listed = metadata.sizes("attention.recurrent_layers", config.blocks.len())?;
    let is_recurrent =
        |block: usize| listed.as_ref().map_or(!(block + 1).is_multiple_of(interval), |it| it[block] != 0);
    Ok(with_mixers(config, sizes, is_recurrent))
}

fn with_experts_from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = from_gguf(metadata)?;
    let experts = plain::experts_from_gguf(metadata, config.blocks[0].mlp())?;
    add_experts(&mut config, experts, metadata.required("expert_shared_feed_forward_length")?);
    Ok(config)
}

fn with_mixers(mut config: Config, sizes: DeltaNetConfig, is_recurrent: impl Fn(usize) -> bool) -> Config {
    config.give_mixer(&MixerConfig::DeltaNet(sizes), is_recurrent);
    config.attentions_mut().for_each(|(_, attention)| attention.gate = Some(Gate::PerValue));
    qwen::with_qk_norms(config)
}

fn add_experts(config: &mut Config, experts: ExpertsConfig, shared_width: usize) {
    let shared = MlpConfig { intermediate: shared_width, ..experts.expert };
    config.give_experts(ExpertsConfig { shared: Some((shared, Sharing::Gated)), ..experts }, |_| true);
}

/// Each head of Q is followed by the same head of its gate.
fn beside_gates(wanted: &Wanted<'_>, layer: &str) -> Placement {
    wanted.layer(layer).interleaved(wanted.attention().head_dim, wanted.role == Role::AttentionGate)
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    let draft_norm = |name: &str| wanted.outer_layer(name).mapped(Mapping::PlusOne);
    wanted.layer(match wanted.role {
        Role::DraftEmbeddingNorm => return draft_norm("mtp.pre_fc_norm_embedding"),
        Role::DraftStateNorm => return draft_norm("mtp.pre_fc_norm_hidden"),
        Role::DraftInput => return wanted.outer_layer("mtp.fc"),
        Role::DraftNorm => return draft_norm("mtp.norm"),
        Role::Q | Role::AttentionGate => return beside_gates(wanted, "self_attn.q_proj"),
        Role::MixerNorm | Role::QNorm | Role::KNorm | Role::MlpNorm | Role::FinalNorm => {
            return qwen::in_safetensors(wanted).mapped(Mapping::PlusOne);
        }
        Role::DeltaAlpha if wanted.spec.is_bias => return wanted.tensor("linear_attn.dt_bias"),
        Role::DeltaRates => return wanted.tensor("linear_attn.A_log").mapped(Mapping::NegativeExp),
        Role::DeltaQkv => "linear_attn.in_proj_qkv",
        Role::DeltaGate => "linear_attn.in_proj_z",
        Role::DeltaBeta => "linear_attn.in_proj_b",
        Role::DeltaAlpha => "linear_attn.in_proj_a",
        Role::DeltaConvolution => "linear_attn.conv1d",
        Role::DeltaNorm => "linear_attn.norm",
        Role::DeltaOutput => "linear_attn.out_proj",
        Role::SharedRouter => "mlp.shared_expert_gate",
        Role::SharedGate => "mlp.shared_expert.gate_proj",
        Role::SharedUp => "mlp.shared_expert.up_proj",
        Role::SharedDown => "mlp.shared_expert.down_proj",
        _ => return qwen::in_safetensors(wanted),
    })
}

fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    let in_qkv = |alone: &str| wanted.layer(alone).or(wanted.in_qkv(wanted.layer("attn_qkv"), 2));
    match wanted.role {
        Role::Q | Role::AttentionGate => {
            beside_gates(wanted, "attn_q").or(wanted.in_qkv(beside_gates(wanted, "attn_qkv"), 2))
        }
        Role::K => in_qkv("attn_k"),
        Role::V => in_qkv("attn_v"),
        Role::MlpNorm => wanted.layer("post_attention_norm"),
        Role::SharedRouter => wanted.layer("ffn_gate_inp_shexp"),
        Role::DraftEmbeddingNorm => wanted.layer("nextn.enorm"),
        Role::DraftStateNorm => wanted.layer("nextn.hnorm"),
        Role::DraftInput => wanted.layer("nextn.eh_proj"),
        Role::DraftNorm => wanted.layer("nextn.shared_head_norm").or(wanted.outer_layer("output_norm")),
        _ => delta_net_in_gguf(wanted).unwrap_or_else(|| plain::in_gguf(wanted)),
    }
}

/// All that goes by value head is reordered, and newer files join the matrices in pairs.
fn delta_net_in_gguf(wanted: &Wanted<'_>) -> Option<Placement> {
    let sizes = wanted.block().delta_net()?;
    let DeltaNetConfig { key_heads, value_heads, value_dim, .. } = sizes;
    // We have the value heads of one key head side by side. GGUF has the first of each key head, then the second.
    let tiled = |before: usize, head_size: usize| -> Vec<usize> {
        let sharing = value_heads / key_heads;
        let stored_heads = (0..value_heads).map(|head| head % sharing * key_heads + head / sharing);
        (0..before)
            .chain(stored_heads.flat_map(|head| (before + head * head_size..).take(head_size)))
            .collect()
    };
    let alone_or_paired = |[alone, pair]: [&str; 2], order: Vec<usize>, first: usize, total: usize| {
        wanted
            .layer(alone)
            .reordered(order.clone())
            .or(wanted.layer(pair).reordered(order).within(first, total))
    };
    let (channels, wide) = (tiled(2 * sizes.keys(), value_dim), sizes.channels() + sizes.values());
    Some(match wanted.role {
        Role::DeltaQkv => alone_or_paired(["attn_qkv", "attn_qkv_gate"], channels, 0, wide),
        Role::DeltaGate => {
            alone_or_paired(["attn_gate", "attn_qkv_gate"], tiled(0, value_dim), sizes.channels(), wide)
        }
        Role::DeltaBeta => alone_or_paired(["ssm_beta", "ssm_beta_alpha"], tiled(0, 1), 0, 2 * value_heads),
        Role::DeltaAlpha if wanted.spec.is_bias => wanted.layer("ssm_dt").reordered(tiled(0, 1)),
        Role::DeltaAlpha => {
            alone_or_paired(["ssm_alpha", "ssm_beta_alpha"], tiled(0, 1), value_heads, 2 * value_heads)
        }
        Role::DeltaConvolution => wanted.layer("ssm_conv1d").reordered(channels),
        Role::DeltaRates => wanted.tensor("ssm_a").reordered(tiled(0, 1)),
        Role::DeltaNorm => wanted.layer("ssm_norm"),
        Role::DeltaOutput => wanted.layer("ssm_out").with_columns(tiled(0, value_dim)),
        _ => return None,
    })
}
