//! Works out what a user means by the name of a checkpoint.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::Source;
use super::folder::{Files, Folder};
use super::gguf::Gguf;
use crate::error::{Error, Result};
use crate::format::ModelFile;
use crate::format::container::Container;
use crate::os::Bytes;
use crate::progress::Report;

/// The models that the hub also knows without their owner, from before it had owners.
const OWNERLESS: [&str; 5] = ["gpt2", "gpt2-medium", "gpt2-large", "gpt2-xl", "distilgpt2"];

#[derive(Debug, PartialEq)]
pub(crate) enum Location {
    /// A `.fairy` file, or a file that is nothing else either.
    Model(PathBuf),
    Gguf(PathBuf),
    /// A checkpoint's folder, and the file of weights in it if the user named one.
    Folder(PathBuf, Option<String>),
    Hub {
        id: String,
        revision: String,
    },
}

impl Location {
    /// A path that exists wins over a hub id of the same spelling.
    pub fn parse(given: &Path) -> Result<Self> {
        let metadata = match given.metadata() {
            Ok(metadata) => metadata,
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                let problem = "no such file or folder; give a .fairy file, a checkpoint, or a hub id such as openai-community/gpt2";
                return given.to_str().and_then(hub_id).ok_or_else(|| Error::invalid_file(given, problem));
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
            Self::Hub { id, revision } => format!("hub:{id}@{revision}"),
        }
    }

    /// Removes the downloaded files that have gone bad since, and says whether there were any.
    pub fn discard_damaged(&self, report: Report<'_>) -> bool {
        #[cfg(feature = "hub")]
        if let Self::Hub { id, revision } = self {
            return super::hub::discard_damaged(id, revision, report);
        }
        let _ = report;
        false
    }

    /// Finds the source's files, and downloads those that are not here.
    pub fn fetch(&self, report: Report<'_>) -> Result<Source> {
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
                let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
                return Ok(Source {
                    fairy2i_sign: sign_in(&name),
                    name,
                    files: super::Files::Gguf(path.clone()),
                    downloaded: false,
                });
            }
            Self::Folder(path, weights) => {
                (folder_name(path), Files::find(&mut Folder(path), weights.as_deref(), report)?)
            }
            #[cfg(feature = "hub")]
            Self::Hub { id, revision } => (id.clone(), super::hub::fetch(id, revision, report)?),
            #[cfg(not(feature = "hub"))]
            Self::Hub { id, .. } => {
                return Err(Error::Hub(format!(
                    "{id} is no file or folder, and downloads need the `hub` feature of fairyfuse"
                )));
            }
        };
        let fairy2i_sign =
            files.fairy2i_script.map(|script| format!("it comes with {script}")).or(sign_in(&name));
        Ok(Source {
            name,
            fairy2i_sign,
            files: super::Files::Folder(files),
            downloaded: matches!(self, Self::Hub { .. }),
        })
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
fn newest_snapshot(path: &Path) -> Option<PathBuf> {
    let commit = std::fs::read_to_string(path.join("refs/main")).ok()?;
    Some(path.join("snapshots").join(commit.trim())).filter(|snapshot| snapshot.is_dir())
}

/// Reads `owner/name`, `owner/name@revision`, or the URL of a page on the hub.
pub(crate) fn hub_id(text: &str) -> Option<Location> {
    let text = text.trim();
    let bare = ["https://", "http://"].iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
    let url = ["huggingface.co/", "www.huggingface.co/", "hf.co/", "hf://"]
        .iter()
        .find_map(|host| bare.strip_prefix(host));
    let (id, revision) = match url.filter(|url| !url.contains('@')) {
        Some(url) => {
            let parts: Vec<_> =
                url.split(['?', '#']).next()?.split('/').filter(|part| !part.is_empty()).collect();
            let page = parts.iter().skip(1).position(|part| matches!(*part, "tree" | "blob" | "resolve"));
            let revision = match page.map(|page| &parts[page + 2..]) {
                Some(["refs", kind, name, ..]) => format!("refs/{kind}/{name}"),
                Some([name, ..]) => (*name).into(),
                _ => "main".into(),
            };
            (parts[..page.map_or(parts.len(), |page| page + 1).min(2)].join("/"), revision)
        }
        None => {
            let text = url.unwrap_or(text);
            let (id, revision) = text.split_once('@').unwrap_or((text, "main"));
            let (id, is_file) = (id.trim_end_matches('/'), |ending: &str| id.ends_with(ending));
            // A mistyped path should not go to the network.
            if !(id.contains('/') || OWNERLESS.contains(&id))
                || [".fairy", ".gguf", ".safetensors", ".json", ".bin"].into_iter().any(is_file)
            {
                return None;
            }
            (id.into(), revision.into())
        }
    };
    let is_name = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    let revision = revision.replace("%2F", "/");
    let sound = id.split('/').count() <= 2 && id.split('/').chain(revision.split('/')).all(is_name);
    sound.then_some(Location::Hub { id, revision })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hub_ids_are_read_as_people_paste_them() {
        for (text, id, revision) in [
            ("a/b-1.5", "a/b-1.5", "main"),
            ("a/b/", "a/b", "main"),
            ("gpt2", "gpt2", "main"),
            ("distilgpt2@v2", "distilgpt2", "v2"),
            ("a/b@refs/pr/3", "a/b", "refs/pr/3"),
            ("https://huggingface.co/a/b?library=transformers", "a/b", "main"),
            ("https://huggingface.co/a/b/tree/v2", "a/b", "v2"),
            ("https://huggingface.co/a/b/discussions/4", "a/b", "main"),
            ("https://huggingface.co/a/b/tree/refs/pr/3", "a/b", "refs/pr/3"),
            ("hf://a/b@v2", "a/b", "v2"),
            ("hf.co/a/b/blob/main/model.safetensors", "a/b", "main"),
            ("https://huggingface.co/gpt2/tree/main", "gpt2", "main"),
        ] {
            assert_eq!(
                hub_id(text),
                Some(Location::Hub { id: id.into(), revision: revision.into() }),
                "{text}"
            );
        }
        for text in [
            "model",
            "./a",
            "../a",
            "/a/b",
            "a/b/c",
            "a/b.fairy",
            "a/b@../x",
            "https://example.com/a/b",
            "hf.co/",
            "",
        ] {
            assert_eq!(hub_id(text), None, "{text}");
        }
    }
}
