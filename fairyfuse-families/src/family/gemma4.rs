//! Gemma 4. Its blocks without a window have wider heads. E2B and E4B give each block an input of its own, and their last
//! blocks borrow keys and values. One form has experts beside its MLP.

use serde_json::{Value, json};

use super::plain::{self, Defaults, FULL, SLIDING};
use super::{Family, Wanted, gemma3, rope};
use crate::description::*;
use crate::{CallForm, Json, Mapping, Metadata, Placement, Result};

pub(super) const GEMMA4: Family = Family {
    model_types: &["gemma4", "gemma4_text"],
    classes: &["Gemma4ForCausalLM", "Gemma4ForConditionalGeneration", "Gemma4Model", "Gemma4TextModel"],
    from_json,
    prefixes: plain::BESIDE_TOWERS,
    in_safetensors,
    architectures: &["gemma4"],
    from_gguf,
    in_gguf,
    calls: Some(CallForm::Gemma),
    ..plain::FAMILY
};

pub(super) const FORMS: &[Family] = &[
    GEMMA4,
    Family {
        model_types: &["gemma4_unified", "gemma4_unified_text"],
        classes: &[
            "Gemma4UnifiedForCausalLM",
            "Gemma4UnifiedForConditionalGeneration",
            "Gemma4UnifiedModel",
            "Gemma4UnifiedTextModel",
        ],
        from_json: |json| dense(json, &Defaults { context: 262_144, ..DEFAULTS }, 1024),
        architectures: &[],
        ..GEMMA4
    },
];

pub(super) const DEFAULTS: Defaults = Defaults { vocabulary: 262_144, blocks: 30, ..gemma3::DEFAULTS };

fn from_json(json: &Json) -> Result<Config> {
    let mut config = dense(json, &DEFAULTS, 512)?;
    let mlp = config.blocks[0].mlp();
    let width = json.size_or_if_absent("hidden_size_per_layer_input", Some(256))?.unwrap_or(0);
    add_own_inputs(
        &mut config,
        json.size("vocab_size_per_layer_input")?.unwrap_or(DEFAULTS.vocabulary),
        width,
    );
    if json.flag("enable_moe_block")? == Some(true) {
        let required = |key: &str| {
            json.size(key)?.ok_or_else(|| json.invalid(format!("`enable_moe_block` needs `{key}`")))
        };
        let expert = MlpConfig { intermediate: required("moe_intermediate_size")?, ..mlp };
        let (count, per_token) = (required("num_experts")?, required("top_k_experts")?);
        add_experts(
            &mut config,
            ExpertsConfig { count, per_token, expert, router: RouterConfig::USUAL, shared: None },
        );
    }
    Ok(config)
}

pub(super) fn dense(json: &Json, defaults: &Defaults, usual_window: usize) -> Result<Config> {
    // `vision` concerns only the tokens of an image.
    if json.get("use_bidirectional_attention").is_some_and(|kind| kind != "vision") {
        json.refuse_unless(&[("use_bidirectional_attention", json!(false))])?;
    }
    json.refuse_unless(&[("attn_logit_softcapping", Value::Null)])?;
    let mut config = plain::without_rope(json, defaults)?;
    plain::add_attention_bias(json, &mut config, false)?;
    let mut slide = plain::sliding(json, &config, |block| !(block + 1).is_multiple_of(gemma3::PERIOD))?;
    // As in `transformers`, whatever the config says.
    slide[config.blocks.len() - 1] = false;
    plain::add_windows(&mut config, Some(json.size("sliding_window")?.unwrap_or(usual_window)), |block| {
        slide[block]
    });
    size_heads(json, &mut config)?;
    let usual = json!({SLIDING: {}, FULL: {"rope_type": "proportional", "partial_rotary_factor": 0.25}});
    rope::add_by_type(json, &rope::settings_or(json, usual)?, &mut config, &slide, [1e4, 1e6])?;

    let borrowing = json.size("num_kv_shared_layers")?.unwrap_or(0);
    if json.flag("use_double_wide_mlp")? == Some(true) {
        let first = config.blocks.len().saturating_sub(borrowing);
        config.mlps_mut().skip(first).for_each(|mlp| mlp.intermediate *= 2);
    }
    config.blocks.iter_mut().for_each(|block| block.output_scale = true);
    Ok(in_its_form(config, borrowing, json.number("final_logit_softcapping")?))
}

