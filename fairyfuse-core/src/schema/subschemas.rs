//! Walks the schemas inside a schema.

use serde_json::{Map, Value};

pub(super) type Keywords = Map<String, Value>;

/// Keywords whose value is a schema, or a list of them.
const HOLD_SCHEMAS: [&str; 8] = [
    "items",
    "prefixItems",
    "additionalItems",
    "additionalProperties",
    "propertyNames",
    "anyOf",
    "oneOf",
    "allOf",
];
/// Keywords whose value maps names to schemas.
const NAME_SCHEMAS: [&str; 4] = ["properties", "patternProperties", "$defs", "definitions"];

/// Calls `each` with the keywords and the place of `schema`, and then of every schema in it.
pub(super) fn visit(schema: &mut Value, each: &mut dyn FnMut(&mut Keywords, &str)) {
    visit_at(schema, "#", each);
}

fn visit_at(schema: &mut Value, place: &str, each: &mut dyn FnMut(&mut Keywords, &str)) {
    let Value::Object(keywords) = schema else { return };
    each(keywords, place);
    for (keyword, value) in keywords {
        let holds_schemas = HOLD_SCHEMAS.contains(&&**keyword);
        match value {
            Value::Array(list) if holds_schemas => {
                for (at, inner) in list.iter_mut().enumerate() {
                    visit_at(inner, &format!("{place}/{keyword}/{at}"), each);
                }
            }
            Value::Object(by_name) if NAME_SCHEMAS.contains(&&**keyword) => {
                for (name, inner) in by_name {
                    visit_at(inner, &format!("{place}/{keyword}/{name:.60}"), each);
                }
            }
            inner if holds_schemas => visit_at(inner, &format!("{place}/{keyword}"), each),
            _ => {}
        }
    }
}
