//! Model families, each a description: how to read its `config.json`, and what it calls its tensors.

mod gpt2;
mod llama;
mod rope;

use fairyfuse_shapes::family::{self as shapes, Settings, Sizes};

use crate::error::{Error, Result};
use crate::format::{Activation, Config, NormKind, Positions};
use crate::text::Json;

const FAMILIES: [&Family; 6] =
    [&llama::LLAMA, &llama::MISTRAL, &llama::QWEN2, &llama::QWEN3, &llama::BITNET, &gpt2::GPT2];

pub(super) struct Family {
    /// Its names, and its sizes, which `kernels!` reads too.
    shapes: shapes::Family,
    /// Adds the family's own options to a [`plain_config`].
    config: fn(&Json, Config) -> Result<Config>,
    /// What every name but the head's starts with.
    pub prefix: &'static str,
    /// What follows the prefix in the names of a block's tensors, before its number.
    pub blocks: &'static str,
    /// FairyFuse's name for each part, and the family's.
    names: &'static [(&'static str, &'static str)],
    /// Whether the matrices of a block are stored as inputs × outputs.
    transposed: bool,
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
        let config = (family.config)(json, plain_config(&family.shapes, json)?)?;
        config.check().map_err(|problem| json.invalid(problem))?;
        Ok((family, config))
    }

    /// The names under which a tensor may be stored. A checkpoint of the bare model lacks the prefix.
    pub fn spellings(&self, name: &str) -> Vec<String> {
        let (own, _) = self.tensor_name(name);
        let bare = own.strip_prefix(self.prefix).map(String::from);
        [own].into_iter().chain(bare).collect()
    }

    /// The family's name for a tensor, and whether it is stored transposed.
    pub fn tensor_name(&self, name: &str) -> (String, bool) {
        let prefix = self.prefix;
        match translate(self.names, name) {
            (Some(block), own) => (format!("{prefix}{}.{block}.{own}", self.blocks), self.transposed),
            (None, own) if name.starts_with("head.") => (own, false),
            (None, own) => (format!("{prefix}{own}"), false),
        }
    }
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

/// A model of the sizes that `json` gives, with every option off.
fn plain_config(family: &shapes::Family, json: &Json) -> Result<Config> {
    let Sizes { vocabulary, hidden, intermediate, blocks, heads, kv_heads, head_dim, context, fused_qkv } =
        family.sizes(json)?;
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
    })
}

/// Splits a name such as `blocks.3.q.weight` into its block, and the rest as `names` spells it.
pub(super) fn translate<'a>(names: &[(&str, &str)], name: &'a str) -> (Option<&'a str>, String) {
    let (block, rest) = name.strip_prefix("blocks.").and_then(|rest| rest.split_once('.')).unzip();
    let (part, suffix) = rest.unwrap_or(name).split_once('.').unwrap_or((name, ""));
    let own = names.iter().find(|(ours, _)| *ours == part).map_or(part, |(_, own)| own);
    (block, format!("{own}.{suffix}"))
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
