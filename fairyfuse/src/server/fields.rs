//! Reads the fields of a request one by one, so that each error names its field and none is ignored.

use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::failure::Failure;
use crate::text::{Decoding, check_counts, decode_text};

/// A JSON object in which `null` counts as absent.
pub(super) struct Fields {
    /// Where the object lies in the request, such as `messages[2].`.
    path: String,
    unread: Map<String, Value>,
}

impl Fields {
    pub fn parse(body: &[u8]) -> Result<Self, Failure> {
        let unread = decode_text(body, &Decoding::Detect)
            .and_then(|text| {
                check_counts(text.as_bytes())?;
                serde_json::from_str(&text).map_err(|cause| format!("{:.200}", cause.to_string()))
            })
            .map_err(|problem| {
                Failure::bad_request("invalid_json", format!("the body is not a JSON object: {problem}"))
            })?;
        Ok(Self { path: String::new(), unread })
    }

    /// The object `value`, which the request calls `name`.
    pub fn nested(name: &str, value: Value) -> Result<Self, Failure> {
        match value {
            Value::Object(unread) => Ok(Self { path: format!("{name}."), unread }),
            _ => Err(Failure::invalid(name, "must be an object")),
        }
    }

    pub fn name(&self, key: &str) -> String {
        format!("{}{key:.100}", self.path)
    }

    pub fn value(&mut self, key: &str) -> Option<Value> {
        self.unread.remove(key).filter(|value| !value.is_null())
    }

    /// `kind` says what a `T` is, for the error.
    pub fn take<T: DeserializeOwned>(&mut self, key: &str, kind: &str) -> Result<Option<T>, Failure> {
        let read = self.value(key).map(serde_json::from_value).transpose();
        read.map_err(|_| Failure::invalid(&self.name(key), format_args!("must be {kind}")))
    }

    pub fn require<T: DeserializeOwned>(&mut self, key: &str, kind: &str) -> Result<T, Failure> {
        self.take(key, kind)?.ok_or_else(|| {
            let name = self.name(key);
            Failure::bad_request("missing_required_parameter", format!("`{name}` is missing; give {kind}"))
                .about(&name)
        })
    }

    pub fn flag(&mut self, key: &str) -> Result<bool, Failure> {
        Ok(self.take(key, "true or false")?.unwrap_or(false))
    }

    pub fn number(&mut self, key: &str, range: RangeInclusive<f32>) -> Result<Option<f32>, Failure> {
        self.within(key, "a number", range, |number| Some(number as f32))
    }

    /// A whole number, even if it is written as `16.0`.
    pub fn count(&mut self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>, Failure> {
        self.within(key, "a whole number", range, |number| {
            (number >= 0.0 && number.fract() == 0.0).then_some(number as usize)
        })
    }

    fn within<T: PartialOrd + Display>(
        &mut self,
        key: &str,
        kind: &str,
        range: RangeInclusive<T>,
        read: impl FnOnce(f64) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let Some(value) = self.value(key) else { return Ok(None) };
        value.as_f64().and_then(read).filter(|number| range.contains(number)).map(Some).ok_or_else(|| {
            let problem = format!("must be {kind} from {} to {}", range.start(), range.end());
            Failure::invalid(&self.name(key), format_args!("{problem}, not {:.40}", value.to_string()))
        })
    }

    /// For a field that must be given, but may be `null`.
    pub fn read_null_as(&mut self, key: &str, meaning: Value) {
        if let Some(value @ Value::Null) = self.unread.get_mut(key) {
            *value = meaning;
        }
    }

    /// Accepts fields that cannot change an answer.
    pub fn pass_over(&mut self, keys: &[&str]) {
        keys.iter().for_each(|key| drop(self.value(key)));
    }

    /// Accepts a feature that is not implemented, if its value turns it off.
    pub fn pass_over_if(&mut self, key: &str, off: &Value) {
        if self.unread.get(key) == Some(off) {
            self.unread.remove(key);
        }
    }

    /// Refuses every field that was not read.
    pub fn finish(self) -> Result<(), Failure> {
        let unread = self.unread.iter().filter(|(_, value)| !value.is_null());
        let names: Vec<_> = unread.take(8).map(|(key, _)| self.name(key)).collect();
        let Some(first) = names.first() else { return Ok(()) };
        let message = format!("this server does not implement `{}`; leave it out", names.join("`, `"));
        Err(Failure::bad_request("unsupported_parameter", message).about(first))
    }
}
