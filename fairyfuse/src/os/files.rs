//! Where caches live, and how processes take turns in them.

use std::env;
use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

/// The path in an environment variable that is set and not empty. As in Hugging Face's clients, a
/// leading `~` is the home folder, and a part such as `$HOME` is that variable.
pub(crate) fn variable(name: &str) -> Option<PathBuf> {
    let path = PathBuf::from(env::var_os(name).filter(|value| !value.is_empty())?);
    let expanded = |part: &OsStr| env::var_os(part.to_str()?.strip_prefix('$')?.trim_matches(['{', '}']));
    let path =
        path.iter().fold(PathBuf::new(), |path, part| path.join(expanded(part).unwrap_or(part.into())));
    Some(path.strip_prefix("~").ok().and_then(|rest| Some(env::home_dir()?.join(rest))).unwrap_or(path))
}

pub(crate) fn cache_home() -> Result<PathBuf> {
    let home = variable("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    home.ok_or_else(|| {
        Error::InvalidArgument("there is no home folder for a cache; set XDG_CACHE_HOME".into())
    })
}

/// Holds a lock on `path` until the file is dropped. Calls `waiting` if another process has it.
pub(crate) fn lock(path: &Path, waiting: impl FnOnce()) -> Result<File> {
    let file = File::options().create(true).append(true).open(path).map_err(Error::io("create", path))?;
    // Some file systems have no locks. Work may then be done twice, and still ends in a rename.
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        waiting();
        file.lock().map_err(Error::io("lock", path))?;
    }
    Ok(file)
}
