//! The GGUF container, versions 2 and 3: a table of metadata, a table of tensors, and their data.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::format::container::truncated;
use crate::os::Bytes;
use crate::source::encoding::{Encoding, I2_S, PQ2_0, Q2_0};

const MOST_ENTRIES: u64 = 1 << 16;
const MOST_ELEMENTS: u64 = 1 << 21;
const MOST_NESTING: usize = 8;
const MOST_HEADER_BYTES: usize = 64 << 20;
const STRING: u32 = 8;
const ARRAY: u32 = 9;
/// What follows the codes of an I2_S tensor: its scale, and padding.
const I2_S_TRAILER: usize = 32;

pub(in crate::source) struct Gguf {
    pub path: PathBuf,
    bytes: Bytes,
    /// By key, where a value's type starts. Values are decoded when they are asked for.
    metadata: HashMap<String, usize>,
    tensors: HashMap<String, TensorEntry>,
    /// Where the tensors' data start.
    data: usize,
}

struct TensorEntry {
    /// Outermost first, as in safetensors; GGUF lists them the other way round.
    shape: Vec<usize>,
    kind: u32,
    offset: u64,
}

/// A tensor as the file has it.
pub(super) struct StoredTensor<'a> {
    pub bytes: Bytes,
    pub encoding: Encoding,
    pub shape: &'a [usize],
    /// The scale of the whole tensor, in a type that has one.
    pub scale: Option<f32>,
}

/// A number of any type, or a flag, or a string.
#[derive(Clone, Copy)]
enum Value<'a> {
    Number(f64),
    Text(&'a [u8]),
}

