//! Reads the numbers, strings and lists of a GGUF header, within limits.

use crate::format::container::truncated;

pub(super) const MOST_ELEMENTS: u64 = 1 << 21;
const MOST_NESTING: usize = 8;
const MOST_HEADER_BYTES: usize = 64 << 20;
const STRING: u32 = 8;
const ARRAY: u32 = 9;

/// A number of any type, or a flag, or a string.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Number(f64),
    Text(&'a [u8]),
}

pub(super) struct Cursor<'a> {
    bytes: &'a [u8],
    pub at: usize,
    /// Whether it was asked for bytes past the end.
    pub has_run_out: bool,
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8], at: usize) -> Self {
        Self { bytes, at, has_run_out: false }
    }

    fn take(&mut self, count: u64) -> Result<&'a [u8], String> {
        let end = (self.at as u64).saturating_add(count);
        self.has_run_out = end > self.bytes.len() as u64 && end <= MOST_HEADER_BYTES as u64;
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

    pub fn u32(&mut self) -> Result<u32, String> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, String> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn count(&mut self, what: &str, limit: u64) -> Result<u64, String> {
        let count = self.u64()?;
        if count > limit {
            Err(format!("the header claims {count} {what}, and the limit is {limit}; the file is damaged"))
        } else {
            Ok(count)
        }
    }

    pub fn name(&mut self) -> Result<String, String> {
        let length = self.count("bytes for a name", 1 << 16)?;
        Ok(String::from_utf8_lossy(self.take(length)?).into_owned())
    }

    /// Reads a typed value, and shows `visit` each of its elements.
    pub fn value(&mut self, mut visit: impl FnMut(Value<'a>)) -> Result<(), String> {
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
