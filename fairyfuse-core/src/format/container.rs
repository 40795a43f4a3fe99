//! Reads a safetensors file, be it a checkpoint's or a model's, and says what else a file might be.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use safetensors::tensor::TensorInfo;
use serde::Deserialize;
use serde::de::{MapAccess, Visitor};

use crate::error::{Error, Result};
use crate::os::Bytes;

const MOST_HEADER_BYTES: u64 = 16 << 20;
const MOST_DIMENSIONS: usize = 16;

pub(crate) struct Container {
    pub path: PathBuf,
    pub bytes: Bytes,
    /// Where the header ends and the tensors start.
    pub start: usize,
    pub metadata: HashMap<String, String>,
    /// In the order of the file.
    pub tensors: Vec<(String, TensorInfo)>,
    index: HashMap<String, usize>,
}

pub(crate) struct Stored<'a> {
    pub dtype: Dtype,
    pub shape: &'a [usize],
    pub bytes: Bytes,
}

impl Container {
    /// `kind` names what the file should be, for the error if it is not.
    pub fn parse(path: &Path, bytes: Bytes, kind: &str) -> Result<Self> {
        Self::parse_within(path, bytes, kind, MOST_HEADER_BYTES)
    }

    /// The same, with another `limit` for the bytes of the header.
    pub(super) fn parse_within(path: &Path, bytes: Bytes, kind: &str, limit: u64) -> Result<Self> {
        let invalid = |problem| Error::invalid_file(path, problem);
        let (Header { metadata, tensors }, start) =
            Header::read(&bytes, bytes.len(), kind, limit).map_err(invalid)?;
        let mut index = HashMap::new();
        for (at, (name, _)) in tensors.iter().enumerate() {
            if index.insert(name.clone(), at).is_some() {
                return Err(invalid(format!("the header lists tensor {name} twice")));
            }
        }
        Ok(Self { path: path.into(), bytes, start, metadata, tensors, index })
    }

    /// The tensors of a safetensors file of this `size`, unless its header goes on past its `start`.
    pub fn list(path: &Path, start: Bytes, size: u64) -> Result<Option<Vec<(String, TensorInfo)>>> {
        let length = start.first_chunk().map_or(0, |&length| u64::from_le_bytes(length));
        if length <= MOST_HEADER_BYTES && (start.len() as u64) < size.min(8 + length) {
            return Ok(None);
        }
        let read = Header::read(&start, size as usize, "safetensors", MOST_HEADER_BYTES);
        read.map(|(header, _)| Some(header.tensors)).map_err(|problem| Error::invalid_file(path, problem))
    }

    pub fn get(&self, name: &str) -> Option<Stored<'_>> {
        self.index.get(name).map(|&at| self.at(at))
    }

    pub fn at(&self, index: usize) -> Stored<'_> {
        let TensorInfo { dtype, shape, data_offsets: (start, end) } = &self.tensors[index].1;
        Stored { dtype: *dtype, shape, bytes: self.bytes.slice(self.start + start..self.start + end) }
    }
}

pub(crate) fn truncated(found: usize, wanted: u64) -> String {
    format!("the file is truncated: it has {found} bytes and needs {wanted}; download or copy it again")
}

/// The same, where the tensor `name` is the first that is cut off.
pub(crate) fn truncated_in(name: &str, found: usize, wanted: u64) -> String {
    format!(
        "the file is truncated: it has {found} bytes and needs {wanted}, and ends before tensor {name:.200} does; \
         download or copy it again"
    )
}

