//! The GGUF container, versions 2 and 3: a table of metadata, a table of tensors, and their data.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use fairyfuse_families::Placement;

use super::cursor::{Cursor, MOST_ELEMENTS, Value};
use crate::error::{Error, Result};
use crate::format::container::{truncated, truncated_in};
use crate::os::Bytes;
use crate::source::Tensor;
use crate::source::encoding::{Encoding, I2_S, PQ2_0, Q2_0};

const MOST_ENTRIES: u64 = 1 << 16;
/// What follows the codes of an I2_S tensor: its scale, and padding.
const I2_S_TRAILER: usize = 32;

pub(in crate::source) struct Gguf {
    pub path: PathBuf,
    /// The whole file, or only a start that has its tables.
    bytes: Bytes,
    /// Of the whole file.
    size: usize,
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

impl Gguf {
    pub fn recognises(bytes: &[u8]) -> bool {
        bytes.starts_with(b"GGUF")
    }

    pub fn parse(path: &Path, bytes: Bytes) -> Result<Self> {
        let size = bytes.len();
        Self::parse_start(path, bytes, size as u64)?
            .ok_or_else(|| Error::invalid_file(path, truncated(size, size as u64 + 1)))
    }

    /// From the `start` of a file of this `size`. Gives `None` if its tables go on past that.
    pub fn parse_start(path: &Path, start: Bytes, size: u64) -> Result<Option<Self>> {
        if !Self::recognises(&start) {
            return Err(Error::invalid_file(path, "it is not a GGUF file; get it again"));
        }
        let (metadata, tensors) = Default::default();
        let mut file =
            Self { path: path.into(), bytes: start.clone(), size: size as usize, metadata, tensors, data: 0 };
        let mut cursor = Cursor::new(&start, 4);
        match file.read_tables(&mut cursor) {
            Ok(()) => file.data = cursor.at,
            Err(_) if cursor.has_run_out && start.len() < file.size => return Ok(None),
            Err(problem) => return Err(file.invalid(problem)),
        }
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
        Ok(Some(file))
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
                let padding = next.unwrap_or(&self.size).checked_sub(range.end);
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
        for (range, name) in &ranges {
            if range.start < end || !range.start.is_multiple_of(alignment) {
                return Err(format!(
                    "the header is damaged: tensor {name} overlaps another, or is not aligned; get the file again"
                ));
            }
            end = range.end;
        }
        let cut_off = ranges.iter().find(|(range, _)| range.end > self.size);
        cut_off.map_or(Ok(()), |(_, name)| Err(truncated_in(name, self.size, end as u64)))
    }

    fn read_tables(&mut self, cursor: &mut Cursor<'_>) -> Result<(), String> {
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
        Ok(())
    }

    fn values<'a, T>(&'a self, key: &str, pick: impl Fn(Value<'a>) -> Option<T>) -> Option<Vec<T>> {
        let mut cursor = Cursor::new(&self.bytes, *self.metadata.get(key)?);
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

    /// Whether the tensors' data are here too.
    pub fn is_whole(&self) -> bool {
        self.bytes.len() == self.size
    }

    /// The type and the shape of a tensor that can be read.
    pub(in crate::source) fn describe(&self, name: &str) -> Result<(Encoding, &[usize])> {
        self.locate(name).map(|(entry, encoding, _)| (encoding, &entry.shape[..]))
    }

    /// The file must be whole.
    pub(in crate::source) fn tensor(&self, placement: Placement) -> Result<Tensor> {
        let (entry, encoding, range) = self.locate(&placement.name)?;
        let codes = range.start..range.end - trailer_bytes(entry.kind);
        let scale = self.bytes[codes.end..range.end].first_chunk().map(|&bytes| f32::from_le_bytes(bytes));
        let tensor = Tensor::new(&self.path, placement, self.bytes.slice(codes), encoding, &entry.shape)?;
        match scale {
            Some(scale) => tensor.scaled(scale),
            None => Ok(tensor),
        }
    }

    fn locate(&self, name: &str) -> Result<(&TensorEntry, Encoding, Range<usize>)> {
        let entry = self
            .tensors
            .get(name)
            .ok_or_else(|| self.invalid(format!("tensor {name} is missing; get the file again")))?;
        let encoding = Encoding::of_ggml(entry.kind).map_err(|kind| {
            self.unsupported(format!("tensor {name} has the type {kind}, which is not implemented; use a file of another type, such as Q4_K_M"))
        })?;
        let range = self.range(entry, entry.kind).ok_or_else(|| {
            self.invalid(format!("the header is damaged: tensor {name} has an impossible size"))
        })?;
        Ok((entry, encoding, range))
    }

    /// Where a tensor lies, if it is of this `kind`.
    fn range(&self, entry: &TensorEntry, kind: u32) -> Option<Range<usize>> {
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
