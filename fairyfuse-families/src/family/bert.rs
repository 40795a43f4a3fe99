//! BERT and RoBERTa, XLM-R among them: attention in both directions, a layer norm after each half of a block, and learned
//! positions. With a classifier on its first token, it is a cross-encoder.

use serde_json::json;

use super::plain::{self, Defaults};
use super::{Family, Wanted, pooling};
use crate::description::*;
use crate::{Json, Metadata, Placement, Result};

const WORD_HEAD: &str = "the head that predicts masked words";
/// RoBERTa counts positions from one past the id of its padding.
const ROBERTA_OFFSET: usize = 2;

pub(super) const BERT: Family = Family {
    model_types: &["bert"],
    classes: &["BertModel", "BertForMaskedLM", "BertForPreTraining", "BertForSequenceClassification"],
    from_json: |json| from_json(json, 0),
    prefixes: &["bert."],
    blocks: "encoder.layer",
    in_safetensors,
    left_out: &[
        ("pooler.", "BERT's own pooler, which embeddings do not use"),
        ("cls.", WORD_HEAD),
        ("lm_head.", WORD_HEAD),
    ],
    architectures: &["bert"],
    from_gguf,
    in_gguf,
    splitting: "gpt-2",
    ..plain::FAMILY
};

pub(super) const FORMS: &[Family] = &[
    BERT,
    Family {
        model_types: &["xlm-roberta", "roberta"],
        classes: &[
            "XLMRobertaModel",
            "XLMRobertaForMaskedLM",
            "XLMRobertaForSequenceClassification",
            "RobertaModel",
            "RobertaForMaskedLM",
            "RobertaForSequenceClassification",
        ],
        from_json: |json| {
            json.refuse_unless(&[("pad_token_id", json!(ROBERTA_OFFSET - 1))])?;
            from_json(json, ROBERTA_OFFSET)
        },
        prefixes: &["roberta."],
        in_safetensors: roberta_in_safetensors,
        // GGUF's converter makes a BERT of it.
        architectures: &[],
        ..BERT
    },
];

pub(super) const DEFAULTS: Defaults = Defaults {
    vocabulary: 30522,
    hidden: 768,
    intermediate: 3072,
    blocks: 12,
    heads: 12,
    context: 512,
    epsilon: ("layer_norm_eps", 1e-12),
    activation: ("hidden_act", Activation::Gelu),
    ..plain::USUAL
};

/// The table of positions starts with `offset` rows that no token has.
fn from_json(json: &Json, offset: usize) -> Result<Config> {
    json.refuse_unless(&[
        ("position_embedding_type", json!("absolute")),
        ("is_decoder", json!(false)),
        ("add_cross_attention", json!(false)),
    ])?;
    let mut config = plain::without_rope(json, &DEFAULTS)?;
    config.context = config.context.saturating_sub(offset);
    let classes = json.texts("architectures")?.unwrap_or_default();
    let mut pooling = PoolingConfig::plain(Pooling::Mean, Outcome::Vector);
    if classes.iter().any(|class| class.ends_with("ForSequenceClassification")) {
        let labels = json.object("id2label")?.map(|labels| labels.fields.len()).or(json.size("num_labels")?);
        pooling = classifier(Some(config.hidden), labels.unwrap_or(2));
    }
    let types = json.size("type_vocab_size")?.unwrap_or(2);
    Ok(with_positions_and_biases(as_encoder(config, Some(types), pooling)))
}

fn from_gguf(metadata: &Metadata<'_>) -> Result<Config> {
    encoder_from_gguf(metadata, plain::gguf_without_rope(metadata, Activation::Gelu)?)
        .map(with_positions_and_biases)
}

/// Adds what Nomic's has too.
pub(super) fn encoder_from_gguf(metadata: &Metadata<'_>, config: Config) -> Result<Config> {
    metadata.expect("attention.causal", 0.0)?;
    let rows =
        |tensor: &str| metadata.shape(tensor).map(|shape| if let [rows, _] = shape { *rows } else { 1 });
    let pooling = match rows("cls.output.weight") {
        Some(labels) => {
            metadata.pass_over(&["pooling_type", "classifier.output_labels"]);
            if rows("cls.weight").is_none() {
                metadata.notice("warning: the file lacks the layer before the classifier, which llama.cpp's converter drops from a BERT, so its scores differ from the checkpoint's; use the checkpoint");
            }
            classifier(rows("cls.weight"), labels)
        }
        None => {
            pooling::from_gguf(metadata)?.unwrap_or(PoolingConfig::plain(Pooling::Mean, Outcome::UnitVector))
        }
    };
    Ok(as_encoder(config, rows("token_types.weight"), pooling))
}

