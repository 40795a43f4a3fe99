//! Works out what a user means by the name of a checkpoint.

pub(super) mod files;
pub(super) mod hub_id;
pub(super) mod installed;
pub(super) mod ollama;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use self::files::Files;
use self::hub_id::{HubId, Wanted};
use self::ollama::OllamaModel;
use super::adapter::AdapterFiles;
use super::folder::{self, Folder};
use super::gguf::{self, Gguf};
use super::{Destination, Source};
use crate::error::{Error, Result};
use crate::format::ModelFile;
use crate::format::container::Container;
use crate::os::Bytes;
use crate::progress::Report;

#[derive(Debug, PartialEq)]
pub(crate) enum Location {
    /// A `.fairy` file, or a file that is nothing else either.
    Model(PathBuf),
    Gguf(PathBuf),
    /// A checkpoint's folder, and the file of weights in it if the user named one.
    Folder(PathBuf, Option<String>),
    Hub(HubId),
    Ollama(OllamaModel),
}

impl Location {
    /// A path that exists wins over a hub id of the same spelling.
    pub fn parse(given: &Path) -> Result<Self> {
        let metadata = match given.metadata() {
            Ok(metadata) => metadata,
            // To Windows, a URL or `owner/name:TYPE` is no valid name. And a file may have the name of an owner.
            Err(cause)
                if matches!(
                    cause.kind(),
                    ErrorKind::NotFound | ErrorKind::InvalidFilename | ErrorKind::NotADirectory
                ) =>
            {
                if let Some(name) = given.to_str().and_then(|text| text.trim().strip_prefix(ollama::PREFIX)) {
                    return OllamaModel::find(name).map(Self::Ollama);
                }
                let problem = "no such file or folder; give a .fairy file, a checkpoint, or a hub id such as openai-community/gpt2";
                return given
                    .to_str()
                    .and_then(hub_id)
                    .map(Self::Hub)
                    .ok_or_else(|| Error::invalid_file(given, problem));
            }
            Err(cause) => return Err(Error::io("open", given)(cause)),
        };
        if metadata.is_dir() {
            return Ok(Self::Folder(newest_snapshot(given).unwrap_or_else(|| given.into()), None));
        }
        // The link itself tells the folder: in a hub cache, its target lies among the blobs.
        let folder = given.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let name = given.file_name().unwrap_or_default().to_string_lossy();
        let bytes = Bytes::map(given)?;
        Ok(if ModelFile::recognises(&bytes) {
            Self::Model(given.into())
        } else if Gguf::recognises(&bytes) {
            Self::Gguf(given.into())
        } else if name.ends_with(".safetensors") {
            Self::Folder(folder.into(), Some(name.into()))
        } else if name == "config.json" || name.ends_with(".index.json") || name.starts_with("pytorch_model")
        {
            Self::Folder(folder.into(), None)
        } else {
            Self::Model(given.into())
        })
    }

    /// What stays the same about a source while its files change.
    pub fn identity(&self) -> String {
        match self {
            Self::Model(path) | Self::Gguf(path) | Self::Folder(path, None) => {
                absolute(path).display().to_string()
            }
            Self::Folder(path, Some(weights)) => absolute(path).join(weights).display().to_string(),
            Self::Hub(id) => format!("hub:{}@{}", id.name(), id.revision),
            Self::Ollama(model) => absolute(&model.manifest).display().to_string(),
        }
    }

    /// Removes the downloaded files that have gone bad since, and says whether there were any.
    pub fn discard_damaged(&self, report: Report<'_>) -> bool {
        #[cfg(feature = "hub")]
        if let Self::Hub(id) = self {
            return super::hub::discard_damaged(id, report);
        }
        let _ = report;
        false
    }

