//! Picks one model out of the files of a folder or a repository.

use std::path::PathBuf;

use super::hub_id::Wanted;
use crate::error::{Error, Result};
use crate::format::ModelFile;
use crate::progress::{Progress, Report, some_of};
use crate::source::folder::{self, Store};
use crate::source::gguf::file_names::{self, Part};
use crate::source::gguf::header;
use crate::source::gguf::parts::missing_part;

pub(crate) enum Files {
    Folder(folder::Files),
    /// The parts of one model.
    Gguf(Vec<PathBuf>),
    /// A `.fairy` file.
    Converted(PathBuf),
}

impl Files {
    /// Fetches what the model needs, and no more. A checkpoint of `transformers` wins over other files beside it.
    pub fn find(store: &mut dyn Store, wanted: &Wanted, report: Report<'_>) -> Result<Self> {
        let kind = match wanted {
            Wanted::File(name) if is_converted(name) => return fetch_converted(store, name, report),
            Wanted::File(name) => return fetch_gguf(store, name, report),
            Wanted::Type(kind) => Some(kind.as_str()),
            Wanted::Best => None,
        };
        let has_checkpoint = kind.is_none() && folder::is_in(store)?;
        let names = if has_checkpoint { Vec::new() } else { store.list_all(report)? };
        let models = file_names::models(names.clone());
        let has_no_source = models.is_empty() && !names.iter().any(|name| name == "config.json");
        if (store.prefers_converted() || has_no_source)
            && let Some(name) = choose_converted(&names, kind, report)
        {
            return fetch_converted(store, name, report);
        }
        if models.is_empty() && kind.is_none() {
            return folder::Files::find(store, None, report).map(Self::Folder);
        }
        if models.is_empty() {
            return Err(store.refusal("it has no GGUF files; leave out the colon and the type"));
        }
        let chosen = file_names::choose(&models, kind).map_err(|problem| store.refusal(&problem))?;
        let among =
            if models.len() > 1 { format!("of {} models in GGUF, ", models.len()) } else { String::new() };
        report(Progress::Notice(&format!("{among}taking {chosen}")));
        if kind.is_none() && file_names::may_be_ruined(chosen, &models) {
            report(Progress::Notice(
                "warning: that type is right only for a model that was trained binary or ternary; if this one was \
                 not, name another, such as Q8_0",
            ));
        }
        fetch_gguf(store, chosen, report)
    }
}

pub(in crate::source) fn is_converted(name: &str) -> bool {
    name.ends_with(".fairy")
}

/// Of those that have the word `kind` in their name, the one with the shortest.
fn choose_converted<'a>(names: &'a [String], kind: Option<&str>, report: Report<'_>) -> Option<&'a str> {
    let is_hidden = |name: &str| name.rsplit('/').next().is_some_and(|name| name.starts_with('.'));
    let is_wanted = |name: &str| kind.is_none_or(|kind| file_names::after_word(name, kind).is_some());
    let mut found: Vec<_> =
        names.iter().filter(|name| is_converted(name) && !is_hidden(name) && is_wanted(name)).collect();
    found.sort_by_key(|name| (name.len(), *name));
    let (chosen, others) = found.split_first()?;
    if !others.is_empty() {
        let others = some_of(others.iter(), 8);
        report(Progress::Notice(&format!("taking {chosen}; name another after a colon: {others}")));
    }
    Some(chosen)
}

fn fetch_converted(store: &mut dyn Store, name: &str, report: Report<'_>) -> Result<Files> {
    let path = store.folder().join(name);
    if !path.exists() {
        folder::read_start(store, name, |path, start, _| ModelFile::check_start(path, &start).map(Some))?;
        store.check_room(&[name.into()], 0)?;
    }
    if store.fetch(name, report)? { Ok(Files::Converted(path)) } else { Err(absent(store, name, 1)) }
}

fn fetch_gguf(store: &mut dyn Store, name: &str, report: Report<'_>) -> Result<Files> {
    let parts: Vec<_> = Part::of(name).map_or(vec![name.into()], |part| part.all().collect());
    // A part that is missing shows before any other is downloaded.
    for part in &parts {
        if !store.has(part)? {
            return Err(absent(store, part, parts.len()));
        }
    }
    if parts.iter().any(|part| !store.folder().join(part).exists()) {
        let weights = header::check(store, &parts)?;
        store.check_room(&parts, weights)?;
    }
    for part in &parts {
        if !store.fetch(part, report)? {
            return Err(absent(store, part, parts.len()));
        }
    }
    Ok(Files::Gguf(parts.iter().map(|part| store.folder().join(part)).collect()))
}

fn absent(store: &dyn Store, name: &str, parts: usize) -> Error {
    if parts > 1 {
        missing_part(&store.folder().join(name))
    } else {
        store.refusal(&format!("it has no file {name}"))
    }
}
