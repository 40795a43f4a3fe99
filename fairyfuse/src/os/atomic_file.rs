//! A file that appears whole or not at all.

use std::fs::{self, File, TryLockError};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempPath};

use crate::error::{Error, Result};

const PREFIX: &str = ".fairyfuse-";
const SUFFIX: &str = ".partial";

/// Writes beside its destination, and takes its name only on [`commit`](Self::commit).
pub(crate) struct AtomicFile {
    draft: BufWriter<NamedTempFile>,
    path: PathBuf,
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        // Renaming over a symbolic link, or over `/dev/null`, would replace the link or the device.
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            return Err(Error::invalid_file(
                &path,
                "the output must be a regular file; name one, such as model.fairy",
            ));
        }
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        remove_abandoned_drafts(folder);
        // `File::create_new` gives the draft the usual permissions, where a temporary file is private.
        let draft = tempfile::Builder::new()
            .prefix(PREFIX)
            .suffix(SUFFIX)
            .make_in(folder, |name| File::create_new(name))
            .map_err(Error::io("create", &path))?;
        // The lock marks the draft as alive. Where locks fail, so does the removal that they guard.
        let _ = draft.as_file().lock();
        Ok(Self { draft: BufWriter::new(draft), path })
    }

    /// A path beside the destination for a file that is needed only meanwhile. It is removed when it is dropped,
    /// or if the process is killed, by the next one that writes there.
    pub fn scratch_path(&self) -> Result<TempPath> {
        let folder = self.draft.get_ref().path().parent().unwrap_or(Path::new("."));
        let file = tempfile::Builder::new().prefix(PREFIX).suffix(SUFFIX).tempfile_in(folder);
        file.map(NamedTempFile::into_temp_path).map_err(Error::io("create", &self.path))
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.draft.write_all(bytes).map_err(Error::io("write", &self.path))
    }

    pub fn commit(self) -> Result<()> {
        let finish = || {
            let draft = self.draft.into_inner().map_err(|error| error.into_error())?;
            draft.as_file().sync_all()?;
            draft.persist(&self.path).map(drop).map_err(|error| error.error)
        };
        finish().map_err(Error::io("write", &self.path))
    }
}

/// Removes the drafts of processes that were killed. An empty draft may be about to be locked.
fn remove_abandoned_drafts(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let is_draft =
            entry.file_name().to_str().is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX));
        if is_draft && entry.metadata().is_ok_and(|draft| draft.is_file() && draft.len() > 0) {
            let unlocked =
                File::open(entry.path()).map_err(TryLockError::Error).and_then(|file| file.try_lock());
            if unlocked.is_ok() {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
