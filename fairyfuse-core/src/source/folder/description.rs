//! All that a checkpoint's small files say: its architecture, its tokenizer and how to sample from it.

use std::path::PathBuf;

use fairyfuse_families::{Family, Placement, language_model};

use super::Store;
use super::hadamard::{self, HADAMARD};
use super::modules::Modules;
use super::quantization::Quantization;
use crate::error::{Error, Result};
use crate::format::{Config, Sampling, Tokens};
use crate::os::Bytes;
use crate::progress::Report;
use crate::source::settings::sampling::Defaults;
use crate::source::settings::special_tokens;
use crate::source::vocabulary::{TokenizerFiles, model_file};
use crate::source::weights::folds::Folds;
use crate::source::weights::unused::Used;
use crate::text::{Json, Tokenizer, parse_settings, read_bounded, read_settings};

pub(super) const CONFIG: &str = "config.json";
const GENERATION: &str = "generation_config.json";
const TOKENIZER: &str = "tokenizer.json";
const SENTENCEPIECE: &str = "tokenizer.model";
const TOKENIZER_CONFIG: &str = "tokenizer_config.json";
const SPECIAL_TOKENS: &str = "special_tokens_map.json";
const ADDED_TOKENS: &str = "added_tokens.json";
const TEMPLATE: &str = "chat_template.jinja";
const TEMPLATE_JSON: &str = "chat_template.json";
const TOOL_TEMPLATE: &str = "additional_chat_templates/tool_use.jinja";
const MOST_TOKENIZER_BYTES: usize = 64 << 20;
const MOST_TEMPLATE_BYTES: usize = 1 << 20;

pub(super) struct Description {
    pub family: &'static Family,
    pub config: Config,
    pub quantization: Quantization,
    /// The contents of [`HADAMARD`], if the checkpoint has it.
    rotation: Option<Json>,
    /// The text of a `tokenizer.json`.
    pub tokenizer: String,
    pub tokens: Tokens,
    pub sampling: Sampling,
    pub notices: Vec<String>,
}

impl Description {
    /// Where each tensor lies that the model reads, in a checkpoint that `has` some full names.
    pub fn placements(&self, has: impl Fn(&str) -> bool) -> impl Iterator<Item = Placement> {
        let has = move |bare: &str| self.is_stored(bare, &has);
        self.config.tensors().map(move |spec| self.family.in_safetensors(&self.config, &spec).choose(&has))
    }

    /// Whether such a checkpoint has a tensor, or the codes that take its place.
    pub fn is_stored(&self, bare: &str, has: impl Fn(&str) -> bool) -> bool {
        let mut names = [bare.to_owned()].into_iter().chain(self.quantization.codes_of(bare));
        names.any(|bare| self.family.spellings(&bare).iter().any(|name| has(name)))
    }

    pub fn used_tensors(&self, has: impl Fn(&str) -> bool) -> Used {
        let in_safetensors = |spec| self.family.in_safetensors(&self.config, &spec);
        let weights = self.config.matrices().map(|matrix| in_safetensors(matrix.weight_tensor()));
        let weights = weights.map(|placement| placement.choose(|bare| self.is_stored(bare, &has)).name);
        let companions = weights.flat_map(|weight| self.quantization.companions(&weight));
        let stored = self
            .placements(&has)
            .flat_map(|placement| [placement.name].into_iter().chain(placement.exponents));
        let spare = self.config.spare_tensors().map(|spec| in_safetensors(spec).name);
        let mut used = Used::new(self.family, self.family.blocks, stored.chain(companions), spare);
        used.may_scale_activations =
            matches!(self.quantization, Quantization::Fp8 { .. } | Quantization::Grouped(_));
        used
    }

    pub fn folds(&self) -> Result<Folds> {
        self.rotation
            .as_ref()
            .map_or(Ok(Folds::default()), |json| hadamard::read(json, self.family, &self.config))
    }
}

pub(super) struct SmallFiles {
    folder: PathBuf,
    present: Vec<&'static str>,
    pub modules: Box<Modules>,
}

