//! A loaded file, whatever its task.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fairyfuse::{
    Builtin, Cancel, Draft, EmbedOptions, Encoder, Error, KvCache, LoadOptions, ModelInfo, Prefill,
    PromptCache, Result, Task, Tokenizer,
};
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::errors::{ArgumentError, raise};
use crate::fork::Unforked;
use crate::stream::Stream;
use crate::values::{COUNT, FLAG, Json, PATH, Prompt, TEXT, Text, float_bytes, token_ids};
use crate::work;
use crate::writer::{Writer, Written};

enum Network {
    Writer(Writer),
    Encoder(Arc<Encoder>),
}

/// Threads may share it.
#[pyclass(frozen, module = "fairyfuse._native")]
pub struct Model {
    network: Unforked<Network>,
    #[pyo3(get)]
    name: String,
    #[pyo3(get)]
    context_length: usize,
    #[pyo3(get)]
    vocabulary_size: usize,
    /// The values in a vector of an encoder.
    #[pyo3(get)]
    dimensions: Option<usize>,
}

#[pymethods]
impl Model {
    #[new]
    fn new(py: Python<'_>, path: PathBuf, settings: Json) -> PyResult<Self> {
        work::brief(py, || Self::load(&path, &settings))
    }

    fn stream(&self, py: Python<'_>, prompt: Prompt, options: Json) -> PyResult<(Stream, Vec<String>)> {
        let writer = self.writer()?;
        work::brief(py, || writer.stream(&prompt, &options))
    }

    fn chat(&self, py: Python<'_>, messages: Json, options: Json) -> PyResult<(Stream, Vec<String>)> {
        let writer = self.writer()?;
        work::brief(py, || writer.chat(&messages, &options))
    }

    fn batch(
        &self,
        prompts: Vec<Prompt>,
        options: Json,
        reporter: &Bound<'_, PyAny>,
    ) -> PyResult<(Vec<Written>, Vec<String>)> {
        self.writer()?.batch(&prompts, &options, reporter)
    }

    fn logits<'py>(&self, ids: Vec<i64>, reporter: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyByteArray>> {
        float_bytes(reporter.py(), self.writer()?.logits(&ids, reporter)?)
    }

    fn tokenize(&self, py: Python<'_>, text: Text, add_special: bool) -> PyResult<Vec<u32>> {
        let tokenizer = self.tokenizer()?;
        work::brief(
            py,
            || if add_special { tokenizer.encode(&text.0) } else { tokenizer.encode_plain(&text.0) },
        )
    }

    fn detokenize(&self, py: Python<'_>, ids: Vec<i64>) -> PyResult<String> {
        let tokenizer = self.tokenizer()?;
        work::brief(py, || Ok(tokenizer.decode(&token_ids(&ids, self.vocabulary_size)?)))
    }

    /// The vectors of `texts`, or with a `query` their scores.
    fn encode<'py>(
        &self,
        query: Option<Text>,
        texts: Vec<Text>,
        options: Json,
        reporter: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyByteArray>> {
        let Network::Encoder(encoder) = self.network.get()? else {
            return Err(ArgumentError::new_err(format!(
                "{} writes text; load a model that was made for embeddings or for reranking",
                self.name
            )));
        };
        let (encoder, options, cancel) =
            (Arc::clone(encoder), embed_options(&options).map_err(raise)?, Cancel::default());
        let vectors = work::long(reporter, &cancel.clone(), move |reporter| {
            let (passages, mut vectors) =
                (encoder.passages(query.as_ref().map(Text::as_ref), &texts, &options)?, Vec::new());
            for portion in encoder.portions(&passages).take_while(|_| !cancel.is_cancelled()) {
                vectors.extend(encoder.encode(portion, &options)?);
                reporter.step("embedding", vectors.len() as u64, passages.len() as u64);
            }
            Ok(vectors)
        })?;
        float_bytes(reporter.py(), vectors)
    }
}

impl Model {
    fn load(path: &Path, settings: &Json) -> Result<Self> {
        let (options, template) = (load_options(settings)?, settings.get::<String>("chat_template", TEXT)?);
        let info = ModelInfo::read::<Builtin>(path, &options)?;
        let (name, context_length, dimensions, network) = if info.task == Task::Generate {
            let writer = Writer::new(fairyfuse::Model::load(path, &options)?, template.as_deref())?;
            (writer.model.name().into(), writer.model.context_length(), None, Network::Writer(writer))
        } else if template.is_some() {
            return Err(Error::InvalidArgument(
                "an encoder has no use for a chat template; leave it out".into(),
            ));
        } else {
            let encoder = Encoder::load(path, &options)?;
            (
                encoder.name().into(),
                encoder.context_length(),
                Some(encoder.dimensions()),
                Network::Encoder(encoder.into()),
            )
        };
        let vocabulary_size = info.config["vocabulary"].as_u64().unwrap_or_default() as usize;
        Ok(Self { network: Unforked::new(network), name, context_length, vocabulary_size, dimensions })
    }

    fn writer(&self) -> PyResult<&Writer> {
        match self.network.get()? {
            Network::Writer(writer) => Ok(writer),
            Network::Encoder(_) => Err(ArgumentError::new_err(format!(
                "{} is an encoder, and writes no text; use `embed` or `rerank`",
                self.name
            ))),
        }
    }

    fn tokenizer(&self) -> PyResult<&Tokenizer> {
        Ok(match self.network.get()? {
            Network::Writer(writer) => writer.model.tokenizer(),
            Network::Encoder(encoder) => encoder.tokenizer(),
        })
    }
}

fn load_options(settings: &Json) -> Result<LoadOptions> {
    let mut options = LoadOptions::default();
    options.threads = settings.get("threads", COUNT)?;
    options.context = settings.get("context", COUNT)?;
    let prefills = [("auto", Prefill::Auto), ("exact", Prefill::Exact), ("int8", Prefill::Int8)];
    options.prefill = settings.choice("prefill", &prefills)?.unwrap_or_default();
    let caches = [("auto", KvCache::Auto), ("f16", KvCache::F16), ("int8", KvCache::Int8)];
    options.kv_cache = settings.choice("kv_cache", &caches)?.unwrap_or_default();
    options.draft = settings.get("draft", PATH)?.map_or(Draft::Text, Draft::Model);
    options.prompt_cache = settings.get::<PathBuf>("prompt_cache", PATH)?.map(|folder| {
        let mut cache = PromptCache::new(folder);
        // Its own thread may tell this, which must not wait for the GIL.
        cache.notice = |text| eprintln!("{text}");
        cache
    });
    Ok(options)
}

fn embed_options(settings: &Json) -> Result<EmbedOptions> {
    let mut options = EmbedOptions::default();
    options.truncate = settings.get("truncate", FLAG)?.unwrap_or(false);
    options.dimensions = settings.get("dimensions", COUNT)?;
    options.normalize = settings.get("normalize", FLAG)?;
    options.task = settings.get("task", TEXT)?;
    Ok(options)
}
