//! Where a checkpoint's files come from.

use std::path::{Component, Path};

use crate::error::{Error, Result};
use crate::progress::Report;

pub(in crate::source) trait Store {
    /// The folder in which they end up.
    fn folder(&self) -> &Path;
    /// Whether the checkpoint has file `name`. If so, it is now in the folder.
    fn fetch(&mut self, name: &str, report: Report<'_>) -> Result<bool>;
    /// The same, without fetching it.
    fn has(&mut self, name: &str) -> Result<bool>;

    /// The first `count` bytes of a longer file that is yet to be downloaded, if they can be had at once.
    fn preview(&mut self, _name: &str, _count: u64) -> Option<Vec<u8>> {
        None
    }

    /// The names of the files that are in the folder.
    fn list(&mut self) -> Vec<String> {
        names_in(self.folder())
    }

    /// The names of all its files, with those one folder further down.
    fn list_all(&mut self, _: Report<'_>) -> Result<Vec<String>> {
        Ok(names_under(self.folder()))
    }

    /// The error for a `problem` with its contents.
    fn refusal(&self, problem: &str) -> Error {
        Error::invalid_file(self.folder(), problem)
    }
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
}

/// What lies in `folder`, and in the folders in it.
pub(in crate::source) fn names_under(folder: &Path) -> Vec<String> {
    let mut names = names_in(folder);
    for inner in names.clone() {
        names.extend(names_in(&folder.join(&inner)).iter().map(|name| format!("{inner}/{name}")));
    }
    names
}

/// Whether a file of this name lies in its folder, on this machine and in a URL.
pub(in crate::source) fn is_inside(name: &str) -> bool {
    !name.is_empty()
        && !name.contains(['\\', ':', '?', '#', '%'])
        && Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
}

/// A folder on this machine.
pub(in crate::source) struct Folder<'a>(pub &'a Path);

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
