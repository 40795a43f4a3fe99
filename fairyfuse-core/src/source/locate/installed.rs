//! Lists the GGUF files that other programs have downloaded.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::ollama::OllamaModel;
use crate::os::{files_under, hub_cache};
use crate::source::gguf::file_names::{self, Part};
use crate::text::read_settings;

/// A model in GGUF that another program keeps on this machine.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InstalledModel {
    /// What [`prepare`](crate::prepare) takes for it.
    pub name: String,
    /// Where it lies, or its first part does.
    pub path: PathBuf,
    /// The size of all its parts.
    pub bytes: u64,
    /// `Ollama`, `Hugging Face` or `LM Studio`.
    pub program: &'static str,
}

impl InstalledModel {
    /// All of them, by program and name. No file is opened, so some may be of a family that does not run.
    pub fn list() -> Vec<Self> {
        let ollama =
            OllamaModel::list().filter_map(|model| Self::new(model.weights().ok()?, model.name, "Ollama"));
        let mut models: Vec<_> = ollama.chain(from_the_hub()).chain(from_lm_studio()).collect();
        models.sort_by(|a, b| (a.program, &a.name).cmp(&(b.program, &b.name)));
        models.dedup_by(|a, b| a.name == b.name);
        models
    }

    /// Unless a part is missing.
    fn new(path: PathBuf, name: String, program: &'static str) -> Option<Self> {
        let file = path.file_name()?.to_str()?;
        let parts: Vec<_> = Part::of(file).map_or(vec![file.into()], |part| part.all().collect());
        let bytes = parts
            .iter()
            .map(|part| Some(path.with_file_name(part).metadata().ok()?.len()))
            .sum::<Option<_>>()?;
        Some(Self { name, path, bytes, program })
    }
}

/// One path within `folder` for each model, with slashes in it.
fn models_in(folder: &Path) -> Vec<String> {
    let name = |path: &PathBuf| Some(path.strip_prefix(folder).ok()?.to_str()?.replace('\\', "/"));
    file_names::models(files_under(folder, 4).iter().filter_map(name).collect())
}

fn from_the_hub() -> Vec<InstalledModel> {
    let mut models = Vec::new();
    for repository in hub_cache().iter().flat_map(std::fs::read_dir).flatten().flatten() {
        let name = repository.file_name();
        let id = name.to_str().and_then(|name| name.strip_prefix("models--")).map(|id| id.replace("--", "/"));
        let Some((id, snapshot)) = id.zip(super::newest_snapshot(&repository.path())) else { continue };
        let model =
            |file: String| InstalledModel::new(snapshot.join(&file), format!("{id}:{file}"), "Hugging Face");
        models.extend(models_in(&snapshot).into_iter().filter_map(model));
    }
    models
}

fn from_lm_studio() -> Vec<InstalledModel> {
    let mut models = Vec::new();
    for own in
        std::env::home_dir().iter().flat_map(|home| [home.join(".lmstudio"), home.join(".cache/lm-studio")])
    {
        let settings = read_settings(&own.join("settings.json")).unwrap_or_default();
        let chosen = settings.text("downloadsFolder").ok().flatten().map(PathBuf::from);
        for folder in chosen.into_iter().chain([own.join("models")]) {
            let paths = models_in(&folder).into_iter().map(|file| folder.join(file));
            models
                .extend(paths.filter_map(|path| {
                    InstalledModel::new(path.clone(), path.to_str()?.into(), "LM Studio")
                }));
        }
    }
    models
}
