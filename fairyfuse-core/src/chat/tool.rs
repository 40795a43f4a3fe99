//! A function that a model may call.

use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::schema::Schema;

const MOST_NAME_BYTES: usize = 128;

/// A function that a model may call.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// let tool = fairyfuse::chat::Tool::new(serde_json::json!({
///     "name": "get_weather",
///     "description": "Gives the weather in a city",
///     "parameters": {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]},
///     "strict": true,
/// }))?;
/// assert_eq!(tool.name(), "get_weather");
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Tool {
    pub(super) function: Value,
}

impl Tool {
    /// Takes a function in OpenAI's form. Only its `name` is required. `parameters` is the JSON schema of the
    /// arguments, and with `strict` they always fit it.
    pub fn new(mut function: Value) -> Result<Self> {
        if let Value::Object(fields) = &mut function {
            fields.retain(|_, value| !value.is_null());
        }
        let is_sound =
            |name: &str| (1..=MOST_NAME_BYTES).contains(&name.len()) && name.chars().all(is_name_character);
        let is_absent_or = |key: &str, is_right: fn(&Value) -> bool| function.get(key).is_none_or(is_right);
        let problem = if !function["name"].as_str().is_some_and(is_sound) {
            format!("`name` of 1 to {MOST_NAME_BYTES} letters, digits or characters of `_-.:/`")
        } else if !is_absent_or("description", Value::is_string) {
            "`description` that is a string, or none".into()
        } else if !is_absent_or("strict", Value::is_boolean) {
            "`strict` that is true or false, or none".into()
        } else if !is_absent_or("parameters", |it| {
            it.is_object() && it.get("type").is_none_or(|it| it == "object")
        }) {
            "`parameters` field that is the schema of an object, or none".into()
        } else {
            return Ok(Self { function });
        };
        Err(Error::InvalidArgument(format!("a tool must have a {problem}")))
    }

    /// The name by which a model calls it.
    pub fn name(&self) -> &str {
        self.function["name"].as_str().unwrap_or_default()
    }

    pub(super) fn is_strict(&self) -> bool {
        self.function["strict"] == true
    }

    /// The schema of its arguments as it was given, or null.
    pub(super) fn parameters(&self) -> &Value {
        &self.function["parameters"]
    }

    /// As templates expect it.
    pub(super) fn definition(&self) -> Value {
        json!({"type": "function", "function": self.function})
    }

    /// The schema that its arguments can be held to.
    pub(super) fn schema(&self) -> Result<Schema> {
        let mut schema = self.parameters().as_object().cloned().unwrap_or_default();
        let has_any = |keywords: &[&str]| keywords.iter().any(|keyword| schema.contains_key(*keyword));
        let is_composed = has_any(&["$ref", "anyOf", "oneOf", "allOf"]);
        let lists_nothing = schema.is_empty() || schema.get("properties") == Some(&json!({}));
        let requires_nothing = schema.get("required").is_none_or(|keys| *keys == json!([]));
        let takes_nothing =
            lists_nothing && requires_nothing && !has_any(&["patternProperties", "minProperties"]);
        schema.insert("type".into(), json!("object"));
        if takes_nothing && !is_composed {
            schema.entry("additionalProperties").or_insert(json!(false));
        }
        Schema::new(schema.into()).map_err(|error| match error {
            Error::Schema(problem) => Error::Schema(format!("in the tool `{}`, {problem}", self.name())),
            other => other,
        })
    }
}

pub(super) fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "_-.:/".contains(character)
}
