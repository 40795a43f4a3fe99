//! What a long conversion notes after each block, so that it can go on from there if it is killed.
//!
//! The notes are a checksum, the length of some JSON, that JSON, and the floats of the sample's residual stream.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::calibrate::inputs::Stream;
use super::calibrate::sample::Window;
use super::calibrate::survey::Survey;
use crate::error::Result;
use crate::format::Bookmark;
use crate::os::AtomicFile;
use crate::quantize::Loss;

#[derive(Serialize, Deserialize)]
pub(super) struct Journal {
    /// Of the source and the settings.
    fingerprint: String,
    pub survey: Survey,
    pub windows: Vec<Window>,
    pub reached: Option<Reached>,
    /// The sample on its way into some block, which may lie before the one that was reached.
    pub stream: Stream,
    /// Where it is kept, if it is.
    #[serde(skip)]
    path: Option<PathBuf>,
}

/// What has been written.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Reached {
    pub steps: usize,
    pub bookmark: Bookmark,
    pub loss: Loss,
}

impl Journal {
    pub fn new(output: &AtomicFile, fingerprint: &str, survey: Survey, windows: Vec<Window>) -> Self {
        let path = output.notes_path().map(Into::into);
        Self {
            fingerprint: fingerprint.into(),
            survey,
            windows,
            reached: None,
            stream: Stream::default(),
            path,
        }
    }

    /// The one that a killed conversion has left for `output`, if it is whole and has this `fingerprint`.
    pub fn find(output: &AtomicFile, fingerprint: &str) -> Option<Self> {
        let path = output.notes_path()?;
        Self::read(path).filter(|journal| journal.fingerprint == fingerprint)
    }

    fn read(path: &Path) -> Option<Self> {
        let bytes = std::fs::read(path).ok()?;
        let (_, rest) = bytes
            .split_first_chunk()
            .filter(|(checksum, rest)| u64::from_le_bytes(**checksum) == xxh3_64(rest))?;
        let (length, rest) = rest.split_first_chunk()?;
        let (json, floats) = rest.split_at_checked(usize::from_le_bytes(*length))?;
        let mut journal = Self { path: Some(path.into()), ..serde_json::from_slice(json).ok()? };
        journal.stream.values = floats.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect();
        Some(journal)
    }

    pub fn save(&self) -> Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        let json = serde_json::to_vec(self).expect("a journal is plain data");
        let contents = [&json.len().to_le_bytes(), &json[..], bytemuck::cast_slice(&self.stream.values)];
        let mut checksum = Xxh3::new();
        contents.iter().for_each(|part| checksum.update(part));
        let mut file = AtomicFile::create(path)?;
        file.write(&checksum.digest().to_le_bytes())?;
        contents.iter().try_for_each(|part| file.write(part))?;
        file.commit_unsynced()
    }
}
