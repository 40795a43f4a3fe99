//! A checkpoint in the layout of `transformers`: JSON files beside safetensors.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use super::encoding::Encoding;
use super::family::Family;
use super::tensor::Order;
use super::vocabulary::model_file;
use super::{Checkpoint, Tensor, Tensors, settings};
use crate::format::container::Container;
use crate::os::Bytes;
use crate::progress::Report;
use crate::text::Json;
use crate::{Error, Result, Tokenizer};

const CONFIG: &str = "config.json";
const TOKENIZER: &str = "tokenizer.json";
const SENTENCEPIECE: &str = "tokenizer.model";
const ADDED_TOKENS: &str = "added_tokens.json";
const WEIGHTS: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";
/// Scripts that Fairy2i's authors ship beside their weights. They are never read.
const FAIRY2I_SCRIPTS: [&str; 2] = ["qat_modules.py", "quantization.py"];
const OPTIONAL: [&str; 5] = [
    "generation_config.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "chat_template.jinja",
    "chat_template.json",
];
const MOST_TOKENIZER_BYTES: usize = 64 << 20;
const MOST_TEMPLATE_BYTES: usize = 1 << 20;
const MOST_SHARDS: usize = 1024;

/// Where a checkpoint's files come from.
pub(super) trait Store {
    /// The folder in which they end up.
    fn folder(&self) -> &Path;
    /// Whether the checkpoint has file `name`. If so, it is now in the folder.
    fn fetch(&mut self, name: &str, report: Report<'_>) -> Result<bool>;
    /// The same, without fetching it.
    fn has(&mut self, name: &str) -> Result<bool>;
}

pub(super) struct Folder<'a>(pub &'a Path);

impl Store for Folder<'_> {
    fn folder(&self) -> &Path {
        self.0
    }

    fn fetch(&mut self, name: &str, _: Report<'_>) -> Result<bool> {
        self.has(name)
    }

    /// A dangling link counts, so that it is reported and not passed over.
    fn has(&mut self, name: &str) -> Result<bool> {
        Ok(self.0.join(name).symlink_metadata().is_ok())
    }
}

pub(super) struct Files {
    folder: PathBuf,
    /// Every file that is there, but for the weights.
    present: Vec<&'static str>,
    shards: Vec<String>,
}

impl Files {
    /// `named` is a file of weights that the user pointed at.
    pub fn find(store: &mut dyn Store, named: Option<&str>, report: Report<'_>) -> Result<Self> {
        let folder = store.folder().to_owned();
        if !store.fetch(CONFIG, report)? {
            return Err(Error::invalid_file(
                &folder,
                format!("there is no {CONFIG}; give the folder of a transformers checkpoint"),
            ));
        }
        // A model that cannot be converted is refused before its weights are downloaded.
        Family::read(&Json::read(&folder.join(CONFIG))?)?;
        let mut present = vec![CONFIG];
        for name in OPTIONAL.into_iter().chain(FAIRY2I_SCRIPTS).chain([TOKENIZER]) {
            present.extend(store.fetch(name, report)?.then_some(name));
        }
        if !present.contains(&TOKENIZER) {
            if !store.fetch(SENTENCEPIECE, report)? {
                return Err(Error::invalid_file(
                    &folder,
                    format!(
                        "there is no {TOKENIZER} and no {SENTENCEPIECE}; copy one from the model's repository"
                    ),
                ));
            }
            present.push(SENTENCEPIECE);
            present.extend(store.fetch(ADDED_TOKENS, report)?.then_some(ADDED_TOKENS));
        }

        let listed = if store.fetch(INDEX, report)? {
            Some(shard_names(&Json::read(&folder.join(INDEX))?)?)
        } else {
            None
        };
        let shards = match (named, listed) {
            (Some(named), Some(listed)) if listed.iter().any(|shard| shard == named) => listed,
            (Some(named), _) => vec![named.into()],
            (None, _) if store.has(WEIGHTS)? => vec![WEIGHTS.into()],
            (None, Some(listed)) => listed,
            (None, None) => return Err(no_weights(store)?),
        };
        for shard in &shards {
            if !store.fetch(shard, report)? {
                return Err(Error::invalid_file(
                    &folder,
                    format!("shard {shard} is missing; download or copy it again"),
                ));
            }
        }
        present.extend(store.has(INDEX)?.then_some(INDEX));
        Ok(Self { folder, present, shards })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        let names = self.present.iter().copied().chain(self.shards.iter().map(String::as_str));
        names.map(|name| self.folder.join(name)).collect()
    }

