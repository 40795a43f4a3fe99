//! Where a checkpoint's files come from.

use std::path::Path;

use crate::error::Result;
use crate::progress::Report;

pub(in crate::source) trait Store {
    /// The folder in which they end up.
    fn folder(&self) -> &Path;
    /// Whether the checkpoint has file `name`. If so, it is now in the folder.
    fn fetch(&mut self, name: &str, report: Report<'_>) -> Result<bool>;
    /// The same, without fetching it.
    fn has(&mut self, name: &str) -> Result<bool>;

    /// The names of its files, as far as they are known.
    fn list(&mut self) -> Vec<String> {
        let entries = std::fs::read_dir(self.folder()).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }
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