/// Newer configs list the heads that differ, and older ones give those of the blocks without a window.
fn size_heads(json: &Json, config: &mut Config) -> Result<()> {
    const LIST: &str = "per_layer_config";
    let keys_are_values = json.flag("attention_k_eq_v")? == Some(true);
    let head_dim = json.size("global_head_dim")?.unwrap_or(512);
    let kv_heads = json.size("num_global_key_value_heads")?.filter(|_| keys_are_values);
    for (_, attention) in config.attentions_mut().filter(|(_, attention)| attention.window.is_none()) {
        attention.keys = if keys_are_values { Keys::AreValues } else { Keys::Own };
        if !json.has(LIST) {
            (attention.head_dim, attention.kv_heads) = (head_dim, kv_heads.unwrap_or(attention.kv_heads));
        }
    }
    let listed = json.object(LIST)?.unwrap_or_default();
    for number in listed.fields.keys() {
        let own = listed.object(number)?.unwrap_or_default();
        if let Some(key) =
            own.fields.keys().find(|key| !["head_dim", "num_key_value_heads"].contains(&key.as_str()))
        {
            return Err(json.unsupported(format!("`{key:.60}` in `{LIST}` is not implemented")));
        }
        let Some((_, attention)) = config.attentions_mut().find(|&(block, _)| number.parse() == Ok(block))
        else {
            return Err(json.invalid(format!("`{LIST}` has `{number:.60}`, which is no layer's number")));
        };
        attention.head_dim = own.size("head_dim")?.unwrap_or(attention.head_dim);
        attention.kv_heads = own.size("num_key_value_heads")?.unwrap_or(attention.kv_heads);
    }
    Ok(())
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    from_plain_gguf(metadata, plain::gguf_without_rope(metadata, Activation::GeluTanh)?)
}

/// Adds all that is Gemma 4's own to a `config`.
pub(super) fn from_plain_gguf(metadata: &Metadata<'_>, mut config: Config) -> Result<Config> {
    rope::add_from_gguf(metadata, &mut config, false)?;
    gemma3::add_windows_from_gguf(metadata, &mut config)?;
    let head_dim = metadata.required("attention.key_length_swa")?;
    metadata.expect("attention.value_length_swa", head_dim as f64)?;
    for (block, attention) in config.attentions_mut() {
        attention.head_dim = attention.window.map_or(attention.head_dim, |_| head_dim);
        if attention.window.is_none()
            && metadata.has(block, "attn_k.weight")
            && !metadata.has(block, "attn_v.weight")
        {
            attention.keys = Keys::AreValues;
        }
    }
    rope::add_local_from_gguf(metadata, &mut config)?;
    for (index, block) in config.blocks.iter_mut().enumerate() {
        block.output_scale = metadata.has(index, "layer_output_scale.weight");
    }
    let rows = metadata
        .shape("per_layer_token_embd.weight")
        .and_then(<[usize]>::first)
        .map_or(config.vocabulary, |&rows| rows);
    add_own_inputs(&mut config, rows, metadata.size("embedding_length_per_layer_input")?.unwrap_or(0));
    if metadata.size("expert_count")?.is_some() && metadata.has(0, "ffn_gate_inp.weight") {
        let experts = plain::experts_from_gguf(metadata, config.blocks[0].mlp())?;
        add_experts(&mut config, experts);
    }
    let borrowing = metadata.size("attention.shared_kv_layers")?.unwrap_or(0);
    Ok(in_its_form(config, borrowing, metadata.nonzero("final_logit_softcapping")?))
}