    pub fn fairy2i_script(&self) -> Option<&'static str> {
        FAIRY2I_SCRIPTS.into_iter().find(|script| self.present.contains(script))
    }

    pub fn read(&self) -> Result<Checkpoint> {
        let path = |name: &'static str| self.present.contains(&name).then(|| self.folder.join(name));
        let json = |name| path(name).map_or(Ok(Json::default()), |path| Json::read(&path));
        let [generation, tokenizer_config, special_tokens, template, template_json] = OPTIONAL;
        let (config_json, generation) = (json(CONFIG)?, json(generation)?);
        let (family, config) = Family::read(&config_json)?;

        let (tokenizer_path, tokenizer_config) =
            (path(SENTENCEPIECE).unwrap_or(self.folder.join(TOKENIZER)), json(tokenizer_config)?);
        let tokenizer = match path(SENTENCEPIECE) {
            Some(path) => {
                model_file::json(&path, &Bytes::map(&path)?, &tokenizer_config, &json(ADDED_TOKENS)?)?
            }
            None => Json::read_text(&tokenizer_path, MOST_TOKENIZER_BYTES)?,
        };
        let mut tokens = settings::tokens(
            &Tokenizer::parse(&tokenizer_path, tokenizer.as_bytes())?,
            [&generation, &config_json],
            [&tokenizer_config, &json(special_tokens)?, &json(template_json)?],
        )?;
        if let Some(path) = path(template) {
            tokens.chat_template = Some(Json::read_text(&path, MOST_TEMPLATE_BYTES)?);
        }
        // Old checkpoints keep their sampling defaults in `config.json`.
        let sampling =
            settings::sampling(if generation.fields.is_empty() { &config_json } else { &generation })?;

        let open = |shard: &String| {
            let path = self.folder.join(shard);
            Container::parse(&path, Bytes::map(&path)?, "safetensors")
        };
        let shards = self.shards.iter().map(open).collect::<Result<_>>()?;
        let tensors = Box::new(Shards { folder: self.folder.clone(), family, shards });
        Ok(Checkpoint { config, tokenizer, tokens, sampling, tensors })
    }
}

fn no_weights(store: &mut dyn Store) -> Result<Error> {
    let problem = if store.has("pytorch_model.bin")? || store.has("pytorch_model.bin.index.json")? {
        "the weights are pickled (pytorch_model.bin), and unpickling can run any code. To get safetensors, load a \
         checkpoint that you trust in transformers and call `model.save_pretrained(FOLDER)`"
            .into()
    } else {
        format!("there is no {WEIGHTS} and no {INDEX}; download or copy the weights too")
    };
    Ok(Error::invalid_file(store.folder(), problem))
}

fn shard_names(index: &Json) -> Result<Vec<String>> {
    let map: BTreeMap<String, String> = index
        .get("weight_map")
        .and_then(|map| serde_json::from_value(map.clone()).ok())
        .ok_or_else(|| index.invalid("`weight_map` must map each tensor to the name of its shard"))?;
    let shards: BTreeSet<_> = map.into_values().collect();
    if shards.len() > MOST_SHARDS {
        return Err(
            index.invalid(format!("it names {} shards, and the limit is {MOST_SHARDS}", shards.len()))
        );
    }
    let is_inside = |shard: &&String| {
        !shard.is_empty()
            && !shard.contains(['\\', ':', '?', '#', '%'])
            && Path::new(shard).components().all(|part| matches!(part, Component::Normal(_)))
    };
    match shards.iter().find(|shard| !is_inside(shard)) {
        Some(shard) => Err(index
            .invalid(format!("shard `{shard}` lies outside the checkpoint's folder; give plain file names"))),
        None => Ok(shards.into_iter().collect()),
    }
}

struct Shards {
    folder: PathBuf,
    family: &'static Family,
    shards: Vec<Container>,
}

impl Tensors for Shards {
    fn get(&self, name: &str, shape: &[usize]) -> Result<Tensor> {
        let (own_name, transposed) = self.family.tensor_name(name);
        let find = |name: &str| self.shards.iter().find_map(|shard| Some((shard, shard.get(name)?)));
        // A checkpoint of the bare model lacks the prefix.
        let Some((shard, stored)) =
            find(&own_name).or_else(|| find(own_name.strip_prefix(self.family.prefix)?))
        else {
            let stem = own_name.trim_end_matches("weight");
            let problem = match find(&format!("{stem}qweight")) {
                Some(_) => format!(
                    "{stem}qweight shows that the checkpoint is already quantised (GPTQ or AWQ); convert the original"
                ),
                None => format!(
                    "tensor {own_name} is missing; check that the weights are whole and belong to this {CONFIG}"
                ),
            };
            return Err(Error::invalid_file(&self.folder, problem));
        };
        let Some(encoding) = Encoding::of_dtype(stored.dtype) else {
            let problem = format!(
                "tensor {own_name} is {}, perhaps already quantised; convert a BF16, F16 or F32 checkpoint",
                stored.dtype
            );
            return Err(Error::unsupported(&shard.path, problem));
        };
        let order = if transposed && shape.len() == 2 { Order::Transposed } else { Order::Plain };
        Tensor::new((&shard.path, own_name), stored.bytes, encoding, order, stored.shape, shape)
    }
}
