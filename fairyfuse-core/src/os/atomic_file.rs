//! A file that appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tempfile::{NamedTempFile, TempPath};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Error, Result};

const PREFIX: &str = ".fairyfuse-";
const SUFFIX: &str = ".partial";
/// The endings of a draft that a later process can go on with, and of the notes that tell it how.
const UNFINISHED: &str = "unfinished";
const NOTES: &str = "notes";
/// How long such a draft waits.
const PATIENCE: Duration = Duration::from_secs(7 * 24 * 3600);

/// Writes beside its destination, and takes its name only on [`commit`](Self::commit).
pub(crate) struct AtomicFile {
    draft: BufWriter<NamedTempFile>,
    path: PathBuf,
    notes: Option<TempPath>,
    /// The bytes since the disk was last told to catch up, and the thread that waits for it.
    unsynced: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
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
        remove_abandoned_drafts(folder_of(&path));
        Self::with_mode(path, 0o666)
    }

    /// One that only its owner can read. It replaces whatever has its name, and removes no drafts.
    pub fn private(path: &Path) -> Result<Self> {
        Self::with_mode(path.into(), 0o600)
    }

    fn with_mode(path: PathBuf, mode: u32) -> Result<Self> {
        let draft = tempfile::Builder::new()
            .prefix(PREFIX)
            .suffix(SUFFIX)
            .make_in(folder_of(&path), |draft| create_locked(draft, mode))
            .map_err(Error::io("create", &path))?;
        Ok(Self { draft: BufWriter::new(draft), path, notes: None, unsynced: 0, syncing: None })
    }

    /// The same with the draft that a killed process has left for this `path`, if one has. Before the first write,
    /// [`keep`](Self::keep) must say how much of that stays.
    pub fn resumable(path: &Path) -> Result<Self> {
        let fresh = Self::create(path)?;
        let hash = xxh3_64(fresh.path.file_name().unwrap_or_default().as_encoded_bytes());
        let own = folder_of(&fresh.path).join(format!("{PREFIX}{hash:016x}.{UNFINISHED}"));
        // The name can be guessed, so it is not followed if it is a link.
        let is_left = own.symlink_metadata().is_ok_and(|draft| draft.is_file());
        let open = || {
            let file = File::options().read(true).write(true).create_new(!is_left).open(&own).ok()?;
            // Another process may be writing the same output, or may just have finished.
            (file.try_lock().is_ok() && own.exists()).then_some(())?;
            Some((
                file,
                TempPath::try_from_path(&own).ok()?,
                TempPath::try_from_path(own.with_extension(NOTES)).ok()?,
            ))
        };
        let Some((file, draft, notes)) = open() else { return Ok(fresh) };
        Ok(Self {
            draft: BufWriter::new(NamedTempFile::from_parts(file, draft)),
            notes: Some(notes),
            ..fresh
        })
    }

    /// Its destination.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where it lies until then.
    pub fn draft_path(&self) -> &Path {
        self.draft.get_ref().path()
    }

    /// Where its writer may note how to go on. The notes go when the draft does.
    pub fn notes_path(&self) -> Option<&Path> {
        self.notes.as_deref()
    }

    /// Reads on in what the draft has, before anything is written. Says whether it had enough to fill `out`.
    pub fn read(&mut self, out: &mut [u8]) -> bool {
        self.draft.get_mut().read_exact(out).is_ok()
    }

    /// Drops all but the first `bytes`, and writes on from there.
    pub fn keep(&mut self, bytes: u64) -> Result<()> {
        let file = self.draft.get_mut().as_file_mut();
        file.set_len(bytes)
            .and_then(|()| file.seek(SeekFrom::End(0)))
            .map(drop)
            .map_err(Error::io("write", &self.path))
    }

    /// The length of the draft so far.
    pub fn bytes(&self) -> u64 {
        self.draft.get_ref().as_file().metadata().map_or(0, |draft| draft.len())
    }

    /// Hands all that was written to the system, which keeps it if the process is killed.
    pub fn flush(&mut self) -> Result<()> {
        self.draft.flush().map_err(Error::io("write", &self.path))
    }

    /// A path beside the destination for a file that is needed only meanwhile. It is removed when it is dropped,
    /// or if the process is killed, by the next one that writes there.
    pub fn scratch_path(&self) -> Result<TempPath> {
        spare_path(&self.path).map_err(Error::io("create", &self.path))
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.unsynced += bytes.len();
        self.draft
            .write_all(bytes)
            .and_then(|()| self.sync_meanwhile())
            .map_err(Error::io("write", &self.path))
    }

    /// Lets the disk work while the caller does, so that little is left to wait for at the end.
    fn sync_meanwhile(&mut self) -> io::Result<()> {
        const WORTH_IT: usize = 64 << 20;
        if self.unsynced >= WORTH_IT && self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait_for_disk()?;
            let file = self.draft.get_ref().as_file().try_clone()?;
            (self.unsynced, self.syncing) = (0, thread::Builder::new().spawn(move || file.sync_data()).ok());
        }
        Ok(())
    }

    /// The system reports a failure only once, so that of the thread counts.
    fn wait_for_disk(&mut self) -> io::Result<()> {
        self.syncing.take().and_then(|thread| thread.join().ok()).unwrap_or(Ok(()))
    }

    pub fn commit(mut self) -> Result<()> {
        self.wait_for_disk().and_then(|()| self.draft.flush()).map_err(Error::io("write", &self.path))?;
        self.draft.get_ref().as_file().sync_all().map_err(Error::io("write", &self.path))?;
        self.commit_unsynced()
    }

    /// The same for a file that may be damaged if the power fails, since its reader checks it.
    pub fn commit_unsynced(self) -> Result<()> {
        let finish = || {
            let draft = self.draft.into_inner().map_err(|error| error.into_error())?;
            // The file stays open, and so locked, until it has its name.
            let (_locked, draft) = draft.into_parts();
            even_in_use(&self.path, || fs::rename(&draft, &self.path))
        };
        finish().map_err(Error::io("write", &self.path))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

fn spare_path(beside: &Path) -> io::Result<TempPath> {
    let file = tempfile::Builder::new().prefix(PREFIX).suffix(SUFFIX).tempfile_in(folder_of(beside));
    file.map(NamedTempFile::into_temp_path)
}

/// The lock marks a draft as alive. Where locks fail, so does the removal that they guard.
fn create_locked(path: &Path, #[cfg_attr(not(unix), allow(unused))] mode: u32) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    let file = options.read(true).write(true).create_new(true).open(path)?;
    let _ = file.lock();
    // Another process may have taken it for abandoned just before. This error makes `tempfile` try another name.
    if path.exists() { Ok(file) } else { Err(ErrorKind::AlreadyExists.into()) }
}

/// Removes the drafts of processes that were killed, but for those that can still be resumed. Returns how many.
pub(crate) fn remove_abandoned_drafts(folder: &Path) -> usize {
    let mut removed = 0;
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name());
        let Some(name) = name.to_str().filter(|name| name.starts_with(PREFIX)) else { continue };
        let age = |path: PathBuf| {
            path.metadata().ok()?.modified().ok().map(|time| time.elapsed().unwrap_or_default())
        };
        let is_abandoned = name.ends_with(SUFFIX)
            || name.ends_with(UNFINISHED) && age(path.with_extension(NOTES)).is_none_or(|age| age > PATIENCE)
            || name.ends_with(NOTES) && !path.with_extension(UNFINISHED).exists();
        if is_abandoned
            && entry.metadata().is_ok_and(|draft| draft.is_file())
            && let Ok(file) = File::open(entry.path())
            && file.try_lock().is_ok()
        {
            removed += usize::from(fs::remove_file(&path).is_ok());
            if name.ends_with(UNFINISHED) {
                let _ = fs::remove_file(path.with_extension(NOTES));
            }
        }
    }
    removed
}

