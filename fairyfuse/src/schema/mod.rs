//! Constrained output: before each token, `llguidance` says which tokens keep a reply within its grammar.

#![forbid(unsafe_code)]

mod formats;
mod grammar;
mod keywords;
mod size;
mod subschemas;
mod tighten;
mod vocabulary;

use std::sync::Arc;

use serde_json::{Value, json};

pub(crate) use self::grammar::{Constraint, Grammar};
pub(crate) use self::vocabulary::Vocabulary;
use crate::error::{Error, Result};

/// White space in Lark's syntax. There is a bound, since a model that may pad without end sometimes does.
pub(crate) const SPACE: &str = r"/[ \n]{1,2}/";
/// The same between the parts of a JSON value, where it may be an indentation.
const SPACE_IN_JSON: &str = r" |\n[ \t]{0,32}";

/// A JSON schema that a reply can be held to. Keys come in the order of its `properties`.
///
/// ```
/// # let model = fairyfuse::unstable::example_model();
/// use fairyfuse::{GenerateOptions, Schema};
///
/// let mut options = GenerateOptions::default();
/// options.schema = Some(Schema::new(serde_json::json!({"enum": ["yes", "no"]}))?);
/// let mut answer = String::new();
/// for piece in model.context().generate(&model.encode_prompt("Is it raining?")?, &options)? {
///     answer += &piece?.text;
/// }
/// assert!([r#""yes""#, r#""no""#].contains(&answer.trim()));
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Schema {
    /// Whatever fits this also fits the schema that was given.
    tightened: Arc<Value>,
    grammar: Grammar,
}

impl Schema {
    /// Checks that all of `schema` can be enforced. If not, the error names the keyword or the limit.
    pub fn new(mut schema: Value) -> Result<Self> {
        if schema == true {
            schema = json!({});
        }
        size::check(&schema).and_then(|()| keywords::check(&mut schema)).map_err(Error::Schema)?;
        tighten::apply(&mut schema);
        grammar::check_json(&with_settings(&schema))?;
        Ok(Self::unchecked(schema))
    }

    /// The schema of any JSON object.
    pub fn any_object() -> Self {
        Self::unchecked(json!({"type": "object"}))
    }

    fn unchecked(schema: Value) -> Self {
        let grammar = Grammar::new(format!("start: {SPACE}? {}", json_rule(&schema)));
        Self { tightened: Arc::new(schema), grammar }
    }

    /// The grammar of a reply that is one such value.
    pub(crate) fn grammar(&self) -> &Grammar {
        &self.grammar
    }
}

#[cfg(feature = "chat")]
impl Schema {
    pub(crate) fn json(&self) -> &Value {
        &self.tightened
    }

    /// A copy whose references hold when it lies at `pointer` in another schema.
    pub(crate) fn moved_to(&self, pointer: &str) -> Value {
        let mut schema = self.json().clone();
        subschemas::visit(&mut schema, &mut |schema, _| {
            if let Some(Value::String(target)) = schema.get_mut("$ref") {
                *target = format!("#{pointer}{}", target.trim_start_matches('#').trim_end_matches('/'));
            }
        });
        schema
    }
}

/// What matches the values of a checked schema, in Lark's syntax.
pub(crate) fn json_rule(schema: &Value) -> String {
    format!("%json {}", with_settings(schema))
}

fn with_settings(schema: &Value) -> Value {
    let mut schema = if schema.is_object() { schema.clone() } else { json!({"allOf": [schema]}) };
    // With `\u`, a further key could be another spelling of a listed one, and replace its value.
    schema["x-guidance"] = json!({"whitespace_pattern": SPACE_IN_JSON, "json_allowed_escapes": "nrbtf\\\""});
    schema
}
