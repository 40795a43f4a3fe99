//! What is done to a text before an encoder reads it, and to its vector afterwards.

use crate::error::{Error, Result};
use crate::format::{Outcome, Tokens};

/// How to embed or rerank. The default is what the checkpoint says.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EmbedOptions {
    /// Whether a text that is too long loses its end. Otherwise it is an error.
    pub truncate: bool,
    /// Keeps only so many values of a vector, for a model that was trained for that.
    pub dimensions: Option<usize>,
    /// Whether a vector is scaled to a length of one, after it is cut.
    pub normalize: Option<bool>,
    /// The task whose prefix goes before each text, such as `query`. The checkpoint lists them.
    pub task: Option<String>,
}

impl EmbedOptions {
    pub(super) fn prefix<'a>(&self, tokens: &'a Tokens) -> Result<&'a str> {
        let Some(task) = self.task.as_ref().or(tokens.default_task.as_ref()) else { return Ok("") };
        tokens.prefixes.get(task).map(String::as_str).ok_or_else(|| {
            let known = Vec::from_iter(tokens.prefixes.keys().map(String::as_str)).join(", ");
            let remedy = if known.is_empty() {
                "put the prefix into the text".into()
            } else {
                format!("give one of: {known:.300}")
            };
            Error::InvalidArgument(format!("this model has no prefix for the task `{task:.60}`; {remedy}"))
        })
    }

    pub(super) fn check_dimensions(&self, most: usize) -> Result<()> {
        let Some(asked) = self.dimensions.filter(|asked| !(1..=most).contains(asked)) else { return Ok(()) };
        Err(Error::InvalidArgument(format!(
            "the dimensions of this model must be from 1 to {most}, not {asked}"
        )))
    }

    pub(super) fn finish(&self, vector: &mut Vec<f32>, outcome: Outcome) {
        vector.truncate(self.dimensions.unwrap_or(usize::MAX));
        if self.normalize.unwrap_or(outcome == Outcome::UnitVector) {
            let length = vector.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>().sqrt().max(1e-12);
            vector.iter_mut().for_each(|x| *x = (f64::from(*x) / length) as f32);
        }
    }
}