    /// Finds the source's files, and downloads those that are not here.
    #[cfg_attr(not(feature = "hub"), expect(unused_variables))]
    pub fn fetch(&self, destination: Destination<'_>, report: Report<'_>) -> Result<Source> {
        let (name, files) = match self {
            Self::Model(path) => {
                let bytes = Bytes::map(path)?;
                let is_model = ModelFile::recognises(&bytes);
                Container::parse(path, bytes, "safetensors or GGUF")?;
                let problem = if is_model {
                    "this is a converted model already"
                } else {
                    "this is a lone safetensors file"
                };
                return Err(Error::invalid_file(
                    path,
                    format!("{problem}; give the folder of its checkpoint"),
                ));
            }
            Self::Gguf(path) => {
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                (gguf::file_names::stem(&name).into(), Files::Gguf(gguf::parts::find(path)?))
            }
            Self::Folder(path, None) => {
                (folder_name(path), Files::find(&mut Folder(path), &Wanted::Best, report)?)
            }
            Self::Folder(path, Some(weights)) => (
                folder_name(path),
                Files::Folder(folder::Files::find(&mut Folder(path), Some(weights), report)?),
            ),
            Self::Ollama(model) => (model.name.clone(), Files::Gguf(vec![model.weights()?])),
            #[cfg(feature = "hub")]
            Self::Hub(id) => (id.name(), super::hub::fetch(id, destination, report)?),
            #[cfg(not(feature = "hub"))]
            Self::Hub(id) => {
                return Err(Error::Hub(format!(
                    "{} is no file or folder, and downloads need the `hub` feature of fairyfuse",
                    id.name()
                )));
            }
        };
        let script = if let Files::Folder(files) = &files { files.fairy2i_script } else { None };
        let fairy2i_sign = script.map(|script| format!("it comes with {script}")).or(sign_in(&name));
        let ollama = if let Self::Ollama(model) = self { Some(model.clone()) } else { None };
        let adapters = ollama.iter().flat_map(OllamaModel::adapters).map(AdapterFiles::Gguf).collect();
        Ok(Source { name, fairy2i_sign, files, downloaded: matches!(self, Self::Hub(_)), ollama, adapters })
    }

    /// The path of its model card, which is downloaded if need be. There may be no such file.
    pub fn card(&self) -> Option<PathBuf> {
        const CARD: &str = "README.md";
        match self {
            Self::Folder(folder, _) => Some(folder.join(CARD)),
            #[cfg(feature = "hub")]
            Self::Hub(id) => super::hub::fetch_file(id, CARD),
            _ => None,
        }
    }
}

/// A URL on the hub that `HF_ENDPOINT` names is read as one on Hugging Face's.
fn hub_id(text: &str) -> Option<HubId> {
    let endpoint = std::env::var("HF_ENDPOINT").unwrap_or_default();
    let endpoint = endpoint.trim().trim_end_matches('/');
    match text.trim().strip_prefix(endpoint).filter(|path| !endpoint.is_empty() && path.starts_with('/')) {
        Some(path) => HubId::parse(&format!("hf.co{path}")),
        None => HubId::parse(text),
    }
}

fn sign_in(name: &str) -> Option<String> {
    name.to_lowercase().contains("fairy2i").then(|| "its name has Fairy2i in it".into())
}

fn absolute(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

/// The folder's own name, or for a snapshot in a hub cache, the id of its repository.
fn folder_name(path: &Path) -> String {
    let name = |path: &Path| path.file_name().map(|name| name.to_string_lossy().into_owned());
    let resolved = absolute(path);
    let repository = resolved.ancestors().nth(2).and_then(name);
    let id = repository.and_then(|name| Some(name.strip_prefix("models--")?.replace("--", "/")));
    id.or_else(|| name(&resolved)).unwrap_or_default()
}

/// For a repository's folder in a hub cache, the snapshot of its main branch.
pub(super) fn newest_snapshot(path: &Path) -> Option<PathBuf> {
    let commit = std::fs::read_to_string(path.join("refs/main")).ok()?;
    Some(path.join("snapshots").join(commit.trim())).filter(|snapshot| snapshot.is_dir())
}
