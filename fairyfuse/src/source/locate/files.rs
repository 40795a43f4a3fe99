//! Picks one model out of the files of a folder or a repository.

use std::path::PathBuf;

use super::hub_id::Wanted;
use crate::error::{Error, Result};
use crate::progress::{Progress, Report};
use crate::source::folder::{self, Store};
use crate::source::gguf::file_names::{self, Part};
use crate::source::gguf::header;
use crate::source::gguf::parts::missing_part;

pub(crate) enum Files {
    Folder(folder::Files),
    /// The parts of one model.
    Gguf(Vec<PathBuf>),
}

impl Files {
    /// Fetches what the model needs, and no more. A checkpoint of `transformers` wins over GGUF files beside it.
    pub fn find(store: &mut dyn Store, wanted: &Wanted, report: Report<'_>) -> Result<Self> {
        let kind = match wanted {
            Wanted::File(name) => return fetch_gguf(store, name, report),
            Wanted::Type(kind) => Some(kind.as_str()),
            Wanted::Best => None,
        };
        let has_checkpoint = kind.is_none() && folder::is_in(store)?;
        let models = if has_checkpoint { Vec::new() } else { file_names::models(store.list_all(report)?) };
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

fn fetch_gguf(store: &mut dyn Store, name: &str, report: Report<'_>) -> Result<Files> {
    let parts: Vec<_> = Part::of(name).map_or(vec![name.into()], |part| part.all().collect());
    // A part that is missing shows before any other is downloaded.
    for part in &parts {
        if !store.has(part)? {
            return Err(absent(store, part, parts.len()));
        }
    }
    if let Some(start) = store.preview(&parts[0], header::FIRST_BYTES) {
        header::check(&store.folder().join(&parts[0]), &start)?;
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
