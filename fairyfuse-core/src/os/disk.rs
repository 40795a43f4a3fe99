//! Whether files will fit, before the long work of making them.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::error::{Error, Result};

/// So many bytes that are to be written at or below a path, which need not exist yet.
pub(crate) struct Need<'a> {
    pub path: &'a Path,
    pub bytes: u64,
    /// What they are, and how to send them elsewhere.
    pub what: &'static str,
    pub remedy: &'static str,
}

/// Needs on one file system add up. One that does not tell its free space is taken to have enough.
pub(crate) fn check_room(needs: &[Need<'_>]) -> Result<()> {
    let disks: Vec<_> = needs.iter().map(|need| disk_of(need.path)).collect();
    for (need, disk) in needs.iter().zip(&disks) {
        let Some(disk) = disk else { continue };
        let is_here = |other: &Option<Disk>| other.is_some_and(|other| other.total == disk.total);
        let here: Vec<_> =
            needs.iter().zip(&disks).filter(|(need, other)| need.bytes > 0 && is_here(other)).collect();
        let bytes: u64 = here.iter().map(|(need, _)| need.bytes).sum();
        if bytes > disk.free && need.bytes > 0 {
            let what: Vec<_> = here.iter().map(|(need, _)| need.what).collect();
            let problem = format!(
                "there is not enough disk space: {} MB are needed for {}, and {} MB are free; make room, or {}",
                bytes.div_ceil(1_000_000),
                what.join(" and "),
                disk.free / 1_000_000,
                need.remedy,
            );
            return Err(Error::io("write", need.path)(io::Error::new(ErrorKind::StorageFull, problem)));
        }
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Disk {
    /// It tells file systems apart well enough.
    total: u64,
    free: u64,
}

fn disk_of(path: &Path) -> Option<Disk> {
    let path = std::path::absolute(path).ok()?;
    let state = fs4::statvfs(path.ancestors().find(|folder| folder.is_dir())?).ok()?;
    (state.total_space() > 0).then(|| Disk { total: state.total_space(), free: state.available_space() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn needs_on_one_disk_add_up() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("not/yet/there");
        let need = |what| Need {
            path: &path,
            bytes: disk_of(&path).unwrap().free / 3 * 2,
            what,
            remedy: "go elsewhere",
        };
        check_room(&[need("one")]).unwrap();
        let error = check_room(&[need("one"), need("two")]).unwrap_err().to_string();
        assert!(error.contains("for one and two") && error.ends_with("go elsewhere"), "{error}");
    }
}
