//! Model families, each a description: how to read its `config.json`, and what it calls its tensors.

mod gpt2;
mod llama;
mod qwen;
mod rope;

use fairyfuse_shapes::family::{self as shapes, Settings, Sizes, TEXT_CONFIG};

use super::weights::placement::{Mapping, Placement};
use super::weights::tensor_name::{Name, translate};
use crate::error::{Error, Result};
use crate::format::{Activation, Config, DeltaNetConfig, ExpertsConfig, NormKind, Positions, TensorSpec};
use crate::text::Json;

const FAMILIES: [&Family; 11] = [
    &llama::LLAMA,
    &llama::MISTRAL,
    &llama::QWEN2,
    &llama::QWEN3,
    &qwen::QWEN3_MOE,
    &qwen::QWEN3_5,
    &qwen::QWEN3_5_TEXT,
    &qwen::QWEN3_5_MOE,
    &qwen::QWEN3_5_MOE_TEXT,
    &llama::BITNET,
    &gpt2::GPT2,
];

pub(super) struct Family {
    /// Its names, and its sizes, which `kernels!` reads too.
    shapes: shapes::Family,
    /// Adds the family's own options to a [`plain_config`].
    config: fn(&Json, Config) -> Result<Config>,
    /// What every name but the head's starts with, in one checkpoint or another. None starts with an earlier one.
    pub prefixes: &'static [&'static str],
    /// What follows the prefix in the names of a block's tensors, before its number.
    pub blocks: &'static str,
    /// FairyFuse's name for each part, and the family's.
    names: &'static [(&'static str, &'static str)],
    /// Whether the matrices of a block are stored as inputs × outputs.
    pub transposed: bool,
    /// Whether the weights of norms are stored less one, but for that of DeltaNet.
    centred_norms: bool,
}

impl Family {
    pub fn read(json: &Json) -> Result<(&'static Self, Config)> {
        let model_type = json.text("model_type")?;
        let classes = json.texts("architectures")?.unwrap_or_default();
        let fits = |family: &&Self| {
            let has_class = classes.iter().any(|class| family.shapes.architectures.contains(class));
            model_type.map_or(has_class, |name| {
                name == family.shapes.model_type && (has_class || classes.is_empty())
            })
        };
        let Some(family) = FAMILIES.into_iter().find(fits) else {
            let found: Vec<_> =
                model_type.into_iter().chain(classes).map(|name| format!("`{name}`")).collect();
            let found = if found.is_empty() { "with no `model_type`".into() } else { found.join(" ") };
            let known = FAMILIES.map(|family| family.shapes.model_type).join(", ");
            return Err(json.unsupported(format!(
                "unknown architecture {found}; FairyFuse runs the causal models of {known}"
            )));
        };
        let json = &language_model(json)?;
        let config = (family.config)(json, plain_config(&family.shapes, json)?)?;
        config.check().map_err(|problem| json.invalid(problem))?;
        Ok((family, config))
    }

    /// The names under which a tensor may be stored. A checkpoint of the bare model lacks the prefix.
    pub fn spellings(&self, bare: &str) -> Vec<String> {
        self.prefixes.iter().chain(&[""]).map(|prefix| format!("{prefix}{bare}")).collect()
    }

    /// A stored name without its prefix.
    pub fn bare<'a>(&self, name: &'a str) -> &'a str {
        self.prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name)
    }

    /// The name that a tensor usually has, for a message.
    pub fn usual_name(&self, bare: &str) -> String {
        if bare.starts_with("lm_head.") { bare.into() } else { format!("{}{bare}", self.prefixes[0]) }
    }

    /// The family's name for a tensor, without the prefix.
    pub fn tensor_name(&self, name: &str) -> String {
        match translate(self.names, name) {
            (Some(block), own) => format!("{}.{block}.{own}", self.blocks),
            (None, own) => own,
        }
    }

    /// Where a checkpoint keeps the tensor of `spec`. `has` says whether it has a tensor of some full name.
    pub fn placement(&self, config: &Config, spec: &TensorSpec, has: impl Fn(&str) -> bool) -> Placement {
        Placement::choose(self.placements(config, spec), |bare| {
            self.spellings(bare).iter().any(|name| has(name))
        })
    }

    /// The places where a checkpoint may keep the tensor of `spec`, the usual one first.
    pub fn placements(&self, config: &Config, spec: &TensorSpec) -> Vec<Placement> {
        let whole = Placement::whole(self.tensor_name(&spec.name), &spec.shape);
        let name = Name::parse(&spec.name);
        let sibling = |part: &str| self.tensor_name(&name.sibling(part));
        if let (Some(expert), Some(experts)) = (name.expert, &config.experts) {
            // `transformers` may save all of a block's experts in two tensors.
            let stack =
                |own: &str| format!("{}.{}.mlp.experts.{own}", self.blocks, name.block.unwrap_or_default());
            let stacked = match name.part {
                "down" => Placement::whole(stack("down_proj"), &spec.shape),
                part => Placement::half(stack("gate_up_proj"), &spec.shape, part == "up"),
            };
            return vec![whole, stacked.stacked(expert, experts.count)];
        }
        vec![match name.part {
            "q" | "attention_gate" if config.attention_gate => {
                Placement::beside_gates(sibling("q"), &spec.shape, config.head_dim, name.part != "q")
            }
            "delta_rates" => whole.mapped(Mapping::NegativeExp),
            part if self.centred_norms && part.ends_with("norm") && part != "delta_norm" => {
                whole.mapped(Mapping::PlusOne)
            }
            _ => whole,
        }]
    }
}

