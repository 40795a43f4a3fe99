//! Where caches live, and how processes take turns in them.

use std::env;
use std::ffi::OsStr;
use std::fs::{File, Metadata, TryLockError};
use std::io;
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

/// Where Hugging Face's clients keep their token.
pub(crate) fn hub_home() -> Result<PathBuf> {
    variable("HF_HOME").map_or_else(|| Ok(cache_home()?.join("huggingface")), Ok)
}

/// Where they keep their downloads.
pub(crate) fn hub_cache() -> Result<PathBuf> {
    variable("HF_HUB_CACHE")
        .or(variable("HUGGINGFACE_HUB_CACHE"))
        .map_or_else(|| Ok(hub_home()?.join("hub")), Ok)
}

/// The files that lie at most `depth` levels below `folder`, in order. What cannot be read is passed over.
pub(crate) fn files_under(folder: &Path, depth: usize) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().filter(|_| depth > 0);
    let within = |path: PathBuf| if path.is_dir() { files_under(&path, depth - 1) } else { vec![path] };
    let mut files: Vec<_> = entries.flat_map(|entry| within(entry.path())).collect();
    files.sort();
    files
}

/// Makes a folder that only this user can enter, unless it is there.
pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// Whether a file belongs to this user, as far as the system says.
pub(crate) fn is_own(#[cfg_attr(not(unix), allow(unused))] file: &Metadata) -> bool {
    #[cfg(unix)]
    return std::os::unix::fs::MetadataExt::uid(file) == rustix::process::geteuid().as_raw();
    #[cfg(not(unix))]
    true
}

/// Holds a lock on `path` until the file is dropped. Calls `waiting` if another process has it.
pub(crate) fn lock(path: &Path, waiting: impl FnOnce()) -> Result<File> {
    // Windows locks only a file that is open to read or to write, and appending counts as neither.
    let file = File::options().create(true).truncate(false).write(true).open(path);
    let file = file.map_err(Error::io("create", path))?;
    match file.try_lock() {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => {
            waiting();
            file.lock().map_err(Error::io("lock", path))?;
        }
        // Work may then be done twice, and still ends in a rename.
        Err(TryLockError::Error(cause)) if has_no_locks(&cause) => {}
        Err(TryLockError::Error(cause)) => return Err(Error::io("lock", path)(cause)),
    }
    Ok(file)
}

/// Whether the file system has no locks, as some that are shared over a network have not.
fn has_no_locks(cause: &io::Error) -> bool {
    // `ENOLCK` and `ENOTSUP`, or `ERROR_INVALID_FUNCTION` and `ERROR_NOT_SUPPORTED`.
    let codes = match env::consts::OS {
        "linux" => [37, 95],
        "windows" => [1, 50],
        _ => [77, 45],
    };
    cause.kind() == io::ErrorKind::Unsupported
        || cause.raw_os_error().is_some_and(|code| codes.contains(&code))
}
