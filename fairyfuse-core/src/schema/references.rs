//! Follows `$ref`, and makes a schema that needs nothing but its own `$defs`.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::subschemas;

/// The targets of references may lie inside each other, and each is copied.
const MOST_COPIED_BYTES: usize = 1 << 20;
/// How many schemas are taken to describe one value.
const MOST_ALTERNATIVES: usize = 1024;

/// What `schema` refers to, or itself if it has no reference.
pub(crate) fn resolve<'a>(schema: &'a Value, root: &'a Value) -> Option<&'a Value> {
    schema["$ref"].as_str().map_or(Some(schema), |reference| target(reference, root))
}

/// A reference is a JSON pointer or the name of an anchor, after a `#`. Before that it may have an `$id`.
fn target<'a>(reference: &str, root: &'a Value) -> Option<&'a Value> {
    let (id, fragment) = reference.split_once('#').unwrap_or((reference, ""));
    let base = if id.is_empty() { root } else { find(root, &|schema| schema["$id"] == id)? };
    if !matches!(fragment.as_bytes(), [] | [b'/', ..]) {
        return find(base, &|schema| schema["$anchor"] == fragment || schema["$id"] == reference);
    }
    // Some generators do not escape a `%` in a name.
    let decoded = percent_decode_str(fragment).decode_utf8_lossy();
    base.pointer(&decoded).or_else(|| base.pointer(fragment)).or((fragment == "/").then_some(base))
}

fn find<'a>(value: &'a Value, is_wanted: &dyn Fn(&Value) -> bool) -> Option<&'a Value> {
    let members = value.as_object().into_iter().flat_map(Map::values);
    let mut inner = members.chain(value.as_array().into_iter().flatten());
    if is_wanted(value) { Some(value) } else { inner.find_map(|inner| find(inner, is_wanted)) }
}

/// `schemas`, and all that they refer to or have as branches. Each of them may describe the same value.
pub(crate) fn alternatives<'a>(
    schemas: impl IntoIterator<Item = &'a Value>,
    root: &'a Value,
) -> Vec<&'a Value> {
    let mut unseen: Vec<_> = schemas.into_iter().collect();
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    while let Some(schema) = unseen.pop().filter(|_| found.len() < MOST_ALTERNATIVES) {
        if seen.insert(std::ptr::from_ref(schema)) {
            found.push(schema);
            unseen.extend(resolve(schema, root));
            unseen
                .extend(["anyOf", "oneOf", "allOf"].iter().filter_map(|it| schema[it].as_array()).flatten());
        }
    }
    found
}

/// A copy of `schema`, which lies in `root`. It has just the definitions that it needs, each under a plain name.
pub(super) fn gather(schema: &Value, root: &Value) -> Result<Value, String> {
    let mut targets = Targets { root, found: Vec::new(), bytes: 0 };
    let mut gathered = targets.copy(schema)?;
    let mut definitions = Map::new();
    while let Some((name, target)) = targets.found.get(definitions.len()).cloned() {
        definitions.insert(name, targets.copy(target)?);
    }
    if !definitions.is_empty() {
        gathered["$defs"] = definitions.into();
    }
    Ok(gathered)
}

struct Targets<'a> {
    root: &'a Value,
    found: Vec<(String, &'a Value)>,
    bytes: usize,
}

impl Targets<'_> {
    fn copy(&mut self, schema: &Value) -> Result<Value, String> {
        let (mut copy, mut outcome) = (schema.clone(), Ok(()));
        subschemas::visit(&mut copy, &mut |keywords, place| {
            keywords.retain(|keyword, _| keyword != "$defs" && keyword != "definitions");
            if let Some(reference) = keywords.get_mut("$ref").filter(|_| outcome.is_ok()) {
                let name =
                    self.name(reference).map_err(|problem| format!("`$ref` at {place:.200} {problem}"));
                outcome = name.map(|name| *reference = json!(format!("#/$defs/{name}")));
            }
        });
        outcome.map(|()| copy)
    }

    /// The new name of what `reference` leads to.
    fn name(&mut self, reference: &Value) -> Result<String, String> {
        let text = reference.as_str().ok_or("must be a string")?;
        let target = target(text, self.root).filter(|it| it.is_object() || it.is_boolean()).ok_or_else(|| {
            format!("is `{text:.100}`, and leads to no schema; it must point into the same one, as #/$defs/Name does")
        })?;
        if let Some((name, _)) = self.found.iter().find(|(_, known)| std::ptr::eq(*known, target)) {
            return Ok(name.clone());
        }
        self.bytes += target.to_string().len();
        if self.bytes > MOST_COPIED_BYTES {
            return Err(format!("brings what is referred to past the limit of {MOST_COPIED_BYTES} bytes"));
        }
        let last = text.rsplit(['/', '#']).next().unwrap_or_default();
        let mut name: String = last.chars().filter(char::is_ascii_alphanumeric).take(60).collect();
        if name.is_empty() || self.found.iter().any(|(known, _)| *known == name) {
            name += &format!("_{}", self.found.len());
        }
        self.found.push((name.clone(), target));
        Ok(name)
    }
}