/// The settings of a checkpoint's language model. Beside a vision tower, they lie one level down.
pub(super) fn language_model(json: &Json) -> Result<Json> {
    const TIED: &str = "tie_word_embeddings";
    let Some(inner) = json.object(TEXT_CONFIG)? else { return Ok(json.clone()) };
    let is_misplaced = |key: &&str| json.get(key).is_some_and(|outer| Some(outer) != inner.get(key));
    if let Some(key) = ["rope_scaling", "rope_parameters"].into_iter().find(is_misplaced) {
        return Err(json.invalid(format!(
            "`{key}` has no effect beside `{TEXT_CONFIG}`; set `rope_parameters` in there"
        )));
    }
    let is_tied = json.flag(TIED)? == Some(true) || inner.flag(TIED)? == Some(true);
    let mut merged = json.clone();
    merged.fields.extend(inner.fields.into_iter().filter(|(_, value)| !value.is_null()));
    merged.fields.insert(TIED.into(), is_tied.into());
    Ok(merged)
}

impl Settings for Json {
    type Error = Error;

    fn has(&self, key: &str) -> bool {
        self.fields.contains_key(key)
    }

    fn size(&self, key: &str) -> Result<Option<usize>> {
        Json::size(self, key)
    }
}

/// A model of the sizes that `json` gives, with every option off. No block has DeltaNet or experts yet.
fn plain_config(family: &shapes::Family, json: &Json) -> Result<Config> {
    let sizes = family.sizes(json)?;
    let Sizes {
        vocabulary, hidden, intermediate, blocks, heads, kv_heads, head_dim, context, fused_qkv, ..
    } = sizes;
    Ok(Config {
        family: family.model_type.into(),
        vocabulary,
        hidden,
        intermediate,
        blocks,
        heads,
        kv_heads,
        head_dim: head_dim.map_or_else(|| even_share(json, hidden, heads), Ok)?,
        context,
        positions: Positions::Learned,
        norm: NormKind::Rms,
        norm_epsilon: 0.0,
        activation: Activation::Silu,
        gated: false,
        fused_qkv,
        qk_norm: false,
        sub_norms: false,
        qkv_bias: false,
        output_bias: false,
        mlp_bias: false,
        tied: false,
        windows: Vec::new(),
        rotary_dim: None,
        attention_gate: false,
        delta_net: sizes.delta_net.map(
            |shapes::DeltaNetSizes { key_heads, value_heads, key_dim, value_dim }| DeltaNetConfig {
                blocks: Vec::new(),
                key_heads,
                value_heads,
                key_dim,
                value_dim,
                taps: 1,
            },
        ),
        experts: sizes.expert_intermediate.map(|intermediate| ExpertsConfig {
            blocks: Vec::new(),
            count: 1,
            per_token: 1,
            intermediate,
            normalised: false,
            shared: false,
        }),
    })
}

fn activation(json: &Json, key: &str, default: Activation) -> Result<Activation> {
    match json.text(key)? {
        None => Ok(default),
        Some("silu" | "swish") => Ok(Activation::Silu),
        Some("gelu_new" | "gelu_pytorch_tanh" | "gelu_fast") => Ok(Activation::GeluTanh),
        Some("relu2") => Ok(Activation::ReluSquared),
        Some(other) => Err(json.unsupported(format!(
            "`{key}` is `{other}`, and only `silu`, `gelu_new` and `relu2` are implemented"
        ))),
    }
}

/// The size of a head, when it is not given.
fn even_share(json: &Json, hidden: usize, heads: usize) -> Result<usize> {
    let share = hidden.checked_div(heads).filter(|share| share * heads == hidden);
    share.ok_or_else(|| {
        json.invalid(format!("a hidden size of {hidden} does not divide into {heads} attention heads"))
    })
}