/// Scores the first token, after any layer of this `width`.
fn classifier(width: Option<usize>, labels: usize) -> PoolingConfig {
    let first = width.map(|outputs| DenseConfig { outputs, bias: true, tanh: true });
    let dense = first.into_iter().chain([DenseConfig { outputs: labels, bias: true, tanh: false }]).collect();
    PoolingConfig { dense, ..PoolingConfig::plain(Pooling::First, Outcome::Score) }
}

pub(super) fn as_encoder(mut config: Config, token_types: Option<usize>, pooling: PoolingConfig) -> Config {
    config.attentions_mut().for_each(|(_, attention)| attention.both_ways = true);
    Config { norm: NormKind::Layer, norms_stream: true, token_types, ..config }.pooled(pooling)
}

fn with_positions_and_biases(mut config: Config) -> Config {
    config.attentions_mut().for_each(|(_, it)| (it.input_bias, it.output_bias) = (true, true));
    config.mlps_mut().for_each(|mlp| (mlp.gated, mlp.bias) = (false, true));
    Config { learned_positions: true, ..config }
}

/// The name of the norm before a block's attention, or of the last. A checkpoint counts it as the end of what comes before:
/// of the `embedding`, or of the earlier one of its `blocks`, where it is the `last`.
pub(super) fn earlier_norm(wanted: &Wanted<'_>, embedding: &str, [blocks, last]: [&str; 2]) -> String {
    let earlier = wanted.spec.id.block.unwrap_or(wanted.config.blocks.len()).checked_sub(1);
    earlier.map_or(embedding.into(), |block| format!("{blocks}.{block}.{last}"))
}

pub(super) fn in_safetensors(wanted: &Wanted<'_>) -> Placement {
    // The first checkpoints have TensorFlow's names.
    let norm = |name: String| {
        let old = format!("{name}.{}", if wanted.spec.is_bias { "beta" } else { "gamma" });
        wanted.outer_layer(&name).or(Placement::whole(old, &wanted.spec.shape))
    };
    wanted.layer(match wanted.role {
        Role::MixerNorm | Role::FinalNorm => {
            return norm(earlier_norm(wanted, "embeddings.LayerNorm", [BERT.blocks, "output.LayerNorm"]));
        }
        Role::MlpNorm => return norm(wanted.name("attention.output.LayerNorm")),
        Role::Embedding => "embeddings.word_embeddings",
        Role::Positions => "embeddings.position_embeddings",
        Role::TokenTypes => "embeddings.token_type_embeddings",
        Role::Q => "attention.self.query",
        Role::K => "attention.self.key",
        Role::V => "attention.self.value",
        Role::Output => "attention.output.dense",
        Role::Up => "intermediate.dense",
        Role::Down => "output.dense",
        Role::FirstDense => "pooler.dense",
        Role::SecondDense => "classifier",
        other => other.name(),
    })
}

fn roberta_in_safetensors(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::Positions => {
            in_safetensors(wanted).within(ROBERTA_OFFSET, wanted.config.context + ROBERTA_OFFSET)
        }
        Role::FirstDense => wanted.layer("classifier.dense"),
        Role::SecondDense => wanted.layer("classifier.out_proj"),
        _ => in_safetensors(wanted),
    }
}

pub(super) fn in_gguf(wanted: &Wanted<'_>) -> Placement {
    match wanted.role {
        Role::MixerNorm | Role::FinalNorm => {
            wanted.outer_layer(&earlier_norm(wanted, "token_embd_norm", ["blk", "layer_output_norm"]))
        }
        Role::MlpNorm => wanted.layer("attn_output_norm"),
        Role::Positions => wanted.layer("position_embd"),
        Role::FirstDense => wanted.layer("cls").or(wanted.layer("cls.output")),
        Role::SecondDense => wanted.layer("cls.output"),
        _ => plain::in_gguf(wanted),
    }
}