/// The last so many blocks are `borrowing`: each reads the latest cache of its kind.
fn in_its_form(mut config: Config, borrowing: usize, logit_cap: Option<f64>) -> Config {
    let first = config.blocks.len().saturating_sub(borrowing);
    let windows: Vec<_> = config.attentions().take(first).map(|attention| attention.window).collect();
    for (block, attention) in config.attentions_mut() {
        attention.value_norm = true;
        if block >= first {
            // Without one, it names itself, which the check refuses.
            attention.keys =
                Keys::Borrowed(windows.iter().rposition(|&it| it == attention.window).unwrap_or(block));
        }
    }
    gemma3::in_its_form(config, Some(1.0), logit_cap)
}

fn add_own_inputs(config: &mut Config, rows: usize, width: usize) {
    config.own_inputs =
        (width > 0).then_some(OwnInputsConfig { rows, width, activation: config.blocks[0].mlp().activation });
}

/// Each block keeps its MLP beside them.
fn add_experts(config: &mut Config, experts: ExpertsConfig) {
    let router = RouterConfig { expert_scales: true, ..experts.router };
    for block in &mut config.blocks {
        let shared = Some((block.mlp(), Sharing::NormedApart));
        block.feed_forward = FeedForwardConfig::Experts(ExpertsConfig { router, shared, ..experts });
    }
}

/// The router's input is divided by the root of its width, which goes into the weights of its norm.
fn router_norm(wanted: &Wanted<'_>, tensor: &str) -> Placement {
    wanted.tensor(tensor).mapped(Mapping::Times((wanted.config.hidden as f32).sqrt().recip()))
}

pub(super) fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::OutputScale => wanted.tensor("layer_scalar"),
        Role::Router => wanted.layer("router.proj"),
        Role::RouterNorm => router_norm(wanted, "router.scale"),
        Role::ExpertScales => wanted.tensor("router.per_expert_scale"),
        Role::ExpertsNorm => wanted.layer("pre_feedforward_layernorm_2"),
        Role::ExpertGate | Role::ExpertUp | Role::ExpertDown => {
            plain::expert_in_safetensors(wanted, "experts", ["gate_proj", "up_proj", "down_proj"])
        }
        Role::ExpertsOutputNorm => wanted.layer("post_feedforward_layernorm_2"),
        Role::SharedGate => wanted.layer("mlp.gate_proj"),
        Role::SharedUp => wanted.layer("mlp.up_proj"),
        Role::SharedDown => wanted.layer("mlp.down_proj"),
        Role::SharedOutputNorm => wanted.layer("post_feedforward_layernorm_1"),
        Role::OwnTable => wanted.layer("embed_tokens_per_layer"),
        Role::OwnProjection => wanted.share_of("per_layer_model_projection"),
        Role::OwnNorm => wanted.outer_layer("per_layer_projection_norm"),
        Role::OwnGate => wanted.layer("per_layer_input_gate"),
        Role::OwnOutput => wanted.layer("per_layer_projection"),
        Role::OwnOutputNorm => wanted.layer("post_per_layer_input_norm"),
        _ => gemma3::names(wanted),
    }
}

pub(super) fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::OutputScale => wanted.layer("layer_output_scale"),
        Role::RouterNorm => router_norm(wanted, "ffn_gate_inp.scale"),
        Role::ExpertScales => wanted.tensor("ffn_down_exps.scale"),
        Role::ExpertsNorm => wanted.layer("pre_ffw_norm_2"),
        Role::ExpertsOutputNorm => wanted.layer("post_ffw_norm_2"),
        Role::SharedGate => wanted.layer("ffn_gate"),
        Role::SharedUp => wanted.layer("ffn_up"),
        Role::SharedDown => wanted.layer("ffn_down"),
        Role::SharedOutputNorm => wanted.layer("post_ffw_norm_1"),
        Role::OwnTable => wanted.layer("per_layer_token_embd"),
        Role::OwnProjection => wanted.share_of("per_layer_model_proj"),
        Role::OwnNorm => wanted.outer_layer("per_layer_proj_norm"),
        Role::OwnGate => wanted.layer("inp_gate"),
        Role::OwnOutput => wanted.layer("proj"),
        Role::OwnOutputNorm => wanted.layer("post_norm"),
        _ => plain::in_gguf(wanted),
    }
}
