//! Constrained output: before each token, `llguidance` says which tokens keep a reply within its grammar.

#![forbid(unsafe_code)]

// Each module imports only from those above it.
mod automaton;
mod size;
mod subschemas;
mod vocabulary;

mod foresight;
mod formats;
mod grammar;
mod lookahead;
mod references;

mod gbnf;
mod keys;
mod keywords;
mod sets;

mod tighten;

use std::sync::Arc;

use serde_json::{Value, json};

pub(crate) use self::foresight::Foresight;
pub use self::gbnf::Gbnf;
pub(crate) use self::grammar::{Constraint, Grammar, Preamble};
#[cfg(feature = "chat")]
pub(crate) use self::references::{alternatives, resolve};
use self::tighten::Findings;
pub(crate) use self::vocabulary::Vocabulary;
use crate::error::{Error, Result};

/// White space in Lark's syntax. There is a bound, since a model that may pad without end sometimes does.
pub(crate) const SPACE: &str = r"/[ \n]{1,2}/";
/// The same between the parts of a JSON value, where it may be an indentation.
pub(crate) const SPACE_IN_JSON: &str = r" |\n[ \t]{0,32}";

/// A JSON schema that a reply can be held to. Keys come in the order of its `properties`.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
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
    findings: Findings,
}

impl Schema {
    /// Checks that all of `schema` can be enforced. If not, the error names the keyword or the limit.
    pub fn new(mut schema: Value) -> Result<Self> {
        if schema == true {
            schema = json!({});
        }
        let (schema, findings) = tightened(&schema).map_err(Error::Schema)?;
        grammar::check_json(&with_settings(&schema))?;
        Ok(Self::unchecked(schema, findings))
    }

    /// The schema of any JSON object.
    pub fn any_object() -> Self {
        Self::unchecked(json!({"type": "object"}), Findings::default())
    }

    fn unchecked(schema: Value, findings: Findings) -> Self {
        let grammar = Grammar::new(format!("start: {SPACE}? {}", json_rule(&schema)));
        Self { tightened: Arc::new(schema), grammar, findings }
    }

    /// Its formats that depend on more than a string's characters, such as `file-path`. Any string passes for those.
    pub fn unchecked_formats(&self) -> &[&str] {
        &self.findings.unchecked_formats
    }

    pub(crate) fn has_sets(&self) -> bool {
        self.findings.has_sets
    }

    /// Whether a value that starts with `text` must have an item twice, in a list that may not.
    pub(crate) fn has_repeat(&self, text: &str) -> bool {
        sets::find_repeat(&self.tightened, text).is_some()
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

    /// One of the schemas in it, with the definitions that this needs.
    pub(crate) fn part(&self, inner: &Value) -> Value {
        references::gather(inner, self.json())
            .unwrap_or_else(|_| json!({"allOf": [inner], "$defs": self.json()["$defs"]}))
    }

    /// The value in `text`, less each item that a set has already. There is none if a set would be too small.
    pub(crate) fn without_repeats(&self, mut text: String) -> Option<String> {
        while self.has_sets()
            && let Some(repeat) = sets::find_repeat(self.json(), &text)
        {
            repeat.can_be_dropped.then(|| text.replace_range(repeat.place, ""))?;
        }
        Some(text)
    }

    /// A copy whose references hold when it lies at `pointer` in another schema.
    pub(crate) fn moved_to(&self, pointer: &str) -> Value {
        let mut schema = self.json().clone();
        subschemas::visit(&mut schema, &mut |schema, _| {
            if let Some(Value::String(target)) = schema.get_mut("$ref") {
                *target = format!("#{pointer}{}", target.trim_start_matches('#'));
            }
        });
        schema
    }
}

fn tightened(given: &Value) -> Result<(Value, Findings), String> {
    if !given.is_object() {
        return Err("it is not a JSON object; give one such as {\"type\": \"string\"}".into());
    }
    size::check(given)?;
    let mut schema = references::gather(given, given)?;
    keys::rewrite(&mut schema);
    size::check_keys(&schema)?;
    keywords::check(&mut schema)?;
    tighten::apply(&mut schema).map(|findings| (schema, findings))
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
