//! Parses JSON within limits: the files of a checkpoint, and what a client sends.

use std::path::Path;

use fairyfuse_families::Json;
use fairyfuse_families::python_json::quote_non_finite;
use serde_json::{Map, Value};

use super::{Decoding, decode_text};
use crate::error::{Error, Result};
use crate::format::container::impostor;
use crate::os::Bytes;

const MOST_SETTINGS_BYTES: usize = 8 << 20;
const MOST_OBJECTS: usize = 1 << 16;
const MOST_VALUES: usize = 1 << 22;

/// The text of a JSON file of at most `limit` bytes.
pub(crate) fn read_bounded(path: &Path, limit: usize) -> Result<String> {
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

pub(crate) fn read_settings(path: &Path) -> Result<Json> {
    parse_settings(path, &read_bounded(path, MOST_SETTINGS_BYTES)?)
}

pub(crate) fn parse_settings(path: &Path, text: &str) -> Result<Json> {
    check_counts(text.as_bytes()).map_err(|problem| Error::invalid_file(path, problem))?;
    match serde_json::from_str::<Map<_, _>>(&quote_non_finite(text)) {
        Ok(mut fields) => {
            // Otherwise their order would depend on the features that `serde_json` was built with.
            fields.sort_keys();
            fields.values_mut().for_each(Value::sort_all_objects);
            Ok(Json { path: path.into(), fields })
        }
        Err(cause) if cause.is_eof() => {
            Err(Error::invalid_file(path, format!("the JSON is truncated ({cause}); get it again")))
        }
        Err(cause) => {
            Err(Error::invalid_file(path, format!("not a JSON object ({cause}); mend it, or get it again")))
        }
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
