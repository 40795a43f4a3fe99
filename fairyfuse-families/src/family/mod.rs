//! Model families. Each is one file: how to read its settings, and what it calls its tensors, in `transformers` and in GGUF.

// What they share.
mod plain;
mod pooling;
mod rope;
mod wanted;

mod bert;
mod bitnet;
mod gemma3;
mod gemma4;
mod gemma4_assistant;
mod gpt2;
mod gpt_oss;
mod granite;
mod lfm;
mod llama;
mod mistral;
mod nomic_bert;
mod phi3;
mod qwen;
mod qwen3_5;
mod smollm3;

use serde_json::Value;

use self::wanted::Wanted;
use crate::description::{Config, TensorSpec};
use crate::speech::TokenizerChoice;
use crate::{CallForm, Json, Metadata, Placement, Result, TokenizerClass};

const FAMILIES: [&[Family]; 16] = [
    llama::FORMS,
    mistral::FORMS,
    qwen::FORMS,
    qwen3_5::FORMS,
    gemma3::FORMS,
    gemma4::FORMS,
    gemma4_assistant::FORMS,
    gpt_oss::FORMS,
    phi3::FORMS,
    lfm::FORMS,
    granite::FORMS,
    smollm3::FORMS,
    bitnet::FORMS,
    gpt2::FORMS,
    bert::FORMS,
    nomic_bert::FORMS,
];

/// The key under which a model with a vision tower has the settings of its language model.
const TEXT_CONFIG: &str = "text_config";

/// What a checkpoint's tensors for drafting are, where they make no drafting head that can run.
pub const UNUSED_DRAFTING: &str = "the blocks that draft several tokens";

