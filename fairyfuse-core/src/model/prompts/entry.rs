//! The bytes of one file of the prompt cache.
//!
//! It is a row of *records*, each followed by a checksum. The first has the hash of the prompt after each of its pages, and
//! the others are the parts of a cache. A checksum also covers the file's name and the record's place, so a record holds
//! nowhere else.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::name::{Hash, Name};
use crate::error::Result;
use crate::os::{AtomicFile, Pages, is_own};

const CHECKSUM: usize = size_of::<u64>();

/// Why a record cannot be had.
pub(super) enum Fault {
    /// Another process has just removed the file.
    Gone,
    Unsound(String),
}

impl From<io::Error> for Fault {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            ErrorKind::NotFound => Self::Gone,
            ErrorKind::UnexpectedEof => Self::Unsound("it is cut short".into()),
            _ => Self::Unsound(format!("it cannot be read: {cause}")),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Record {
    pub name: Name,
    offset: usize,
    bytes: usize,
}

impl Record {
    fn of_hashes(name: Name) -> Self {
        Self { name, offset: 0, bytes: (name.end - name.start) * size_of::<Hash>() }
    }

    /// Those of a file whose parts have these `sizes`.
    pub fn all(name: Name, sizes: &[usize]) -> Vec<Self> {
        let next = |last: &mut Self, &bytes: &usize| {
            *last = Self { name, offset: last.end(), bytes };
            Some(*last)
        };
        sizes.iter().scan(Self::of_hashes(name), next).collect()
    }

    fn end(&self) -> usize {
        self.offset + self.bytes + CHECKSUM
    }

    fn checksum(&self, contents: &[u8]) -> [u8; CHECKSUM] {
        xxh3_64_with_seed(contents, xxh3_64_with_seed(self.name.to_string().as_bytes(), self.offset as u64))
            .to_le_bytes()
    }

    pub fn room(&self) -> Result<Pages> {
        Pages::zeroed(self.bytes)
    }

    /// Fills its [`room`](Self::room).
    pub fn read(&self, path: &Path, contents: &mut [u8]) -> Result<(), Fault> {
        let mut file = File::open(path)?;
        if !is_own(&file.metadata()?) {
            return Err(Fault::Unsound("it is another user's".into()));
        }
        let mut checksum = [0; CHECKSUM];
        file.seek(SeekFrom::Start(self.offset as u64))?;
        file.read_exact(contents)?;
        file.read_exact(&mut checksum)?;
        if checksum != self.checksum(contents) {
            return Err(Fault::Unsound("it is damaged, or is not the file that its name says".into()));
        }
        Ok(())
    }
}

/// Those pages of a file that the prompt with these `hashes` has too. The file must start within that prompt.
pub(super) fn common_pages(path: &Path, name: Name, hashes: &[Hash]) -> Result<Range<usize>, Fault> {
    if hashes.get(name.end) == Some(&name.to) {
        return Ok(name.start..name.end);
    }
    let mut own = vec![Hash::default(); name.end - name.start];
    Record::of_hashes(name).read(path, own.as_flattened_mut())?;
    let pairs = own.iter().zip(&hashes[name.start + 1..]);
    Ok(name.start..name.start + pairs.take_while(|(own, wanted)| own == wanted).count())
}

/// The size of a file with these `parts`.
pub(super) fn bytes(name: Name, parts: &[&[u8]]) -> u64 {
    (Record::of_hashes(name).end() + parts.iter().map(|part| part.len() + CHECKSUM).sum::<usize>()) as u64
}

pub(super) fn write(path: &Path, name: Name, hashes: &[Hash], parts: &[&[u8]]) -> Result<()> {
    let mut file = AtomicFile::private(path)?;
    let mut offset = 0;
    for contents in [hashes.as_flattened()].iter().chain(parts) {
        let record = Record { name, offset, bytes: contents.len() };
        file.write(contents)?;
        file.write(&record.checksum(contents))?;
        offset = record.end();
    }
    file.commit_unsynced()
}
