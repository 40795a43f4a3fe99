//! Writes a model file from start to end, one tensor at a time.

use std::collections::VecDeque;
use std::path::Path;

use safetensors::Dtype;
use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::Xxh3;

use super::{ALIGNMENT, CHECKSUMS, FORMAT, Manifest, VERSION, checksum};
use crate::error::Result;
use crate::os::AtomicFile;

/// A tensor that the file will hold.
#[derive(Clone)]
pub(crate) struct Entry {
    pub name: String,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
}

impl Entry {
    pub fn new(name: impl Into<String>, dtype: Dtype, shape: &[usize]) -> Self {
        Self { name: name.into(), dtype, shape: shape.into() }
    }

    pub fn bytes(&self) -> usize {
        self.shape.iter().product::<usize>() * self.dtype.bitsize() / 8
    }

    /// Safetensors allows no gaps, so the bytes up to the next boundary are a tensor too.
    fn padding(&self) -> usize {
        self.bytes().next_multiple_of(ALIGNMENT) - self.bytes()
    }
}

pub(crate) struct Writer {
    file: AtomicFile,
    pending: VecDeque<Entry>,
    /// The bytes and the checksum so far of the first pending tensor.
    current: (usize, Xxh3),
    checksums: Vec<u64>,
    header_checksum: u64,
}

/// How far a file has been written.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    /// Those that are still to come.
    pending: usize,
    /// Of the header's checksum and those of the tensors before.
    checksum: u64,
}

impl Writer {
    pub fn new(file: AtomicFile, manifest: &Manifest, entries: Vec<Entry>) -> Result<Self> {
        Self::resume(file, manifest, entries, None).map(|(writer, _)| writer)
    }

    /// Goes on from a `bookmark` if the file's draft has all that came before it, and says whether it has.
    pub fn resume(
        file: AtomicFile,
        manifest: &Manifest,
        entries: Vec<Entry>,
        bookmark: Option<Bookmark>,
    ) -> Result<(Self, bool)> {
        let header = header(manifest, &entries);
        let (pending, current, checksums) = (entries.into(), (0, Xxh3::new()), Vec::new());
        let mut writer = Self { file, pending, current, checksums, header_checksum: checksum(&header) };
        let kept = bookmark.and_then(|bookmark| writer.catch_up(header.len(), bookmark));
        writer.file.keep(kept.unwrap_or(0) as u64)?;
        if kept.is_none() {
            writer.file.write(&header)?;
        }
        Ok((writer, kept.is_some()))
    }

    /// Reads the draft up to the `bookmark`, and gives the bytes so far if they are the same as then.
    fn catch_up(&mut self, header_bytes: usize, bookmark: Bookmark) -> Option<usize> {
        let done = self.pending.len().checked_sub(bookmark.pending)?;
        let tensors = self.pending.range(..done).flat_map(|entry| [entry.bytes(), entry.padding()]);
        let lengths: Vec<_> = [header_bytes].into_iter().chain(tensors).filter(|&bytes| bytes > 0).collect();
        let mut buffer = vec![0; 1 << 20];
        let mut read = |&bytes: &usize| {
            let mut hash = Xxh3::new();
            for first in (0..bytes).step_by(buffer.len()) {
                let count = buffer.len().min(bytes - first);
                self.file.read(&mut buffer[..count]).then(|| hash.update(&buffer[..count]))?;
            }
            Some(hash.digest())
        };
        let mut found = lengths.iter().map(&mut read).collect::<Option<Vec<_>>>()?;
        (found[0] == self.header_checksum && checksum(bytemuck::cast_slice(&found)) == bookmark.checksum)
            .then(|| {
                self.checksums = found.split_off(1);
                self.pending.drain(..done);
                lengths.iter().sum()
            })
    }

    /// Between two tensors.
    pub fn bookmark(&mut self) -> Result<Bookmark> {
        self.file.flush()?;
        let checksums = [&[self.header_checksum], &self.checksums[..]].concat();
        Ok(Bookmark { pending: self.pending.len(), checksum: checksum(bytemuck::cast_slice(&checksums)) })
    }

    /// Writes all or the next part of tensor `name`. Tensors must come in the order of their entries.
    pub fn write(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let entry = &self.pending[0];
        let (written, hash) = &mut self.current;
        *written += bytes.len();
        assert!(entry.name == name && *written <= entry.bytes(), "{name} departs from the plan of the file");
        hash.update(bytes);
        self.file.write(bytes)?;
        if *written == entry.bytes() {
            self.checksums.push(hash.digest());
            let padding = &[0; ALIGNMENT][..entry.padding()];
            if !padding.is_empty() {
                self.file.write(padding)?;
                self.checksums.push(checksum(padding));
            }
            self.current = (0, Xxh3::new());
            self.pending.pop_front();
        }
        Ok(())
    }

    /// Writes the last tensor, which is one number. `measure` finds that in the draft, which meanwhile is a whole model.
    pub fn write_measured(&mut self, name: &str, measure: impl FnOnce(&Path) -> f32) -> Result<()> {
        self.file.flush()?;
        let (length, before) = (self.file.bytes(), (self.pending.clone(), self.checksums.clone()));
        self.write(name, &f32::NAN.to_le_bytes())?;
        self.write_checksums()?;
        self.file.flush()?;
        let value = measure(self.file.draft_path());
        self.file.keep(length)?;
        (self.pending, self.checksums) = before;
        self.write(name, &value.to_le_bytes())
    }

    fn write_checksums(&mut self) -> Result<()> {
        assert!(self.pending.is_empty(), "every planned tensor is written");
        self.checksums.extend([self.checksums.len() as u64, self.header_checksum]);
        self.checksums.push(checksum(bytemuck::cast_slice(&self.checksums)));
        self.file.write(bytemuck::cast_slice(&self.checksums))
    }

    pub fn finish(mut self) -> Result<()> {
        self.write_checksums()?;
        self.file.commit()
    }
}

fn header(manifest: &Manifest, entries: &[Entry]) -> Vec<u8> {
    // Keys are in a fixed order, so that the bytes do not depend on the features that `serde_json` was built with.
    let mut manifest = json!(manifest);
    manifest.sort_all_objects();
    let manifest = json!(manifest.to_string());
    // Written out, so that every model file starts with the same bytes.
    let mut json =
        format!(r#"{{"__metadata__":{{"format":"{FORMAT}","version":"{VERSION}","manifest":{manifest}}}"#);
    let mut at = 0;
    let mut count = 0;
    let mut add = |entry: &Entry| {
        let info =
            json!({"data_offsets": [at, at + entry.bytes()], "dtype": entry.dtype, "shape": entry.shape});
        json += &format!(",{}:{info}", json!(entry.name));
        at += entry.bytes();
    };
    for entry in entries {
        add(entry);
        count += 1;
        if entry.padding() > 0 {
            add(&Entry::new(format!("{}.padding", entry.name), Dtype::U8, &[entry.padding()]));
            count += 1;
        }
    }
    add(&Entry::new(CHECKSUMS, Dtype::U64, &[count + 3]));
    json.push('}');

    let length = (8 + json.len()).next_multiple_of(ALIGNMENT) - 8;
    let mut header = [&(length as u64).to_le_bytes(), json.as_bytes()].concat();
    header.resize(8 + length, b' ');
    header
}
