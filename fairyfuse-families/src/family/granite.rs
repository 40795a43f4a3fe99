//! Granite: LLaMA with four multipliers, and in some forms experts. The blocks of its hybrids must all have attention.

use serde_json::json;

use super::plain::{self, FULL, USUAL};
use super::{Family, Wanted};
use crate::description::*;
use crate::speech::TokenizerChoice;
use crate::{CallForm, Json, Metadata, Placement, Result, TokenizerClass};

const GRANITE: Family = Family {
    model_types: &["granite"],
    classes: &["GraniteForCausalLM", "GraniteModel"],
    from_json: dense,
    in_safetensors,
    architectures: &["granite"],
    from_gguf,
    in_gguf: plain::paired_in_gguf,
    tokenizer: TokenizerChoice::Always(TokenizerClass::Plain),
    calls: Some(CallForm::List),
    ..plain::FAMILY
};

pub(super) const FORMS: &[Family] = &[
    GRANITE,
    Family {
        model_types: &["granitemoe", "granitemoeshared"],
        classes: &[
            "GraniteMoeForCausalLM",
            "GraniteMoeSharedForCausalLM",
            "GraniteMoeModel",
            "GraniteMoeSharedModel",
        ],
        from_json: |json| with_experts(json, dense(json)?, 0),
        architectures: &["granitemoe"],
        ..GRANITE
    },
    Family {
        model_types: &["granitemoehybrid"],
        classes: &["GraniteMoeHybridForCausalLM", "GraniteMoeHybridModel"],
        from_json: hybrid,
        architectures: &["granitehybrid"],
        calls: Some(CallForm::TaggedJson),
        ..GRANITE
    },
];

fn dense(json: &Json) -> Result<Config> {
    let mut config = plain::from_json(json, &USUAL)?;
    plain::add_biases(json, &mut config)?;
    let factor = |key: &str| json.number(key).map(|factor| factor.unwrap_or(1.0) as f32);
    let (scale, branch_factor) = (factor("attention_multiplier")?, factor("residual_multiplier")?);
    config.attentions_mut().for_each(|(_, attention)| attention.scale = Some(scale));
    config.blocks.iter_mut().for_each(|block| block.branch_factor = branch_factor);
    Ok(Config {
        embedding_factor: factor("embedding_multiplier")?,
        logit_divisor: factor("logits_scaling")?,
        ..config
    })
}

fn hybrid(json: &Json) -> Result<Config> {
    json.refuse_unless(&[("normalization_function", json!("rmsnorm"))])?;
    let mut config = dense(json)?;
    plain::layer_types(json, &config, &["attention", FULL], |_| "mamba")?;
    if json.text("position_embedding_type")? != Some("rope") {
        config.attentions_mut().for_each(|(_, attention)| attention.rope = None);
    }
    with_experts(json, config, 1024)
}

fn with_experts(json: &Json, mut config: Config, usual_shared_width: usize) -> Result<Config> {
    let experts = ExpertsConfig {
        count: json.size("num_local_experts")?.unwrap_or(8),
        per_token: json.size("num_experts_per_tok")?.unwrap_or(2),
        expert: config.blocks[0].mlp(),
        router: RouterConfig::USUAL,
        shared: None,
    };
    let shared_width = json.size("shared_intermediate_size")?.unwrap_or(usual_shared_width);
    add_experts(
        &mut config,
        Some(experts).filter(|it| it.count > 0),
        Some(shared_width).filter(|&it| it > 0),
    );
    Ok(config)
}

/// Without `experts`, a shared MLP is the only one.
fn add_experts(config: &mut Config, experts: Option<ExpertsConfig>, shared_width: Option<usize>) {
    let shared = shared_width.map(|intermediate| MlpConfig { intermediate, ..config.blocks[0].mlp() });
    match (experts, shared) {
        (Some(experts), _) => {
            config.give_experts(
                ExpertsConfig { shared: shared.map(|it| (it, Sharing::Added)), ..experts },
                |_| true,
            );
        }
        (None, Some(shared)) => config.mlps_mut().for_each(|mlp| *mlp = shared),
        (None, None) => {}
    }
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    let mut config = plain::from_gguf(metadata)?;
    if let Some(block) = config.attentions().position(|attention| attention.kv_heads == 0) {
        return Err(metadata
            .unsupported(format!("layer {block} is a `mamba` one, and only attention is implemented")));
    }
    let factor = |key: &str| metadata.nonzero(key).map(|factor| factor.map(|factor| factor as f32));
    let (scale, has_rope) =
        (factor("attention.scale")?, metadata.number("rope.scaling.finetuned")? != Some(0.0));
    for (_, attention) in config.attentions_mut() {
        attention.scale = scale;
        attention.rope.take_if(|_| !has_rope);
    }
    let branch_factor = factor("residual_scale")?.unwrap_or(1.0);
    config.blocks.iter_mut().for_each(|block| block.branch_factor = branch_factor);
    let experts =
        metadata.size("expert_count")?.map(|_| plain::experts_from_gguf(metadata, config.blocks[0].mlp()));
    add_experts(&mut config, experts.transpose()?, metadata.size("expert_shared_feed_forward_length")?);
    let [embedding_factor, logit_divisor] =
        [factor("embedding_scale")?, factor("logit_scale")?].map(|it| it.unwrap_or(1.0));
    Ok(Config { embedding_factor, logit_divisor, ..config })
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    let shared_up = || wanted.layer("shared_mlp.input_linear").half(wanted.is_up());
    let shared_down = || wanted.layer("shared_mlp.output_linear");
    let usual_expert =
        || plain::expert_in_safetensors(wanted, "block_sparse_moe.experts", ["w1", "w3", "w2"]);
    match wanted.role {
        Role::Gate | Role::Up => plain::in_safetensors(wanted).or(shared_up()),
        Role::Down => plain::in_safetensors(wanted).or(shared_down()),
        Role::SharedGate | Role::SharedUp => shared_up(),
        Role::SharedDown => shared_down(),
        Role::Router => {
            wanted.layer("block_sparse_moe.router.layer").or(wanted.layer("block_sparse_moe.router"))
        }
        Role::ExpertGate | Role::ExpertUp => wanted
            .in_stack(wanted.layer("block_sparse_moe.input_linear").half(wanted.is_up()))
            .or(usual_expert()),
        Role::ExpertDown => {
            wanted.in_stack(wanted.layer("block_sparse_moe.output_linear")).or(usual_expert())
        }
        _ => plain::in_safetensors(wanted),
    }
}
