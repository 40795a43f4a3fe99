//! What `sentence-transformers` adds to a checkpoint: how to pool, dense layers, and the prefixes of tasks.

use std::path::{Path, PathBuf};

use fairyfuse_families::Placement;
use serde::Deserialize;
use serde_json::{Value, json};

use super::shards::Shards;
use super::{Store, WEIGHTS, is_inside};
use crate::error::{Error, Result};
use crate::format::{Config, DenseConfig, Outcome, Pooling, PoolingConfig, Role, TensorSpec, Tokens};
use crate::progress::Report;
use crate::source::{Checkpoint, Tensor, Tensors};
use crate::text::{Json, read_bounded, read_settings};

const LIST: &str = "modules.json";
const OF_TRANSFORMER: &str = "sentence_bert_config.json";
const OF_MODEL: &str = "config_sentence_transformers.json";
/// Each way to pool: its name, and how its flag of older versions ends.
const MODES: [(&str, &str, Pooling); 4] = [
    ("cls", "cls_token", Pooling::First),
    ("lasttoken", "lasttoken", Pooling::Last),
    ("mean", "mean_tokens", Pooling::Mean),
    ("max", "max_tokens", Pooling::Max),
];

#[derive(Deserialize)]
struct Listed {
    path: String,
    #[serde(rename = "type")]
    class: String,
}

/// Empty for a checkpoint that has no list of modules.
#[derive(Default)]
pub(super) struct Modules {
    folder: PathBuf,
    pub files: Vec<String>,
    mode: Option<Pooling>,
    /// Each with its file of weights.
    dense: Vec<(DenseConfig, String)>,
    normalises: bool,
    of_transformer: Json,
    of_model: Json,
}

impl Modules {
    pub fn fetch(store: &mut dyn Store, report: Report<'_>) -> Result<Self> {
        let mut modules = Self { folder: store.folder().into(), ..Self::default() };
        let Some(path) = modules.take(store, LIST, report)? else { return Ok(modules) };
        let listed: Vec<Listed> = serde_json::from_str(&read_bounded(&path, 1 << 16)?).map_err(|cause| {
            Error::invalid_file(&path, format!("this is no list of modules ({cause}); get the file again"))
        })?;
        for (at, Listed { path: folder, class }) in listed.iter().enumerate() {
            let [settings, weights] = ["config.json", WEIGHTS].map(|name| format!("{folder}/{name}"));
            let follows_pooling = modules.mode.is_some() && !modules.normalises;
            match class.rsplit('.').next() {
                Some("Transformer") if at == 0 && folder.is_empty() => {}
                Some("Pooling") if at == 1 => {
                    modules.mode = Some(mode(&read_settings(&modules.require(store, &settings, report)?)?)?)
                }
                Some("Dense") if follows_pooling => {
                    let layer = dense(&read_settings(&modules.require(store, &settings, report)?)?)?;
                    modules.require(store, &weights, report)?;
                    modules.dense.push((layer, weights));
                }
                Some("Normalize") if follows_pooling => modules.normalises = true,
                _ => {
                    let problem = format!(
                        "module {at} is `{class:.100}`, and only a transformer in this folder, a pooling, dense layers and a norm are implemented, in that order"
                    );
                    return Err(Error::unsupported(&path, problem));
                }
            }
        }
        let mut optional = |name| {
            modules.take(store, name, report)?.map_or(Ok(Json::default()), |path| read_settings(&path))
        };
        (modules.of_transformer, modules.of_model) = (optional(OF_TRANSFORMER)?, optional(OF_MODEL)?);
        Ok(modules)
    }

    fn take(&mut self, store: &mut dyn Store, name: &str, report: Report<'_>) -> Result<Option<PathBuf>> {
        let is_there = is_inside(name) && store.fetch(name, report)?;
        self.files.extend(is_there.then(|| name.into()));
        Ok(is_there.then(|| self.folder.join(name)))
    }

    fn require(&mut self, store: &mut dyn Store, name: &str, report: Report<'_>) -> Result<PathBuf> {
        let problem =
            || format!("it needs {name:.200}, which is missing; copy that from the model's repository");
        self.take(store, name, report)?.ok_or_else(|| Error::invalid_file(&self.folder.join(LIST), problem()))
    }

    /// Gives `config` its pooling, without the dense layers. Newer versions keep the length of a text in the config of
    /// the `tokenizer`.
    pub fn pool(&self, mut config: Config, tokenizer: &Json) -> Result<Config> {
        if let Some(mode) = self.mode {
            config = config.pooled(PoolingConfig::plain(
                mode,
                if self.normalises { Outcome::UnitVector } else { Outcome::Vector },
            ));
        }
        let Some(pooling) = &mut config.pooling else { return Ok(config) };
        let of_tokenizer =
            tokenizer.get("model_max_length").and_then(Value::as_u64).map(|length| length as usize);
        pooling.most_tokens = self
            .of_transformer
            .size("max_seq_length")?
            .or(of_tokenizer)
            .filter(|&most| most < config.context);
        config.check().map_err(|problem| Error::unsupported(&self.folder, problem))?;
        Ok(config)
    }

