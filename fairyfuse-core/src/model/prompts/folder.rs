//! The files of the prompt cache, within their size. Files of any other name are left alone.

use std::cmp::Reverse;
use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::SystemTime;

use super::PromptCache;
use super::entry::{self, Fault};
use super::name::{Hash, Name};
use crate::error::{Error, Result};
use crate::os::{create_private_folder, remove_abandoned_drafts};

pub(super) struct Folder(PromptCache);

impl Folder {
    pub fn open(options: &PromptCache) -> Result<Self> {
        let folder = Self(options.clone());
        if options.folder.is_file() {
            return Err(Error::invalid_file(&options.folder, "the prompt cache must be a folder; name one"));
        }
        match create_private_folder(&options.folder) {
            // Each write tries again.
            Err(cause) if cause.kind() == ErrorKind::StorageFull => {}
            outcome => outcome.map_err(Error::io("create", &options.folder))?,
        }
        folder.make_room(0, &[]);
        Ok(folder)
    }

    pub fn tell(&self, text: &str) {
        (self.0.notice)(&format!("warning: prompt cache: {text}"));
    }

    pub fn path(&self, name: Name) -> PathBuf {
        self.0.folder.join(name.to_string())
    }

    fn files(&self) -> impl Iterator<Item = (Name, Metadata)> {
        let entries = fs::read_dir(&self.0.folder).into_iter().flatten().flatten();
        let files = entries
            .filter_map(|entry| Some((Name::parse(entry.file_name().to_str()?)?, entry.metadata().ok()?)));
        files.filter(|(_, state)| state.is_file())
    }

    pub fn names(&self) -> Vec<Name> {
        self.files().map(|(name, _)| name).collect()
    }

    /// Removes a file that has a `fault`, from the disk and from the `names`.
    pub fn discard(&self, names: &mut Vec<Name>, name: Name, fault: &Fault) {
        names.retain(|&other| other != name);
        if let Fault::Unsound(problem) = fault {
            let _ = fs::remove_file(self.path(name));
            self.tell(&format!("dropped {}, since {problem}", self.path(name).display()));
        }
    }

    /// Notes that the files of one prompt were used, all at the same time.
    pub fn touch(&self, names: impl Iterator<Item = Name>) {
        let now = SystemTime::now();
        for name in names {
            let _ = File::options().write(true).open(self.path(name)).and_then(|file| file.set_modified(now));
        }
    }

    /// Writes a file in the place of older ones, other than the `spared`.
    pub fn write(&self, name: Name, hashes: &[Hash], parts: &[&[u8]], spared: &[Name]) -> Result<()> {
        if !self.make_room(entry::bytes(name, parts), spared) {
            let size = self.0.bytes >> 20;
            return Err(Error::Exhausted(format!(
                "it needs more than the cache's {size} MiB; raise that size"
            )));
        }
        create_private_folder(&self.0.folder).map_err(Error::io("create", &self.0.folder))?;
        entry::write(&self.path(name), name, hashes, parts)
    }

    /// Removes files until so many more `bytes` fit, unless they cannot fit beside the `spared` ones.
    ///
    /// Those that were used longest ago go first, and of one prompt the last, since a file needs all that come before it.
    pub fn make_room(&self, bytes: u64, spared: &[Name]) -> bool {
        if let drafts @ 1.. = remove_abandoned_drafts(&self.0.folder) {
            self.tell(&format!("dropped what a killed process left half-written ({drafts} of its files)"));
        }
        let (spared, mut others): (Vec<_>, Vec<_>) =
            self.files().partition(|(name, _)| spared.contains(name));
        let size = |files: &[(Name, Metadata)]| files.iter().map(|(_, state)| state.len()).sum::<u64>();
        let Some(room) = self.0.bytes.checked_sub(bytes + size(&spared)) else { return false };
        others.sort_by_key(|(name, state)| (Reverse(state.modified().ok()), name.start, Reverse(name.end)));
        let mut taken = size(&others);
        while taken > room
            && let Some((name, state)) = others.pop()
        {
            let _ = fs::remove_file(self.path(name));
            taken -= state.len();
        }
        true
    }
}