impl SmallFiles {
    pub fn fetch(store: &mut dyn Store, report: Report<'_>) -> Result<Self> {
        let folder = store.folder().to_owned();
        if !store.fetch(CONFIG, report)? {
            let problem = format!("there is no {CONFIG}; give the folder of a transformers checkpoint");
            return Err(Error::invalid_file(&folder, problem));
        }
        // For a model of another kind, that is the cause to name, and not some file that it lacks.
        let model = read_settings(&folder.join(CONFIG))?;
        let quantization = Quantization::read(&model)?;
        let (family, config) = Family::read(&model)?;
        quantization.check(&model, family, &config)?;
        let mut present = vec![CONFIG];
        for name in [
            GENERATION,
            TOKENIZER_CONFIG,
            SPECIAL_TOKENS,
            ADDED_TOKENS,
            TEMPLATE,
            TEMPLATE_JSON,
            TOOL_TEMPLATE,
            HADAMARD,
        ] {
            present.extend(store.fetch(name, report)?.then_some(name));
        }
        for name in [TOKENIZER, SENTENCEPIECE] {
            if store.fetch(name, report)? {
                present.push(name);
                return Ok(Self { folder, present, modules: Modules::fetch(store, report)?.into() });
            }
        }
        let problem =
            format!("there is no {TOKENIZER} and no {SENTENCEPIECE}; copy one from the model's repository");
        Err(Error::invalid_file(&folder, problem))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.present.iter().copied().chain(self.modules.files.iter().map(String::as_str))
    }

    fn path(&self, name: &str) -> Option<PathBuf> {
        self.present.contains(&name).then(|| self.folder.join(name))
    }

    /// Empty if the checkpoint lacks the file.
    fn json(&self, name: &str) -> Result<Json> {
        self.path(name).map_or(Ok(Json::default()), |path| read_settings(&path))
    }

    pub fn read(&self) -> Result<Description> {
        let model = self.json(CONFIG)?;
        let (family, config) = Family::read(&model)?;
        let quantization = Quantization::read(&model)?;
        let model = language_model(&model)?;
        let generation = self.json(GENERATION)?;
        let Defaults { sampling, stop_strings, suppressed, mut notices } = if generation.fields.is_empty() {
            Defaults::read_among_others(&model, config.context)
        } else {
            Defaults::read(&generation, config.context)
        };

        let files = TokenizerFiles {
            model: &model,
            config: &self.json(TOKENIZER_CONFIG)?,
            special: &self.json(SPECIAL_TOKENS)?,
            added: &self.json(ADDED_TOKENS)?,
        };
        let config = self.modules.pool(config, files.config)?;
        let (path, own) = self.own_tokenizer(&files)?;
        // Parsed by itself first, so that its own faults are named as such.
        Tokenizer::parse(&path, own.as_bytes())?;
        let mut merged = parse_settings(&path, &own)?.fields.into();
        files.apply(&mut merged, family, &mut notices)?;
        self.modules.normalise(&mut merged)?;
        let tokenizer = merged.to_string();
        drop(merged);

        let mut tokens = special_tokens::read(
            &Tokenizer::parse(&path, tokenizer.as_bytes())?,
            [&generation, &model],
            [files.config, files.special, &self.json(TEMPLATE_JSON)?],
        )?;
        (tokens.stop, tokens.suppressed) = (stop_strings, suppressed);
        self.modules.add_prefixes(&mut tokens)?;
        let template =
            |name| self.path(name).map(|path| read_bounded(&path, MOST_TEMPLATE_BYTES)).transpose();
        let (default, for_tools) = (template(TEMPLATE)?, template(TOOL_TEMPLATE)?);
        // Files take the place of every template in the settings.
        if default.is_some() || for_tools.is_some() {
            tokens.chat_template = default.or(tokens.chat_template).or(for_tools.clone());
            tokens.tool_template = for_tools;
        }
        let rotation = self.path(HADAMARD).map(|path| read_settings(&path)).transpose()?;
        Ok(Description { family, config, quantization, rotation, tokenizer, tokens, sampling, notices })
    }

    /// The file that has the vocabulary, and its contents as a `tokenizer.json`.
    fn own_tokenizer(&self, files: &TokenizerFiles<'_>) -> Result<(PathBuf, String)> {
        if let Some(path) = self.path(SENTENCEPIECE) {
            let text = model_file::json(&path, &Bytes::map(&path)?, files.config, files.added)?;
            return Ok((path, text));
        }
        let path = self.folder.join(TOKENIZER);
        let text = read_bounded(&path, MOST_TOKENIZER_BYTES)?;
        Ok((path, text))
    }
}