    /// Adds what is to be done to a text, to the contents of a `tokenizer.json`.
    pub fn normalise(&self, tokenizer: &mut Value) -> Result<()> {
        if self.of_transformer.flag("do_lower_case")? == Some(true) {
            let steps = [json!({"type": "Lowercase"}), tokenizer["normalizer"].take()];
            tokenizer["normalizer"] = json!({"type": "Sequence", "normalizers": Vec::from_iter(steps.into_iter().filter(Value::is_object))});
        }
        Ok(())
    }

    pub fn add_prefixes(&self, tokens: &mut Tokens) -> Result<()> {
        let prefixes = self.of_model.object("prompts")?.unwrap_or_default();
        for task in prefixes.fields.keys() {
            tokens.prefixes.insert(task.clone(), prefixes.text(task)?.unwrap_or_default().into());
        }
        tokens.default_task = self.of_model.text("default_prompt_name")?.map(Into::into);
        Ok(())
    }

    /// Adds the dense layers, whose weights lie in files of their own.
    pub fn add_dense_layers(&self, mut checkpoint: Checkpoint) -> Result<Checkpoint> {
        let Some(pooling) = checkpoint.config.pooling.as_mut().filter(|_| !self.dense.is_empty()) else {
            return Ok(checkpoint);
        };
        pooling.dense = self.dense.iter().map(|(layer, _)| *layer).collect();
        checkpoint.config.check().map_err(|problem| Error::unsupported(&self.folder.join(LIST), problem))?;
        let open = |(layer, name): &(DenseConfig, String)| {
            let file = Shards::open(&self.folder, std::slice::from_ref(name), checkpoint.family)?;
            refuse_spare(&self.folder.join(name), &file, layer).map(|()| file)
        };
        let layers = self.dense.iter().map(open).collect::<Result<_>>()?;
        Ok(Checkpoint {
            tensors: Box::new(WithDenseLayers { model: checkpoint.tensors, layers }),
            ..checkpoint
        })
    }
}

fn mode(json: &Json) -> Result<Pooling> {
    json.refuse_unless(&[("include_prompt", json!(true))])?;
    let flags = json.fields.iter().filter(|(_, value)| **value == true);
    let mut asked: Vec<_> = flags.filter_map(|(key, _)| key.strip_prefix("pooling_mode_")).collect();
    match json.get("pooling_mode") {
        Some(Value::String(name)) => asked = vec![name],
        Some(_) => asked = json.texts("pooling_mode")?.unwrap_or_default(),
        None => {}
    }
    let found = MODES.into_iter().find(|&(name, flag, _)| asked == [name] || asked == [flag]);
    let problem = || {
        format!(
            "it pools by {:.100}, and only one of cls, lasttoken, mean and max is implemented",
            json!(asked).to_string()
        )
    };
    Ok(found.ok_or_else(|| json.unsupported(problem()))?.2)
}

fn dense(json: &Json) -> Result<DenseConfig> {
    json.refuse_unless(&[("use_residual", json!(false))])?;
    let tanh = match json.text("activation_function")?.and_then(|class| class.rsplit('.').next()) {
        None | Some("Tanh") => true,
        Some("Identity") => false,
        Some(other) => {
            return Err(json
                .unsupported(format!(
                    "its activation is `{other:.60}`, and only Tanh and Identity are implemented"
                ))
                .into());
        }
    };
    Ok(DenseConfig {
        outputs: json.size("out_features")?.unwrap_or(0),
        bias: json.flag("bias")?.unwrap_or(true),
        tanh,
    })
}

fn refuse_spare(path: &Path, file: &Shards, layer: &DenseConfig) -> Result<()> {
    let is_used = |name: &str| name == "linear.weight" || (layer.bias && name == "linear.bias");
    let Some(name) = file.names().find(|name| !is_used(name)) else { return Ok(()) };
    Err(Error::unsupported(
        path,
        format!("the layer's config has no place for tensor {name:.200}, which would change the results"),
    ))
}

struct WithDenseLayers {
    model: Box<dyn Tensors>,
    layers: Vec<Shards>,
}

impl Tensors for WithDenseLayers {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        let layer = match spec.id.role {
            Role::FirstDense => &self.layers[0],
            Role::SecondDense => &self.layers[1],
            _ => return self.model.get(config, spec),
        };
        layer.stored(Placement::whole(format!("linear.{}", spec.suffix()), &spec.shape))
    }
}
