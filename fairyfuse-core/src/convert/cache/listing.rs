//! Lists the models in the cache, and removes them.

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::convert::cache_folder;
use crate::error::{Error, Result};
use crate::format::{Conversion, ModelFile};
use crate::os::remove_even_in_use;

/// A file in the cache of converted models.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CachedModel {
    /// The file's name, without its ending.
    pub name: String,
    /// Where it lies.
    pub path: PathBuf,
    /// Its size.
    pub bytes: u64,
    /// The checkpoint that it was made from, unless the file is damaged.
    pub source: Option<String>,
    /// How it was converted, in a few words.
    pub settings: Option<String>,
}

impl CachedModel {
    /// All of them, by name.
    pub fn list() -> Result<Vec<Self>> {
        let folder = cache_folder()?;
        let entries = fs::read_dir(&folder).map_err(Error::io("read", &folder))?;
        let mut models: Vec<_> = entries.flatten().filter_map(|entry| Self::read(entry.path())).collect();
        models.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(models)
    }

    fn read(path: PathBuf) -> Option<Self> {
        let name = path.file_name()?.to_str()?.strip_suffix(".fairy")?.into();
        let bytes = path.metadata().ok().filter(fs::Metadata::is_file)?.len();
        let conversion = ModelFile::open(&path).ok().map(|file| file.manifest.conversion);
        let settings = conversion.as_ref().map(describe);
        Some(Self { name, path, bytes, source: conversion.map(|conversion| conversion.source), settings })
    }

    /// The one that has this name, path or source.
    pub fn find(wanted: &str) -> Result<Self> {
        let is_file = |model: &Self| {
            model.name == wanted.strip_suffix(".fairy").unwrap_or(wanted) || model.path == Path::new(wanted)
        };
        let (by_file, others): (Vec<_>, Vec<_>) = Self::list()?.into_iter().partition(is_file);
        let by_source = others.into_iter().filter(|model| model.source.as_deref() == Some(wanted));
        let mut found = if by_file.is_empty() { by_source.collect() } else { by_file };
        let problem = match found.len() {
            1 => return Ok(found.remove(0)),
            0 => format!("no cached model is called `{wanted}`; `fairyfuse cache list` shows their names"),
            count => {
                let names: Vec<_> = found.into_iter().map(|model| model.name).collect();
                format!("`{wanted}` has {count} conversions; name one of {}", names.join(", "))
            }
        };
        Err(Error::InvalidArgument(problem))
    }

    /// Deletes its file. A process that runs it is not disturbed.
    pub fn remove(&self) -> Result<()> {
        remove_even_in_use(&self.path).map_err(Error::io("remove", &self.path))
    }
}

fn describe(conversion: &Conversion) -> String {
    let size = conversion.bits.map_or(format!("{} stages", conversion.stages), |bits| format!("{bits} bits"));
    let adapters = conversion.adapters.iter().map(|name| format!("with {name}"));
    let words: Vec<_> = [conversion.method.clone(), size]
        .into_iter()
        .chain(conversion.level.clone())
        .chain(adapters)
        .collect();
    words.join(", ")
}
