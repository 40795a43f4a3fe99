//! The settings in a checkpoint's JSON files, read as leniently as `transformers` reads them.

use std::path::PathBuf;

use serde_json::{Map, Value};

use crate::{Refusal, Result};

/// A JSON object in which `null` counts as absent, and whose errors name the file and the key.
#[derive(Clone, Default)]
pub struct Json {
    pub path: PathBuf,
    pub fields: Map<String, Value>,
}

impl Json {
    pub fn has(&self, key: &str) -> bool {
        self.fields.contains_key(key)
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
        if self.has(key) { self.size(key) } else { Ok(default) }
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

    pub fn numbers(&self, key: &str) -> Result<Option<Vec<f64>>> {
        self.typed(key, "a list of numbers", |value| value.as_array()?.iter().map(Value::as_f64).collect())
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

    pub fn invalid(&self, problem: impl Into<String>) -> Refusal {
        Refusal::invalid(&self.path, problem)
    }

    pub fn unsupported(&self, problem: impl Into<String>) -> Refusal {
        Refusal::unsupported(&self.path, problem)
    }
}

fn whole(value: &Value) -> Option<u32> {
    value.as_f64().filter(|&number| f64::from(number as u32) == number).map(|number| number as u32)
}