/// One form of a family. Each starts from [`plain::FAMILY`], and gives what differs.
pub struct Family {
    /// Its `model_type`s.
    model_types: &'static [&'static str],
    /// The classes of `transformers` that it can run.
    classes: &'static [&'static str],
    from_json: fn(&Json) -> Result<Config>,
    /// What every name but the head's starts with, in one checkpoint or another. None starts with an earlier one.
    pub prefixes: &'static [&'static str],
    /// What follows the prefix in the names of a block's tensors, before its number.
    pub blocks: &'static str,
    /// What the names of its drafting head's block start with, if it may have one.
    drafting_head: Option<&'static str>,
    in_safetensors: fn(&Wanted<'_>) -> Placement,
    /// How the names start of whole parts that text does not need, and what each is.
    pub left_out: &'static [(&'static str, &'static str)],

    /// Its names in GGUF.
    architectures: &'static [&'static str],
    from_gguf: fn(&Metadata<'_>) -> Result<Config>,
    in_gguf: fn(&Wanted<'_>) -> Placement,
    /// How it splits a text, for GGUF files from before they said so.
    pub splitting: &'static str,
    /// Whether its special tokens take the white space after them, where a GGUF file has SentencePiece.
    pub strips_after_special: bool,

    tokenizer: TokenizerChoice,
    /// How it calls a tool, where its template takes tools and shows no call.
    pub calls: Option<CallForm>,
}

impl Family {
    fn all() -> impl Iterator<Item = &'static Self> {
        FAMILIES.into_iter().flatten()
    }

    pub fn named(model_type: &str) -> Option<&'static Self> {
        Self::all().find(|family| family.model_types.contains(&model_type))
    }

    /// By its name in GGUF.
    pub fn of_architecture(architecture: &str) -> Option<&'static Self> {
        Self::all().find(|family| family.architectures.contains(&architecture))
    }

    /// Reads a `config.json`.
    pub fn read(json: &Json) -> Result<(&'static Self, Config)> {
        let model_type = json.text("model_type")?;
        let classes = json.texts("architectures")?.unwrap_or_default();
        let fits = |family: &&Self| {
            let has_class = classes.iter().any(|class| family.classes.contains(class));
            model_type.map_or(has_class, |name| {
                family.model_types.contains(&name) && (has_class || classes.is_empty())
            })
        };
        let Some(family) = Self::all().find(fits) else {
            let found: Vec<_> =
                model_type.into_iter().chain(classes).map(|name| format!("`{name}`")).collect();
            let found = if found.is_empty() { "with no `model_type`".into() } else { found.join(" ") };
            let known = Self::list(|family| family.model_types);
            return Err(json.unsupported(format!("unknown architecture {found}; FairyFuse runs {known}")));
        };
        let mut config = (family.from_json)(&language_model(json)?)?;
        config.family = model_type.unwrap_or(family.model_types[0]).into();
        config.check().map_err(|problem| json.invalid(problem))?;
        Ok((family, config))
    }

    /// The same for the sizes of its matrices alone. Settings that cannot change those are not looked at.
    pub fn read_sizes(mut json: Json) -> Result<Config> {
        const BESIDE_THE_POINT: [&str; 6] =
            ["rope_", "partial_rotary", "hidden_act", "activation_", "scale_attn", "add_cross_attention"];
        let has_type = json.get("model_type").is_some();
        let matters = |key: &String, _: &mut Value| {
            !(BESIDE_THE_POINT.iter().any(|start| key.starts_with(start))
                || has_type && key == "architectures")
        };
        json.fields.retain(matters);
        if let Some(Value::Object(inner)) = json.fields.get_mut(TEXT_CONFIG) {
            inner.retain(matters);
        }
        Self::read(&json).map(|(_, config)| config)
    }

    /// Reads a GGUF file's metadata. It comes with notices for the user.
    pub fn read_gguf(metadata: &Metadata<'_>) -> Result<(&'static Self, Config, Vec<String>)> {
        let architecture = &metadata.architecture;
        let Some(family) = Self::of_architecture(architecture) else {
            let known = Self::list(|family| family.architectures);
            return Err(metadata.unsupported(format!(
                "unknown architecture `{architecture:.60}`; from GGUF, FairyFuse runs {known}"
            )));
        };
        let mut config = (family.from_gguf)(metadata)?;
        if config.pooling.is_none()
            && let Some(pooling) = pooling::from_gguf(metadata)?
        {
            config = config.pooled(pooling);
        }
        if config.family.is_empty() {
            config.family = family.model_types[0].into();
        }
        let notices = metadata.finish()?;
        config.check().map_err(|problem| metadata.invalid(problem))?;
        Ok((family, config, notices))
    }

    fn list(names: fn(&Self) -> &[&str]) -> String {
        Self::all().flat_map(names).copied().collect::<Vec<_>>().join(", ")
    }

    /// Where a checkpoint of `transformers` may keep the tensor of `spec`. Names lack their prefix.
    pub fn in_safetensors(&self, config: &Config, spec: &TensorSpec) -> Placement {
        let mut wanted = Wanted::new(config, spec, self.blocks);
        if let Some(start) = self.drafting_head.filter(|_| config.is_drafting(spec.id)) {
            wanted.start = start.into();
        }
        (self.in_safetensors)(&wanted)
    }

    /// Gives `config` the family's drafting head, if a checkpoint `has` each of its tensors. Settings cannot tell, since
    /// fine-tuning drops the head and keeps its key.
    pub fn add_drafting_head(&self, config: &mut Config, has: impl Fn(&Config, &TensorSpec) -> bool) {
        config.drafting_head = self.drafting_head.is_some();
        config.drafting_head &= config.check().is_ok()
            && config.tensors().filter(|spec| config.is_drafting(spec.id)).all(|spec| has(config, &spec));
    }

    pub fn in_gguf(&self, config: &Config, spec: &TensorSpec) -> Placement {
        (self.in_gguf)(&Wanted::new(config, spec, "blk"))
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
        if bare.starts_with(plain::HEAD) { bare.into() } else { format!("{}{bare}", self.prefixes[0]) }
    }

    /// The class that `AutoTokenizer` takes, or the `stated` name if that one is not implemented.
    pub fn tokenizer_class<'a>(&self, stated: Option<&'a str>) -> Result<TokenizerClass, &'a str> {
        self.tokenizer.class(stated)
    }
}

/// The settings of a checkpoint's language model. Beside a vision tower, they lie one level down.
pub fn language_model(json: &Json) -> Result<Json> {
    const TIED: &str = "tie_word_embeddings";
    let Some(inner) = json.object(TEXT_CONFIG)? else { return Ok(json.clone()) };
    let is_misplaced = |key: &&str| json.get(key).is_some_and(|outer| Some(outer) != inner.get(key));
    if let Some(key) = ["rope_scaling", "rope_parameters"].into_iter().find(is_misplaced) {
        return Err(json.invalid(format!(
            "`{key}` has no effect beside `{TEXT_CONFIG}`; set `rope_parameters` in there"
        )));
    }
    let mut merged = json.clone();
    merged.fields.extend(inner.fields.into_iter().filter(|(key, value)| !value.is_null() || !json.has(key)));
    if json.flag(TIED)? == Some(true) {
        merged.fields.insert(TIED.into(), true.into());
    }
    Ok(merged)
}