pub(crate) fn remove_even_in_use(path: &Path) -> io::Result<()> {
    even_in_use(path, || {
        fs::remove_file(path).or_else(|cause| if path.exists() { Err(cause) } else { Ok(()) })
    })
}

/// Replaces or removes the file at `path` by `change`. Windows refuses both while a process has the file mapped, but lets
/// it be renamed. It then counts as an abandoned draft, and goes once it is free.
fn even_in_use(path: &Path, mut change: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    /// `ERROR_SHARING_VIOLATION` and `ERROR_USER_MAPPED_FILE`.
    const IN_USE: [Option<i32>; 2] = [Some(32), Some(1224)];
    let Err(refusal) = change() else { return Ok(()) };
    let may_be_in_use = refusal.kind() == ErrorKind::PermissionDenied
        || (cfg!(windows) && IN_USE.contains(&refusal.raw_os_error()));
    let aside = may_be_in_use
        .then(|| spare_path(path).ok())
        .flatten()
        .filter(|aside| fs::rename(path, aside).is_ok());
    let aside = aside.ok_or(refusal)?;
    change().inspect_err(|_| _ = fs::rename(&aside, path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_cannot_be_replaced_is_moved_aside_and_never_lost() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("model.fairy");
        let refused = || Err(ErrorKind::PermissionDenied.into());
        fs::write(&path, "old").unwrap();
        assert!(even_in_use(&path, refused).is_err());
        assert_eq!(fs::read(&path).unwrap(), b"old");
        // As Windows answers while the old file is mapped.
        even_in_use(&path, || if path.exists() { refused() } else { fs::write(&path, "new") }).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
