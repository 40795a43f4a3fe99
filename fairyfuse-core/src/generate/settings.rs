//! Sets options by name, for those who have them as data.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::GenerateOptions;
use crate::error::{Error, Result};
use crate::schema::{Gbnf, Schema};

pub(crate) const NAMES: &str = "max_tokens, temperature, top_k, top_p, min_p, repeat_penalty, presence_penalty, \
    frequency_penalty, logit_bias, seed, stop, stop_tokens, schema, grammar";
pub(crate) const COUNT: &str = "a whole number of 0 or more";
const NUMBER: &str = "a number";

impl GenerateOptions {
    /// Sets the field of this `name` from JSON. After an error the options are as they were.
    ///
    /// `stop` may be one string, `logit_bias` is an object with ids as keys, and `grammar` is the text of a
    /// [`Gbnf`]. Null takes a setting back, and lifts the limit of `max_tokens`.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// let mut options = fairyfuse::GenerateOptions::default();
    /// options.set("top_k", &40.into())?;
    /// assert!(options.set("top_p", &2.into()).is_err());
    /// assert_eq!((options.top_k, options.top_p), (Some(40), None));
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn set(&mut self, name: &str, value: &Value) -> Result<()> {
        let mut changed = self.clone();
        changed.apply(Setting { name, value }, NAMES)?;
        changed.check().map(|()| *self = changed)
    }

    /// `known` lists the names, for a setting that has another.
    pub(crate) fn apply(&mut self, setting: Setting<'_>, known: &str) -> Result<()> {
        match setting.name {
            "max_tokens" => self.max_tokens = setting.read(COUNT)?.unwrap_or(usize::MAX),
            "temperature" => self.temperature = setting.read(NUMBER)?,
            "top_k" => self.top_k = setting.read(COUNT)?,
            "top_p" => self.top_p = setting.read(NUMBER)?,
            "min_p" => self.min_p = setting.read(NUMBER)?,
            "repeat_penalty" => self.repeat_penalty = setting.read(NUMBER)?,
            "presence_penalty" => self.presence_penalty = setting.read(NUMBER)?.unwrap_or(0.0),
            "frequency_penalty" => self.frequency_penalty = setting.read(NUMBER)?.unwrap_or(0.0),
            "logit_bias" => {
                let biases: Option<BTreeMap<u32, f32>> = setting.read("a map from token ids to numbers")?;
                self.logit_bias = biases.into_iter().flatten().collect();
            }
            "seed" => self.seed = setting.read(COUNT)?,
            "stop" => {
                self.stop = match setting.value {
                    Value::String(stop) => vec![stop.clone()],
                    _ => setting.read("a string or a list of strings")?.unwrap_or_default(),
                }
            }
            "stop_tokens" => self.stop_tokens = setting.read("a list of token ids")?.unwrap_or_default(),
            "schema" => self.schema = setting.read("a JSON schema")?.map(bare_schema).transpose()?,
            "grammar" => self.gbnf = setting.read("a text in GBNF")?.map(Gbnf::new).transpose()?,
            other => {
                return Err(Error::InvalidArgument(format!(
                    "there is no option `{other:.60}`; there are {known}"
                )));
            }
        }
        Ok(())
    }
}

/// A wrapped schema would allow any reply, since a schema may have keys of its own.
fn bare_schema(json: Value) -> Result<Schema> {
    match ["json_schema", "schema"].into_iter().find(|key| json[key].is_object()) {
        Some(key) => Err(Error::InvalidArgument(format!(
            "the schema is wrapped in `{key}`, as in a request; give the schema alone"
        ))),
        None => Schema::new(json),
    }
}

/// A value, with the name that its errors mention.
#[derive(Clone, Copy)]
pub(crate) struct Setting<'a> {
    pub name: &'a str,
    pub value: &'a Value,
}

impl<'a> Setting<'a> {
    /// Gives nothing for null. `wanted` says what the value should be.
    pub fn read<T: Deserialize<'a>>(self, wanted: &str) -> Result<Option<T>> {
        Option::deserialize(self.value).map_err(|_| self.is_not(wanted))
    }

    pub fn is_not(self, wanted: &str) -> Error {
        Error::InvalidArgument(format!(
            "`{}` must be {wanted}, not {:.80}",
            self.name,
            self.value.to_string()
        ))
    }
}
