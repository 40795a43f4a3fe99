//! Values on their way from and to Python. Keyword arguments come as one JSON object.

use fairyfuse::text::parse_json;
use fairyfuse::{Error, Model, Result};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyList};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::errors::raise;

pub const COUNT: &str = "a whole number of 1 or more";
pub const FLAG: &str = "True or False";
pub const PATH: &str = "a path";
pub const TEXT: &str = "a string";

/// A string. Python's own error for anything else, or for half of a surrogate pair, would not be one of ours.
pub struct Text(pub String);

impl FromPyObject<'_, '_> for Text {
    type Error = PyErr;

    fn extract(text: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        text.extract().map(Self).map_err(|cause| {
            raise(Error::InvalidArgument(format!("expected a text: {}", cause.value(text.py()))))
        })
    }
}

impl AsRef<str> for Text {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

pub struct Json(pub Value);

impl FromPyObject<'_, '_> for Json {
    type Error = PyErr;

    fn extract(text: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        parse_json(&text.extract::<Text>()?.0)
            .map(Self)
            .map_err(|problem| raise(Error::InvalidArgument(problem)))
    }
}

impl Json {
    /// Gives `set` each field.
    pub fn apply(&self, mut set: impl FnMut(&str, &Value) -> Result<()>) -> Result<()> {
        self.0.as_object().into_iter().flatten().try_for_each(|(name, value)| set(name, value))
    }

    /// The field of this `name`, unless it is missing or null. `wanted` says what it should be.
    pub fn get<T: DeserializeOwned>(&self, name: &str, wanted: &str) -> Result<Option<T>> {
        serde_json::from_value(self.0[name].clone()).map_err(|_| self.is_not(name, wanted))
    }

    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        match choices.iter().find(|(word, _)| self.0[name] == *word) {
            None if !self.0[name].is_null() => {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                Err(self.is_not(name, &format!("one of {}", words.join(", "))))
            }
            found => Ok(found.map(|(_, value)| *value)),
        }
    }

    fn is_not(&self, name: &str, wanted: &str) -> Error {
        Error::InvalidArgument(format!("`{name}` must be {wanted}, not {:.80}", self.0[name].to_string()))
    }
}

/// A text, or a list of token ids.
pub enum Prompt {
    Text(Text),
    Ids(Vec<i64>),
}

impl FromPyObject<'_, '_> for Prompt {
    type Error = PyErr;

    fn extract(prompt: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if prompt.is_instance_of::<PyList>() {
            prompt.extract().map(Self::Ids)
        } else {
            prompt.extract().map(Self::Text)
        }
    }
}

impl Prompt {
    pub fn tokens(&self, model: &Model) -> Result<Vec<u32>> {
        match self {
            Self::Text(text) => model.encode_prompt(&text.0),
            Self::Ids(ids) => token_ids(ids, model.vocabulary_size()),
        }
    }
}

/// Token ids as Python has them, which may be out of range.
pub fn token_ids(ids: &[i64], vocabulary: usize) -> Result<Vec<u32>> {
    let check = |&id| {
        u32::try_from(id).ok().filter(|&id| (id as usize) < vocabulary).ok_or_else(|| {
            Error::InvalidArgument(format!("token id {id} is outside the model's vocabulary of {vocabulary}; use the model's own tokenizer"))
        })
    };
    ids.iter().map(check).collect()
}

/// The bytes of `rows`, for NumPy to wrap.
pub fn float_bytes(py: Python<'_>, rows: Vec<Vec<f32>>) -> PyResult<Bound<'_, PyByteArray>> {
    let count: usize = rows.iter().map(Vec::len).sum();
    PyByteArray::new_with(py, count * size_of::<f32>(), |bytes| {
        let places = bytes.as_chunks_mut().0.iter_mut();
        py.detach(|| {
            places.zip(rows.into_iter().flatten()).for_each(|(place, value)| *place = value.to_ne_bytes())
        });
        Ok(())
    })
}
