//! A mapped file that someone overwrites in place, as `cp` does. The mapping then shows the new bytes, and to read past
//! the file's new end is a fatal signal.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use super::Bytes;
use crate::error::{Error, Result};

/// Notices that a file is no longer what was mapped.
pub(crate) struct Watch {
    path: PathBuf,
    /// It stays the mapped file when another takes its name.
    file: File,
    length: u64,
    last_checked: Mutex<Option<SystemTime>>,
    /// The mapped bytes of a checksum of the whole file, and what they were.
    checksum: (Bytes, Vec<u8>),
}

impl Watch {
    /// `checksum` is the last part of the mapped file at `path`.
    pub fn new(path: &Path, checksum: Bytes) -> Result<Self> {
        let file = File::open(path).map_err(Error::io("open", path))?;
        let state = file.metadata().map_err(Error::io("open", path))?;
        let (length, last_checked) = (state.len(), Mutex::new(state.modified().ok()));
        Ok(Self {
            path: path.into(),
            file,
            length,
            last_checked,
            checksum: (checksum.clone(), checksum.to_vec()),
        })
    }

    /// A file that was only touched, or overwritten with its own contents, is still sound.
    pub fn check(&self) -> Result<()> {
        let Ok(state) = self.file.metadata() else { return Ok(()) };
        let mut last_checked = self.last_checked.lock().unwrap_or_else(PoisonError::into_inner);
        let (now, before) = &self.checksum;
        if state.len() == self.length && (state.modified().ok() == *last_checked || **now == **before) {
            *last_checked = state.modified().ok();
            return Ok(());
        }
        let problem =
            "it was overwritten while the model was in use; start again, and next time replace it with `mv`";
        Err(Error::invalid_file(&self.path, problem))
    }
}

/// Makes the process say why it ends, and exit with 1, if a model's file is cut short in the middle of a pass. The system
/// would otherwise kill it in silence, with SIGBUS. Call it once, at the start of a program.
///
/// Between passes no signal comes, and [`Model::check_file`](crate::Model::check_file) gives an error. Windows does not let
/// a mapped file be cut.
pub fn explain_overwritten_files() {
    #[cfg(unix)]
    {
        extern "C" fn explain(_signal: libc::c_int) {
            const MESSAGE: &[u8] =
                b"error: a model's file was overwritten while it was in use, or cannot be read any more; \
                start again, and next time replace it with `mv`\n";
            // SAFETY: both calls are allowed in a signal handler, and `MESSAGE` has that many bytes.
            unsafe {
                libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
                libc::_exit(1);
            }
        }
        // SAFETY: the handler touches no state of the program, and never returns.
        unsafe { libc::signal(libc::SIGBUS, explain as extern "C" fn(libc::c_int) as libc::sighandler_t) };
    }
}
