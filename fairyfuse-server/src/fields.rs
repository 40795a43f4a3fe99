//! Reads the fields of a request one by one, so that each error names its field and none is ignored.

use std::fmt::Display;
use std::ops::RangeInclusive;

use fairyfuse::text::{Decoding, decode_text, parse_json};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::failure::Failure;

/// A JSON object in which `null` counts as absent.
#[derive(Default)]
pub(crate) struct Fields {
    /// Where the object lies in the request, such as `messages[2].`.
    path: String,
    unread: Map<String, Value>,
}

impl Fields {
    pub fn parse(body: &[u8]) -> Result<Self, Failure> {
        let problem = match decode_text(body, &Decoding::Detect).and_then(|text| parse_json(&text)) {
            Ok(Value::Object(unread)) => return Ok(Self { path: String::new(), unread }),
            Ok(_) => "it is another kind of value".into(),
            Err(problem) => problem,
        };
        Err(Failure::bad_request("invalid_json", format!("the body is not a JSON object: {problem}")))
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

    pub fn peek(&self, key: &str) -> Option<&Value> {
        self.unread.get(key).filter(|value| !value.is_null())
    }

    pub fn value(&mut self, key: &str) -> Option<Value> {
        self.unread.shift_remove(key).filter(|value| !value.is_null())
    }

    pub fn object(&mut self, key: &str) -> Result<Option<Self>, Failure> {
        self.value(key).map(|value| Self::nested(&self.name(key), value)).transpose()
    }

    pub fn require_object(&mut self, key: &str) -> Result<Self, Failure> {
        self.object(key)?.ok_or_else(|| self.missing(key, "an object"))
    }

    /// A list of objects, which may be absent.
    pub fn objects(&mut self, key: &str) -> Result<Vec<Self>, Failure> {
        let name = self.name(key);
        match self.value(key) {
            None => Ok(Vec::new()),
            Some(Value::Array(list)) => list
                .into_iter()
                .enumerate()
                .map(|(at, value)| Self::nested(&format!("{name}[{at}]"), value))
                .collect(),
            Some(_) => Err(Failure::invalid(&name, "must be a list")),
        }
    }

    /// One of the words in `choices`, as the value beside it.
    pub fn choice<T: Clone>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, Failure> {
        let Some(given) = self.value(key) else { return Ok(None) };
        choices.iter().find(|(word, _)| given == *word).map(|(_, value)| Some(value.clone())).ok_or_else(
            || {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                let problem = format!(
                    "is {:.40}, and this server implements only: {}",
                    given.to_string(),
                    words.join(", ")
                );
                Failure::invalid(&self.name(key), problem)
            },
        )
    }

    pub fn require_choice<T: Clone>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<T, Failure> {
        self.choice(key, choices)?.ok_or_else(|| self.missing(key, "a string"))
    }

    /// `kind` says what a `T` is, for the error.
    pub fn take<T: DeserializeOwned>(&mut self, key: &str, kind: &str) -> Result<Option<T>, Failure> {
        let read = self.value(key).map(serde_json::from_value).transpose();
        read.map_err(|_| Failure::invalid(&self.name(key), format_args!("must be {kind}")))
    }

    pub fn require<T: DeserializeOwned>(&mut self, key: &str, kind: &str) -> Result<T, Failure> {
        self.take(key, kind)?.ok_or_else(|| self.missing(key, kind))
    }

    pub fn missing(&self, key: &str, kind: &str) -> Failure {
        let name = self.name(key);
        Failure::bad_request("missing_required_parameter", format!("`{name}` is missing; give {kind}"))
            .about(&name)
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

    /// A count for which -1 means that there is no limit.
    pub fn limit(&mut self, key: &str) -> Result<Option<usize>, Failure> {
        if self.pass_over_if(key, &Value::from(-1)) {
            return Ok(Some(usize::MAX));
        }
        self.count(key, 0..=u32::MAX as usize)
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

    /// Accepts a field, and says so, if it has the value that turns it `off`. Here 1 and 1.0 are the same.
    pub fn pass_over_if(&mut self, key: &str, off: &Value) -> bool {
        let is_off = |value: &Value| value == off || (value.is_number() && value.as_f64() == off.as_f64());
        self.peek(key).is_some_and(is_off) && self.value(key).is_some()
    }

    /// Refuses a field if it is there, and not empty.
    pub fn refuse(&self, key: &str, remedy: &str) -> Result<(), Failure> {
        match self.peek(key).filter(|value| !is_empty(value)) {
            Some(_) => {
                Err(Failure::unsupported(&self.name(key), format_args!("is not implemented; {remedy}")))
            }
            None => Ok(()),
        }
    }

    /// The fields that were not read, in their order.
    pub fn rest(self) -> Value {
        self.unread.into()
    }

    /// Refuses every field that was not read, unless it is empty or a client's own note, such as `x-trace` or `_id`.
    pub fn finish(self) -> Result<(), Failure> {
        let is_note = |key: &str| ["_", "x-", "x_"].iter().any(|start| key.starts_with(start));
        let unread = self.unread.iter().filter(|(key, value)| !is_empty(value) && !is_note(key));
        let names: Vec<_> = unread.take(8).map(|(key, _)| self.name(key)).collect();
        let Some(first) = names.first() else { return Ok(()) };
        let message = format!("this server does not implement `{}`; leave it out", names.join("`, `"));
        Err(Failure::bad_request("unsupported_parameter", message).about(first))
    }
}

/// Whether a value asks for nothing.
fn is_empty(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Bool(flag) => !flag,
        Value::Number(number) => number.as_f64() == Some(0.0),
        Value::String(text) => text.is_empty(),
        Value::Array(list) => list.is_empty(),
        Value::Object(members) => members.values().all(Value::is_null),
    }
}
