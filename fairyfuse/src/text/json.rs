//! The settings in a checkpoint's JSON files, read as leniently as `transformers` reads them.

use std::path::{Path, PathBuf};

use fairyfuse_shapes::python_json::quote_non_finite;
use serde_json::{Map, Value};

use super::{Decoding, decode_text};
use crate::error::{Error, Result};
use crate::format::container::impostor;
use crate::os::Bytes;

const MOST_SETTINGS_BYTES: usize = 8 << 20;
const MOST_OBJECTS: usize = 1 << 16;
const MOST_VALUES: usize = 1 << 22;

/// A JSON object in which `null` counts as absent, and whose errors name the file and the key.
#[derive(Clone, Default)]
pub(crate) struct Json {
    pub path: PathBuf,
    pub fields: Map<String, Value>,
}

impl Json {
    /// The text of a JSON file of at most `limit` bytes.
    pub fn read_text(path: &Path, limit: usize) -> Result<String> {
        let bytes = Bytes::map(path)?;
        if bytes.len() > limit {
            return Err(Error::invalid_file(
                path,
                format!("it has {} bytes, and the limit is {limit}", bytes.len()),
            ));
        }
        let text = impostor(&bytes)
            .map_or_else(|| decode_text(&bytes, &Decoding::Detect), |problem| Err(problem.into()));
        text.map_err(|problem| Error::invalid_file(path, problem))
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &Self::read_text(path, MOST_SETTINGS_BYTES)?)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        check_counts(text.as_bytes()).map_err(|problem| Error::invalid_file(path, problem))?;
        match serde_json::from_str::<Map<_, _>>(&quote_non_finite(text)) {
            Ok(mut fields) => {
                // Otherwise their order would depend on the features that `serde_json` was built with.
                fields.sort_keys();
                fields.values_mut().for_each(Value::sort_all_objects);
                Ok(Self { path: path.into(), fields })
            }
            Err(cause) if cause.is_eof() => {
                Err(Error::invalid_file(path, format!("the JSON is truncated ({cause}); get it again")))
            }
            Err(cause) => Err(Error::invalid_file(
                path,
                format!("not a JSON object ({cause}); mend it, or get it again"),
            )),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.fields.get(key).filter(|value| !value.is_null())
    }

    fn typed<'a, T>(
        &'a self,
        key: &str,
        kind: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        read(value)
            .map(Some)
            .ok_or_else(|| self.invalid(format!("`{key}` is {:.60}, and must be {kind}", value.to_string())))
    }

    /// A whole number, even if it is written as `4096.0`.
    pub fn size(&self, key: &str) -> Result<Option<usize>> {
        self.typed(key, "a whole number below 2^32", |value| whole(value).map(|size| size as usize))
    }

    /// For the few keys where `null` turns a default off.
    pub fn size_or_if_absent(&self, key: &str, default: Option<usize>) -> Result<Option<usize>> {
        if self.fields.contains_key(key) { self.size(key) } else { Ok(default) }
    }

    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        self.typed(key, "a number", Value::as_f64)
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.typed(key, "true or false", Value::as_bool)
    }

    pub fn text(&self, key: &str) -> Result<Option<&str>> {
        self.typed(key, "a string", Value::as_str)
    }

    pub fn texts(&self, key: &str) -> Result<Option<Vec<&str>>> {
        self.typed(key, "a list of strings", |value| value.as_array()?.iter().map(Value::as_str).collect())
    }

    pub fn object(&self, key: &str) -> Result<Option<Self>> {
        self.typed(key, "an object", |value| {
            Some(Self { path: self.path.clone(), fields: value.as_object()?.clone() })
        })
    }

    /// One token id, or a list. A negative id is an old way to write "none".
    pub fn ids(&self, key: &str) -> Result<Option<Vec<u32>>> {
        self.typed(key, "a token id or a list of them", |value| {
            let list = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            list.iter().filter(|id| !id.as_f64().is_some_and(|id| id < 0.0)).map(whole).collect()
        })
    }

    /// Whether `key` is absent or has the value `wanted`, in which 1 and 1.0 are the same.
    pub fn is_absent_or(&self, key: &str, wanted: &Value) -> bool {
        self.get(key)
            .is_none_or(|value| value == wanted || (value.is_number() && value.as_f64() == wanted.as_f64()))
    }

    /// Refuses each of `settings` that is present with another value than the one beside it.
    pub fn refuse_unless(&self, settings: &[(&str, Value)]) -> Result<()> {
        let Some((key, neutral)) = settings.iter().find(|(key, neutral)| !self.is_absent_or(key, neutral))
        else {
            return Ok(());
        };
        let found = self.fields[*key].to_string();
        Err(self.unsupported(format!("`{key}` is {found:.60}, and only {neutral} is implemented")))
    }

    pub fn invalid(&self, problem: impl Into<String>) -> Error {
        Error::invalid_file(&self.path, problem)
    }

    pub fn unsupported(&self, problem: impl Into<String>) -> Error {
        Error::unsupported(&self.path, problem)
    }
}

/// Parses JSON from an untrusted source, or says why not. It is refused if it has so many values that they would
/// take much memory. Half of a surrogate pair, as a client leaves when it cuts a string, becomes U+FFFD.
pub fn parse_json(text: &str) -> Result<Value, String> {
    check_counts(text.as_bytes())?;
    let value = serde_json::from_str(text).or_else(|_| serde_json::from_str(&without_half_pairs(text)));
    value.map_err(|cause| format!("{:.200}", cause.to_string()))
}

fn without_half_pairs(mut json: &str) -> String {
    const ESCAPE_BYTES: usize = r"\ud83e".len();
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix(r"\u")?.get(..4)?, 16).ok();
    let mut mended = String::with_capacity(json.len());
    while let Some(at) = json.find('\\') {
        let (before, escape) = json.split_at(at);
        let (written, taken) = match (unit(escape), escape.get(ESCAPE_BYTES..).and_then(unit)) {
            (Some(0xD800..0xDC00), Some(0xDC00..0xE000)) => (&escape[..2 * ESCAPE_BYTES], 2 * ESCAPE_BYTES),
            (Some(0xD800..0xE000), _) => (r"\ufffd", ESCAPE_BYTES),
            _ if escape.starts_with(r"\\") => (r"\\", 2),
            _ => (r"\", 1),
        };
        mended.extend([before, written]);
        json = &escape[taken..];
    }
    mended + json
}

/// Counts before anything is parsed, since a small object takes a hundred times its bytes in memory.
pub(crate) fn check_counts(json: &[u8]) -> Result<(), String> {
    let mut objects = 0;
    let mut values = 0;
    let mut quoted = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => quoted = !quoted,
            b'{' if !quoted => objects += 1,
            b'[' | b',' if !quoted => values += 1,
            _ => {}
        }
    }
    let counts = [("objects", objects, MOST_OBJECTS), ("values", values, MOST_VALUES)];
    let over = counts.into_iter().find(|(_, count, limit)| count > limit);
    over.map_or(Ok(()), |(what, count, limit)| {
        Err(format!("it has {count} {what}, and the limit is {limit}"))
    })
}

fn whole(value: &Value) -> Option<u32> {
    value.as_f64().filter(|&number| f64::from(number as u32) == number).map(|number| number as u32)
}
