//! Where a checkpoint's files come from.

use std::ops::Range;
use std::path::{Component, Path};

use crate::error::{Error, Result};
use crate::os::Bytes;
use crate::progress::Report;

pub(in crate::source) trait Store {
    /// The folder in which they end up.
    fn folder(&self) -> &Path;
    /// Whether the checkpoint has file `name`. If so, it is now in the folder.
    fn fetch(&mut self, name: &str, report: Report<'_>) -> Result<bool>;
    /// The same, without fetching it.
    fn has(&mut self, name: &str) -> Result<bool>;

    /// The size of a file that is yet to be downloaded, if that can be had at once.
    fn remote_size(&mut self, _name: &str) -> Option<u64> {
        None
    }

    /// Some bytes of such a file, likewise.
    fn remote_part(&mut self, _name: &str, _range: Range<u64>) -> Option<Vec<u8>> {
        None
    }

    /// Whether a converted model is to be taken in place of GGUF files beside it.
    fn prefers_converted(&self) -> bool {
        false
    }

    /// Checks that there is room for the files `names`, and for the conversion of so many `weights`.
    fn check_room(&mut self, _names: &[String], _weights: usize) -> Result<()> {
        Ok(())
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

/// What `parse` makes of the start of file `name`, if that can be had without a download.
///
/// `parse` takes the file's path, some first bytes and its whole size. It gives `None` to ask for more.
pub(in crate::source) fn read_start<T>(
    store: &mut dyn Store,
    name: &str,
    parse: impl Fn(&Path, Bytes, u64) -> Result<Option<T>>,
) -> Result<Option<T>> {
    const FIRST_BYTES: u64 = 16 << 10;
    let path = store.folder().join(name);
    let Some(size) = store.remote_size(name) else {
        return Bytes::map(&path).map_or(Ok(None), |bytes| parse(&path, bytes.clone(), bytes.len() as u64));
    };
    let mut start = Vec::new();
    while (start.len() as u64) < size {
        let have = start.len() as u64;
        let Some(more) = store.remote_part(name, have..size.min(FIRST_BYTES.max(4 * have))) else { break };
        start.extend(more);
        if let Some(parsed) = parse(&path, Bytes::copy_of(&start)?, size)? {
            return Ok(Some(parsed));
        }
    }
    Ok(None)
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
