//! The arguments of Qwen3.5's calls. Each stands in its own tag, where a string has no quotes, so only the schema
//! says whether `1` is a number or a text.

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::dialect::PARAMETER_CLOSE;
use super::slips::mend;
use crate::schema::{alternatives, resolve};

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

/// How a grammar has a parameter's value written.
pub(super) enum Spelling<'a> {
    /// Any text, without quotes.
    Text,
    /// One of these, without quotes.
    Choice(Vec<&'a str>),
    Json,
}

/// The schemas of one parameter, and that of all, which they may refer to.
pub(super) struct Parameter<'a> {
    /// One for each branch of the root that lists the parameter.
    schemas: Vec<&'a Value>,
    root: &'a Value,
}

impl<'a> Parameter<'a> {
    pub fn new(root: &'a Value, key: &str) -> Self {
        let objects = alternatives([root], root).into_iter();
        Self { schemas: objects.filter_map(|object| object["properties"].get(key)).collect(), root }
    }

    pub fn spelling(&self) -> Spelling<'a> {
        let [own] = self.schemas[..] else { return Spelling::Text };
        let own = if says_only(own, &["$ref"]) { resolve(own, self.root).unwrap_or(own) } else { own };
        let kind = &own["type"];
        let choices =
            listed(own).iter().map(|value| value.as_str().filter(|text| !text.contains(PARAMETER_CLOSE)));
        let is_text = |schema: &Value| says_only(schema, &["type"]) && schema["type"] == "string";
        match choices.collect::<Option<Vec<_>>>() {
            Some(choices)
                if !choices.is_empty()
                    && (says_only(own, &["type", "enum"]) || says_only(own, &["type", "const"])) =>
            {
                Spelling::Choice(choices)
            }
            _ if is_text(own) || (says_only(own, &["type"]) && *kind == json!(["string", "null"])) => {
                Spelling::Text
            }
            _ if says_only(own, &["anyOf"])
                && own["anyOf"]
                    .as_array()
                    .is_some_and(|it| it.len() == 2 && is_text(&it[0]) && it[1]["type"] == "null") =>
            {
                Spelling::Text
            }
            _ => Spelling::Json,
        }
    }

    /// Whether its value is written without quotes, and is a string unless it is null.
    pub fn is_text(&self) -> bool {
        let schemas = alternatives(self.schemas.iter().copied(), self.root);
        let may_be_other =
            ["object", "array", "boolean", "number"].into_iter().any(|kind| may_be(&schemas, kind));
        matches!(self.spelling(), Spelling::Text) && !may_be_other
    }

    /// The JSON of a value that was written as `text`. A string has quotes only if a grammar `is_enforced` that gave it some.
    pub fn read(&self, text: &str, is_enforced: bool) -> String {
        let as_json = mend(text.trim());
        if is_enforced && matches!(self.spelling(), Spelling::Json) {
            return as_json;
        }
        let schemas = alternatives(self.schemas.iter().copied(), self.root);
        let is_listed = schemas.iter().any(|schema| listed(schema).iter().any(|value| value == text));
        let is_json = !is_listed
            && serde_json::from_str::<&RawValue>(&as_json).is_ok()
            && kind_of(&as_json).is_some_and(|kind| may_be(&schemas, kind));
        if is_json { as_json } else { json!(text).to_string() }
    }
}

fn says_only(schema: &Value, keywords: &[&str]) -> bool {
    ABOUT_STRINGS.iter().all(|keyword| keywords.contains(keyword) || schema.get(keyword).is_none())
}

/// The values of its `enum` or its `const`.
fn listed(schema: &Value) -> &[Value] {
    schema["enum"]
        .as_array()
        .map(Vec::as_slice)
        .or(schema.get("const").map(std::slice::from_ref))
        .unwrap_or_default()
}

/// The type of a JSON value, unless it is a string.
fn kind_of(json: &str) -> Option<&'static str> {
    Some(match json.bytes().next()? {
        b'"' => return None,
        b'{' => "object",
        b'[' => "array",
        b't' | b'f' => "boolean",
        b'n' => "null",
        _ => "number",
    })
}

/// Whether one of the `schemas` names this type, or none names any.
fn may_be(schemas: &[&Value], kind: &str) -> bool {
    let mut named = Vec::new();
    for schema in schemas {
        let types = schema["type"].as_array().map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice);
        named.extend(
            types
                .iter()
                .filter_map(Value::as_str)
                .map(|name| if name == "integer" { "number" } else { name }),
        );
        named.extend(listed(schema).iter().map(|value| kind_of(&value.to_string()).unwrap_or("string")));
        // OpenAPI's way to allow null.
        named.extend((schema["nullable"] == true).then_some("null"));
    }
    named.is_empty() || named.contains(&kind)
}
