//! Nomic's BERT: RoPE in the place of learned positions, a gated MLP, and no biases.

use serde_json::json;

use super::plain::{self, Defaults};
use super::{Family, Wanted, bert, rope};
use crate::description::*;
use crate::{Json, Placement, Result};

const BLOCKS: &str = "encoder.layers";
/// The keys of its authors' code, each with the one that `transformers` has for it.
const OWN_KEYS: [(&str, &str); 7] = [
    ("n_embd", "hidden_size"),
    ("n_head", "num_attention_heads"),
    ("n_layer", "num_hidden_layers"),
    ("n_inner", "intermediate_size"),
    ("layer_norm_epsilon", "layer_norm_eps"),
    ("rotary_emb_base", "rope_theta"),
    ("max_trained_positions", "max_position_embeddings"),
];

pub(super) const FORMS: &[Family] = &[Family {
    model_types: &["nomic_bert"],
    classes: &["NomicBertModel"],
    from_json,
    prefixes: &["nomic_bert."],
    blocks: BLOCKS,
    in_safetensors,
    architectures: &["nomic-bert"],
    from_gguf: |metadata| bert::encoder_from_gguf(metadata, plain::from_gguf(metadata)?),
    ..bert::BERT
}];

fn from_json(json: &Json) -> Result<Config> {
    json.refuse_unless(&[
        ("activation_function", json!("swiglu")),
        ("causal", json!(false)),
        ("prenorm", json!(false)),
        ("use_rms_norm", json!(false)),
        ("moe_every_n_layers", json!(0)),
        ("rotary_emb_fraction", json!(1)),
        ("rotary_emb_interleaved", json!(false)),
        ("rotary_emb_scale_base", json!(null)),
    ])?;
    let mut json = json.clone();
    for (own, usual) in OWN_KEYS {
        if let Some(value) = json.get(own).filter(|_| json.get(usual).is_none()).cloned() {
            json.fields.insert(usual.into(), value);
        }
    }
    let defaults = Defaults { context: 2048, activation: ("hidden_act", Activation::Silu), ..bert::DEFAULTS };
    let mut config = plain::without_rope(&json, &defaults)?;
    rope::add(&json, &rope::settings(&json)?, &mut config, 1000.0, None)?;
    let types = json.size("type_vocab_size")?.unwrap_or(2);
    Ok(bert::as_encoder(config, Some(types), PoolingConfig::plain(Pooling::Mean, Outcome::Vector)))
}

fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::MixerNorm | Role::FinalNorm => {
            wanted.outer_layer(&bert::earlier_norm(wanted, "emb_ln", [BLOCKS, "norm2"]))
        }
        Role::Q | Role::K | Role::V => wanted.in_qkv(wanted.layer("attn.Wqkv"), 1),
        Role::Output => wanted.layer("attn.out_proj"),
        Role::MlpNorm => wanted.layer("norm1"),
        Role::Gate => wanted.layer("mlp.fc12"),
        Role::Up => wanted.layer("mlp.fc11"),
        Role::Down => wanted.layer("mlp.fc2"),
        _ => bert::in_safetensors(wanted),
    }
}
