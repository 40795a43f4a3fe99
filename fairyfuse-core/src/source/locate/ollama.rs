//! Models in Ollama's local store.
//!
//! ```text
//! manifests/HOST/OWNER/NAME/TAG    JSON that lists the model's layers
//! blobs/sha256-HASH                the contents of a layer
//! ```

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::json;

use crate::error::{Error, Result};
use crate::os::{files_under, variable};
use crate::progress::some_of;
use crate::source::Checkpoint;
use crate::source::settings::sampling::Defaults;
use crate::text::{Json, read_settings};

pub(in crate::source) const PREFIX: &str = "ollama:";
/// What a name leaves out.
const HOST_AND_OWNER: [&str; 2] = ["registry.ollama.ai", "library"];
const LATEST: &str = "latest";
/// Where Ollama's service keeps its store on Linux.
const SERVICE_STORES: [&str; 2] = ["/usr/share/ollama/.ollama/models", "/var/lib/ollama"];
const MEDIA_TYPE: &str = "application/vnd.ollama.image.";
/// Ollama's, for a model that sets only other parts of its sampling.
const TEMPERATURE: f64 = 0.8;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OllamaModel {
    /// As in `ollama:name:tag`.
    pub name: String,
    pub manifest: PathBuf,
    blobs: PathBuf,
    layers: Vec<Layer>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Layer {
    media_type: String,
    digest: String,
}

fn stores() -> Vec<PathBuf> {
    let own = std::env::home_dir().map(|home| home.join(".ollama/models"));
    variable("OLLAMA_MODELS")
        .map_or_else(|| own.into_iter().chain(SERVICE_STORES.map(Into::into)).collect(), |it| vec![it])
}

/// The shortest name of each model, with its store and its manifest.
fn manifests() -> impl Iterator<Item = (String, PathBuf, PathBuf)> {
    stores().into_iter().flat_map(|store| {
        let folder = store.join("manifests");
        files_under(&folder, 4).into_iter().filter_map(move |path| {
            let parts: Vec<_> =
                path.strip_prefix(&folder).ok()?.iter().map(|part| part.to_str()).collect::<Option<_>>()?;
            let [host, owner, name, tag] = parts[..] else { return None };
            Some((shortest(&[host, owner, name], tag), store.clone(), path.clone()))
        })
    })
}

fn shortest(mut parts: &[&str], tag: &str) -> String {
    for usual in HOST_AND_OWNER.into_iter().skip(3 - parts.len().min(3)) {
        let Some(rest) = parts.strip_prefix(&[usual]) else { break };
        parts = rest;
    }
    format!("{}:{tag}", parts.join("/"))
}

impl OllamaModel {
    /// By `NAME[:TAG]`. As in Ollama, capitals make no difference.
    pub fn find(wanted: &str) -> Result<Self> {
        let (path, tag) =
            wanted.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((wanted, LATEST));
        let wanted = shortest(&path.trim_start_matches('/').split('/').collect::<Vec<_>>(), tag);
        let all: Vec<_> = manifests().collect();
        if let Some((name, store, manifest)) =
            all.iter().find(|(name, ..)| name.eq_ignore_ascii_case(&wanted))
        {
            return Self::read(name, store, manifest);
        }
        let has =
            if all.is_empty() { "no models".into() } else { some_of(all.iter().map(|(name, ..)| name), 20) };
        let store = all.first().map_or_else(|| stores().remove(0), |(_, store, _)| store.clone());
        Err(Error::invalid_file(
            &store,
            format!(
                "Ollama's store lacks {wanted}, and has {has}; run `ollama pull {wanted}`, or set OLLAMA_MODELS to its folder"
            ),
        ))
    }

    /// All whose manifests can be read.
    pub fn list() -> impl Iterator<Item = Self> {
        manifests().filter_map(|(name, store, manifest)| Self::read(&name, &store, &manifest).ok())
    }

    fn read(name: &str, store: &Path, manifest: &Path) -> Result<Self> {
        let listed = read_settings(manifest)?.fields.remove("layers").unwrap_or(json!([]));
        // A digest becomes a file's name.
        let is_sound =
            |layer: &Layer| layer.digest.chars().all(|c| c.is_ascii_alphanumeric() || ":-".contains(c));
        let layers =
            serde_json::from_value(listed).ok().filter(|layers: &Vec<_>| layers.iter().all(is_sound));
        let damaged =
            || Error::invalid_file(manifest, format!("its layers are damaged; run `ollama pull {name}`"));
        let (name, layers) = (format!("{PREFIX}{name}"), layers.ok_or_else(damaged)?);
        Ok(Self { name, manifest: manifest.into(), blobs: store.join("blobs"), layers })
    }

    /// The files of its layers of one `kind`.
    fn blobs(&self, kind: &'static str) -> impl Iterator<Item = PathBuf> {
        let layers =
            self.layers.iter().filter(move |layer| layer.media_type.strip_prefix(MEDIA_TYPE) == Some(kind));
        layers.map(|layer| self.blobs.join(layer.digest.replace(':', "-")))
    }

    /// Its GGUF file.
    pub fn weights(&self) -> Result<PathBuf> {
        let problem = match &self.blobs("model").collect::<Vec<_>>()[..] {
            [blob] if blob.exists() => return Ok(blob.clone()),
            [blob] => format!("its weights, {}, are missing; pull the model again", blob.display()),
            _ => "its weights are not one GGUF file, as those of a cloud model are not; pull another tag"
                .into(),
        };
        Err(Error::invalid_file(&self.manifest, problem))
    }

    pub fn adapters(&self) -> impl Iterator<Item = PathBuf> {
        self.blobs("adapter")
    }

    /// The file with the text of its licence.
    pub fn licence(&self) -> Option<PathBuf> {
        self.blobs("license").next()
    }

    /// Gives `checkpoint` the model's stop strings and sampling defaults, and names what else the store has for it.
    pub fn apply(&self, checkpoint: &mut Checkpoint) -> Result<()> {
        for parameters in self.blobs("params") {
            let defaults = defaults(read_settings(&parameters)?, checkpoint);
            checkpoint.sampling = defaults.sampling;
            checkpoint.tokens.stop.extend(defaults.stop_strings);
            checkpoint.notices.extend(defaults.notices);
        }
        let template = match checkpoint.tokens.chat_template {
            Some(_) => "Ollama's template, in favour of the one in the GGUF file",
            None => "Ollama's template, which is written in Go; to chat, give one with `--chat-template`",
        };
        for (kind, what) in [
            ("template", template),
            ("system", "Ollama's system prompt for this model; give it with `--system`"),
            ("messages", "Ollama's first messages for this model"),
            ("projector", "the part that sees images"),
        ] {
            checkpoint.notices.extend(self.blobs(kind).next().map(|_| format!("left out: {what}")));
        }
        Ok(())
    }
}

/// Those of the `checkpoint`, with what `parameters` change.
fn defaults(mut parameters: Json, checkpoint: &Checkpoint) -> Defaults {
    let (fields, own) = (&mut parameters.fields, checkpoint.sampling);
    for (theirs, ours) in [("stop", "stop_strings"), ("repeat_penalty", "repetition_penalty")] {
        if let Some(value) = fields.remove(theirs) {
            fields.insert(ours.into(), value);
        }
    }
    let is_filtered = ["top_k", "top_p", "min_p"].iter().any(|key| fields.contains_key(*key));
    let temperature =
        if is_filtered && own.temperature == 0.0 { TEMPERATURE } else { own.temperature.into() };
    for (key, value) in [
        ("do_sample", json!(true)),
        ("temperature", json!(temperature)),
        ("top_k", json!(own.top_k)),
        ("top_p", json!(own.top_p)),
        ("min_p", json!(own.min_p)),
        ("repetition_penalty", json!(own.repeat_penalty)),
    ] {
        fields.entry(key).or_insert(value);
    }
    Defaults::read(&parameters, checkpoint.config.context)
}