struct Cursor<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    fn take(&mut self, count: u64) -> Result<&'a [u8], String> {
        let end = (self.at as u64).saturating_add(count);
        let taken = self.bytes.get(self.at..end as usize).ok_or_else(|| truncated(self.bytes.len(), end))?;
        self.at = end as usize;
        if self.at > MOST_HEADER_BYTES {
            Err(format!("the header is over the limit of {MOST_HEADER_BYTES} bytes"))
        } else {
            Ok(taken)
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], String> {
        self.take(N as u64).map(|bytes| std::array::from_fn(|at| bytes[at]))
    }

    fn u32(&mut self) -> Result<u32, String> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64, String> {
        self.array().map(u64::from_le_bytes)
    }

    fn count(&mut self, what: &str, limit: u64) -> Result<u64, String> {
        let count = self.u64()?;
        if count > limit {
            Err(format!("the header claims {count} {what}, and the limit is {limit}; the file is damaged"))
        } else {
            Ok(count)
        }
    }

    fn name(&mut self) -> Result<String, String> {
        let length = self.count("bytes for a name", 1 << 16)?;
        Ok(String::from_utf8_lossy(self.take(length)?).into_owned())
    }

    /// Reads a typed value, and shows `visit` each of its elements.
    fn value(&mut self, mut visit: impl FnMut(Value<'a>)) -> Result<(), String> {
        let kind = self.u32()?;
        self.elements(kind, 1, 0, &mut visit)
    }

    fn elements(
        &mut self,
        kind: u32,
        count: u64,
        depth: usize,
        visit: &mut impl FnMut(Value<'a>),
    ) -> Result<(), String> {
        for _ in 0..count {
            let value = match kind {
                ARRAY if depth == MOST_NESTING => {
                    return Err(format!("the header nests lists deeper than the limit of {MOST_NESTING}"));
                }
                ARRAY => {
                    let kind = self.u32()?;
                    let count = self.count("elements for a list", MOST_ELEMENTS)?;
                    self.elements(kind, count, depth + 1, visit)?;
                    continue;
                }
                STRING => Value::Text(self.u64().and_then(|length| self.take(length))?),
                0 | 7 => Value::Number(u8::from_le_bytes(self.array()?).into()),
                1 => Value::Number(i8::from_le_bytes(self.array()?).into()),
                2 => Value::Number(u16::from_le_bytes(self.array()?).into()),
                3 => Value::Number(i16::from_le_bytes(self.array()?).into()),
                4 => Value::Number(self.u32()?.into()),
                5 => Value::Number(i32::from_le_bytes(self.array()?).into()),
                6 => Value::Number(f32::from_le_bytes(self.array()?).into()),
                10 => Value::Number(self.u64()? as f64),
                11 => Value::Number(i64::from_le_bytes(self.array()?) as f64),
                12 => Value::Number(f64::from_le_bytes(self.array()?)),
                _ => return Err(format!("the header is damaged: it has a value of the unknown type {kind}")),
            };
            visit(value);
        }
        Ok(())
    }
}

impl Gguf {
    pub fn recognises(bytes: &[u8]) -> bool {
        bytes.starts_with(b"GGUF")
    }

    /// From the start of a file, which need not have any tensor's data.
    pub fn parse_tables(path: &Path, bytes: Bytes) -> Result<Self> {
        let mut file =
            Self { path: path.into(), bytes, metadata: HashMap::new(), tensors: HashMap::new(), data: 0 };
        file.data = file.read_tables().map_err(|problem| Error::invalid_file(path, problem))?;
        Ok(file)
    }

    pub fn parse(path: &Path, bytes: Bytes) -> Result<Self> {
        let mut file = Self::parse_tables(path, bytes)?;
        let alignment = file.number("general.alignment").unwrap_or(32.0) as u32 as usize;
        // The specification asks for the one, and llama.cpp for the other.
        if !(alignment.is_power_of_two() || alignment > 0 && alignment.is_multiple_of(8)) {
            return Err(
                file.invalid(format!("`general.alignment` is {alignment}, and must be a multiple of 8"))
            );
        }
        file.data = file.data.next_multiple_of(alignment);
        file.recognise_wide_q2_0(alignment);
        file.check_ranges(alignment).map_err(|problem| file.invalid(problem))?;
        Ok(file)
    }

    /// Early Bonsai files give the number of Q2_0 to blocks of 128 weights, which later became PQ2_0. Only the room
    /// that their tensors take tells the two apart.
    fn recognise_wide_q2_0(&mut self, alignment: usize) {
        let mut starts: Vec<_> =
            self.tensors.values().map(|entry| self.data.saturating_add(entry.offset as usize)).collect();
        starts.sort_unstable();
        // Whether it ends where the next tensor starts, or the file ends, if it is of this `kind`.
        let fills_its_room = |entry: &TensorEntry, kind: u32| {
            self.range(entry, kind).is_some_and(|range| {
                let next = starts.get(starts.partition_point(|&start| start <= range.start));
                let padding = next.unwrap_or(&self.bytes.len()).checked_sub(range.end);
                padding.is_some_and(|padding| padding < alignment)
            })
        };
        let all_are = |kind: u32| {
            self.tensors.values().filter(|entry| entry.kind == Q2_0).all(|entry| fills_its_room(entry, kind))
        };
        if all_are(PQ2_0) && !all_are(Q2_0) {
            self.tensors.values_mut().filter(|entry| entry.kind == Q2_0).for_each(|entry| entry.kind = PQ2_0);
        }
    }

    /// Tensors that shared their bytes would let a small file stand for a model of any size.
    fn check_ranges(&self, alignment: usize) -> Result<(), String> {
        let mut ranges: Vec<_> = self
            .tensors
            .iter()
            .filter_map(|(name, entry)| Some((self.range(entry, entry.kind)?, name)))
            .collect();
        ranges.sort_by_key(|(range, name)| (range.start, range.end, *name));
        let mut end = 0;
        for (range, name) in ranges {
            if range.start < end || !range.start.is_multiple_of(alignment) {
                return Err(format!(
                    "the header is damaged: tensor {name} overlaps another, or is not aligned; get the file again"
                ));
            }
            end = range.end;
        }
        if end > self.bytes.len() { Err(truncated(self.bytes.len(), end as u64)) } else { Ok(()) }
    }

    /// Returns where the tables end.
    fn read_tables(&mut self) -> Result<usize, String> {
        let mut cursor = Cursor { bytes: &self.bytes, at: 4 };
        match cursor.u32()? {
            2 | 3 => {}
            version if matches!(version.swap_bytes(), 2 | 3) => {
                return Err("it is big-endian, which is not implemented".into());
            }
            version => {
                return Err(format!("its GGUF version is {version}, and only 2 and 3 are implemented"));
            }
        }
        let tensors = cursor.count("tensors", MOST_ENTRIES)?;
        let keys = cursor.count("keys", MOST_ENTRIES)?;
        for _ in 0..keys {
            let key = cursor.name()?;
            if self.metadata.insert(key.clone(), cursor.at).is_some() {
                return Err(format!("the header lists `{key}` twice"));
            }
            cursor.value(|_| ())?;
        }
        for _ in 0..tensors {
            let name = cursor.name()?;
            let dimensions = cursor.u32()?;
            if dimensions > 4 {
                return Err(format!("tensor {name} has {dimensions} dimensions, and the limit is 4"));
            }
            let mut shape = (0..dimensions)
                .map(|_| cursor.u64().map(|size| size as usize))
                .collect::<Result<Vec<_>, _>>()?;
            shape.reverse();
            if self
                .tensors
                .insert(name.clone(), TensorEntry { shape, kind: cursor.u32()?, offset: cursor.u64()? })
                .is_some()
            {
                return Err(format!("the header lists tensor {name} twice"));
            }
        }
        Ok(cursor.at)
    }

    fn values<'a, T>(&'a self, key: &str, pick: impl Fn(Value<'a>) -> Option<T>) -> Option<Vec<T>> {
        let mut cursor = Cursor { bytes: &self.bytes, at: *self.metadata.get(key)? };
        let mut values = Vec::new();
        // Nested lists can hold more than the limit of one.
        let keep = |value| values.extend((values.len() as u64 <= MOST_ELEMENTS).then(|| pick(value)));
        cursor.value(keep).ok()?;
        values.into_iter().collect()
    }

    pub fn numbers(&self, key: &str) -> Option<Vec<f64>> {
        self.values(key, |value| if let Value::Number(number) = value { Some(number) } else { None })
    }

    pub fn texts(&self, key: &str) -> Option<Vec<String>> {
        self.values(key, |value| {
            if let Value::Text(text) = value {
                Some(String::from_utf8_lossy(text).into_owned())
            } else {
                None
            }
        })
    }

    pub fn number(&self, key: &str) -> Option<f64> {
        self.numbers(key)?.first().copied()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.texts(key)?.into_iter().next()
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.metadata.keys().map(String::as_str)
    }

    pub fn tensor_names(&self) -> impl Iterator<Item = &str> {
        self.tensors.keys().map(String::as_str)
    }

    pub fn shape(&self, name: &str) -> Option<&[usize]> {
        self.tensors.get(name).map(|entry| &entry.shape[..])
    }

    pub(super) fn tensor(&self, name: &str) -> Result<StoredTensor<'_>> {
        let entry = self
            .tensors
            .get(name)
            .ok_or_else(|| self.invalid(format!("tensor {name} is missing; get the file again")))?;
        let encoding = Encoding::of_ggml(entry.kind).map_err(|kind| {
            self.unsupported(format!("tensor {name} has the type {kind}, which is not implemented; use a file in F16, Q8_0, or Q4_K or above"))
        })?;
        let range = self.range(entry, entry.kind).ok_or_else(|| {
            self.invalid(format!("the header is damaged: tensor {name} has an impossible size"))
        })?;
        let codes = range.start..range.end - trailer_bytes(entry.kind);
        let scale = self.bytes[codes.end..range.end].first_chunk().map(|&bytes| f32::from_le_bytes(bytes));
        Ok(StoredTensor { bytes: self.bytes.slice(codes), encoding, shape: &entry.shape, scale })
    }

    /// Where a tensor lies, if it is of this `kind`.
    fn range(&self, entry: &TensorEntry, kind: u32) -> Option<std::ops::Range<usize>> {
        let Encoding { block_values: values, block_bytes: bytes, .. } = Encoding::of_ggml(kind).ok()?;
        let (&columns, rows) = entry.shape.split_last()?;
        let blocks = rows
            .iter()
            .try_fold(columns / values, |count, &size| count.checked_mul(size))
            .filter(|_| columns % values == 0)?;
        let start = self.data.checked_add(entry.offset as usize)?;
        Some(start..start.checked_add(blocks.checked_mul(bytes)?)?.checked_add(trailer_bytes(kind))?)
    }

    pub fn invalid(&self, problem: impl Into<String>) -> Error {
        Error::invalid_file(&self.path, problem)
    }

    pub fn unsupported(&self, problem: impl Into<String>) -> Error {
        Error::unsupported(&self.path, problem)
    }
}

fn trailer_bytes(kind: u32) -> usize {
    if kind == I2_S { I2_S_TRAILER } else { 0 }
}