/// Names a file that was saved in place of the real one, by its first bytes.
pub(crate) fn impostor(bytes: &[u8]) -> Option<&'static str> {
    let start = bytes[..bytes.len().min(64)].to_ascii_lowercase();
    let start = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&start).trim_ascii_start();
    if bytes.is_empty() {
        Some("the file is empty (truncated to 0 bytes); download or copy it again")
    } else if start.starts_with(b"version https://git-lfs") {
        Some("this is a Git LFS pointer, not the file itself; run `git lfs pull` in its repository")
    } else if [&b"<!doctype"[..], b"<html", b"<head", b"<?xml"].iter().any(|tag| start.starts_with(tag)) {
        Some("this is an HTML page, not the file itself; download it from its raw link, logged in if need be")
    } else {
        None
    }
}

/// The JSON of the header.
pub(super) fn header<'a>(bytes: &'a [u8], kind: &str, limit: u64) -> Result<&'a [u8], String> {
    if let Some(problem) = impostor(bytes) {
        return Err(problem.into());
    }
    if bytes.starts_with(b"PK\x03\x04") {
        return Err(format!("this is a ZIP archive, such as a pickled PyTorch file, and not a {kind} file"));
    }
    let Some((length, rest)) = bytes.split_first_chunk().filter(|(_, rest)| !rest.is_empty()) else {
        return Err(format!(
            "not a {kind} file, or a truncated one: it has {} bytes and needs at least 10",
            bytes.len()
        ));
    };
    let length = u64::from_le_bytes(*length);
    if !rest.starts_with(b"{") {
        return Err(format!("not a {kind} file: it does not start with a safetensors header"));
    }
    if length > limit {
        return Err(format!(
            "the header claims {length} bytes, and the limit is {limit}; the file is damaged"
        ));
    }
    rest.get(..length as usize).ok_or_else(|| truncated(bytes.len(), 8 + length))
}

/// Checks that the tensors have the sizes of their shapes and leave no gap, as the format demands.
fn data_length(tensors: &[(String, TensorInfo)]) -> Result<usize, String> {
    tensors.iter().try_fold(0, |at, (name, TensorInfo { dtype, shape, data_offsets: (start, end) })| {
        if shape.len() > MOST_DIMENSIONS {
            return Err(format!(
                "tensor {name} has {} dimensions, and the limit is {MOST_DIMENSIONS}",
                shape.len()
            ));
        }
        let bits = shape.iter().try_fold(dtype.bitsize(), |bits, &size| bits.checked_mul(size));
        if *start != at
            || bits.is_none()
            || end.checked_sub(*start).and_then(|bytes| bytes.checked_mul(8)) != bits
        {
            return Err(format!(
                "the header is damaged: bytes {start} to {end} cannot hold tensor {name}, {dtype} {shape:?}"
            ));
        }
        Ok(*end)
    })
}

/// Read entry by entry, because the crate's own type holds the whole header in memory many times over.
#[derive(Default)]
struct Header {
    metadata: HashMap<String, String>,
    tensors: Vec<(String, TensorInfo)>,
}

impl Header {
    /// From the first `bytes` of a file of this `size`. Also gives where the header ends.
    fn read(bytes: &[u8], size: usize, kind: &str, limit: u64) -> Result<(Self, usize), String> {
        let json = header(bytes, kind, limit)?;
        let start = 8 + json.len();
        let mut header: Self = serde_json::from_slice(json)
            .map_err(|cause| format!("the header is damaged ({cause}); get the file again"))?;
        header.tensors.sort_by_key(|(_, info)| info.data_offsets);
        let length = data_length(&header.tensors)?.saturating_add(start);
        if let Some((name, _)) =
            header.tensors.iter().find(|(_, info)| info.data_offsets.1.saturating_add(start) > size)
        {
            return Err(truncated_in(name, size, length as u64));
        }
        if length < size {
            return Err(format!("it has {size} bytes, but its header describes {length}; get it again"));
        }
        Ok((header, start))
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Header {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a map of tensors")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            if name == "__metadata__" {
                self.metadata = map.next_value::<Option<_>>()?.unwrap_or_default();
            } else {
                self.tensors.push((name, map.next_value()?));
            }
        }
        Ok(self)
    }
}
