//! Says in other words which keys an object may have, where `llguidance` lacks the keyword.

use serde_json::{Value, json};

use super::formats;
use super::references::resolve;
use super::subschemas::{self, Keywords};

/// The schema of the values is copied for each key.
const MOST_COPIED_BYTES: usize = 256 << 10;

/// What it cannot rewrite stays, to be refused by name.
pub(super) fn rewrite(schema: &mut Value) {
    let root = schema.clone();
    let mut room = MOST_COPIED_BYTES;
    subschemas::visit(schema, &mut |keywords, _| {
        if let Some(replacement) = without_property_names(keywords, &root, &mut room) {
            keywords.shift_remove("propertyNames");
            keywords.extend([replacement, ("additionalProperties".into(), json!(false))]);
        }
        // Zod writes this for a key that must be absent.
        let listed = keywords.get_mut("properties").and_then(Value::as_object_mut);
        let values = listed.into_iter().flat_map(Keywords::values_mut);
        values.filter(|value| value.get("not") == Some(&json!({}))).for_each(|value| *value = json!(false));
    });
}

/// The keyword that takes the place of `propertyNames`, in a map whose values are all alike.
fn without_property_names(keywords: &Keywords, root: &Value, room: &mut usize) -> Option<(String, Value)> {
    let mut names = resolve(keywords.get("propertyNames")?, root)?.as_object()?.clone();
    if keywords.contains_key("properties") || keywords.contains_key("patternProperties") {
        return None;
    }
    let values = keywords.get("additionalProperties").unwrap_or(&Value::Bool(true));
    let is_annotation =
        |keyword: &str| ["type", "title", "description", "default", "examples"].contains(&keyword);
    names.retain(|keyword, _| !is_annotation(keyword));
    if names.contains_key("pattern") {
        names.shift_remove("format");
    }
    let keywords: Vec<_> = names.keys().map(String::as_str).collect();
    let pattern = match keywords[..] {
        [only @ ("enum" | "const")] => {
            let listed = names[only].as_array().map_or(std::slice::from_ref(&names[only]), Vec::as_slice);
            *room = room.checked_sub(listed.len() * values.to_string().len())?;
            // Pydantic lists the members of an `IntEnum` as numbers, and reads them from strings.
            let key = |name: &Value| name.as_str().map_or_else(|| name.to_string(), Into::into);
            return Some((
                "properties".into(),
                listed.iter().map(|name| (key(name), values.clone())).collect(),
            ));
        }
        [] => return None,
        ["pattern"] => names["pattern"].as_str()?.into(),
        ["format"] => formats::pattern(names["format"].as_str()?)?,
        _ if keywords.iter().all(|keyword| ["minLength", "maxLength"].contains(keyword)) => {
            let [least, most] = ["minLength", "maxLength"].map(|it| names.get(it).and_then(Value::as_u64));
            format!(
                "^(?s:.){{{},{}}}$",
                least.unwrap_or(0),
                most.map(|it| it.to_string()).unwrap_or_default()
            )
        }
        _ => return None,
    };
    Some(("patternProperties".into(), json!({pattern: values})))
}
