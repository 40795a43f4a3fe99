//! The arguments of Qwen3.5's calls. Each stands in its own tag, where a string has no quotes, so only the schema
//! says whether `1` is a number or a text.

use serde_json::value::RawValue;
use serde_json::{Value, json};

pub(super) const CLOSE: &str = "</parameter>";
/// How far references and alternatives are followed.
const MOST_STEPS: usize = 3;
/// The keywords that can rule out a string.
const ABOUT_STRINGS: [&str; 11] = [
    "type",
    "enum",
    "const",
    "minLength",
    "maxLength",
    "pattern",
    "format",
    "$ref",
    "anyOf",
    "oneOf",
    "allOf",
];

/// How a parameter's value is written.
pub(super) enum Spelling<'a> {
    /// Any text, without quotes.
    Text {
        may_be_null: bool,
    },
    /// One of these, without quotes.
    Choice(Vec<&'a str>),
    Json,
}

/// The schema of one parameter, and that of all, which it may refer to.
#[derive(Clone, Copy)]
pub(super) struct Parameter<'a> {
    schema: &'a Value,
    root: &'a Value,
}

impl<'a> Parameter<'a> {
    pub fn new(root: &'a Value, key: &str) -> Self {
        Self { schema: &root["properties"][key], root }
    }

    pub fn spelling(self) -> Spelling<'a> {
        let own = if self.says_only(&["$ref"]) { self.target().unwrap_or(self) } else { self };
        let kind = &own.schema["type"];
        let choices = own.schema["enum"].as_array().and_then(|values| {
            values
                .iter()
                .map(|value| value.as_str().filter(|text| !text.contains(CLOSE)))
                .collect::<Option<Vec<_>>>()
        });
        match choices {
            Some(choices) if !choices.is_empty() && kind == "string" && own.says_only(&["type", "enum"]) => {
                Spelling::Choice(choices)
            }
            _ if own.says_only(&["type"]) && kind == "string" => Spelling::Text { may_be_null: false },
            _ if own.says_only(&["type"]) && *kind == json!(["string", "null"]) => {
                Spelling::Text { may_be_null: true }
            }
            _ if own.says_only(&["anyOf"])
                && own.schema["anyOf"] == json!([{"type": "string"}, {"type": "null"}]) =>
            {
                Spelling::Text { may_be_null: true }
            }
            _ => Spelling::Json,
        }
    }

    /// The JSON of a value that was written as `text`. The template shows earlier calls with Python's names.
    pub fn read(self, text: &str) -> String {
        let as_json = match text.trim() {
            "True" => "true",
            "False" => "false",
            "None" => "null",
            other => other,
        };
        let kind = match as_json.bytes().next() {
            Some(b'"') => "string",
            Some(b'{') => "object",
            Some(b'[') => "array",
            Some(b't' | b'f') => "boolean",
            Some(b'n') => "null",
            _ => "number",
        };
        let is_json = match self.spelling() {
            Spelling::Text { may_be_null } => may_be_null && as_json == "null",
            Spelling::Choice(_) => false,
            Spelling::Json => {
                serde_json::from_str::<&RawValue>(as_json).is_ok() && self.may_be(kind, MOST_STEPS)
            }
        };
        if is_json { as_json.into() } else { json!(text).to_string() }
    }

    fn says_only(self, keywords: &[&str]) -> bool {
        ABOUT_STRINGS.iter().all(|keyword| keywords.contains(keyword) || self.schema.get(keyword).is_none())
    }

    fn target(self) -> Option<Self> {
        let schema = self.root.pointer(self.schema["$ref"].as_str()?.strip_prefix('#')?)?;
        Some(Self { schema, ..self })
    }

    /// False only if the schema surely rules out this type of JSON value.
    fn may_be(self, kind: &str, steps: usize) -> bool {
        let Some(steps) = steps.checked_sub(1) else { return true };
        let is_kind = |name: &Value| name == kind || (name == "integer" && kind == "number");
        let is_listed = match &self.schema["type"] {
            Value::Null => true,
            Value::Array(names) => names.iter().any(is_kind),
            name => is_kind(name),
        };
        let has_branch = |branches: &'a Vec<Value>| {
            branches.iter().any(|schema| Self { schema, ..self }.may_be(kind, steps))
        };
        is_listed
            && self.target().is_none_or(|target| target.may_be(kind, steps))
            && self.schema["anyOf"].as_array().is_none_or(has_branch)
    }
}
