//! Rewrites a schema into one that suits a grammar better. Whatever fits the new one also fits the old.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::keywords::{LARGEST_EXACT, LONGEST_STRING};
use super::references::resolve;
use super::sets::IS_SET;
use super::subschemas::{self, Keywords};
use super::{formats, lookahead};

const APPLICATORS: [&str; 6] = ["$ref", "allOf", "anyOf", "oneOf", "enum", "const"];
const ABOUT_KEYS: [&str; 5] =
    ["properties", "required", "additionalProperties", "patternProperties", "minProperties"];

/// What a schema asks for beyond its grammar.
#[derive(Clone, Debug, Default)]
pub(super) struct Findings {
    pub has_sets: bool,
    pub unchecked_formats: Vec<&'static str>,
}

pub(super) fn apply(schema: &mut Value) -> Result<Findings, String> {
    let (mut findings, mut outcome) = (Findings::default(), Ok(()));
    let root = schema.clone();
    let mut has_intersections = false;
    subschemas::visit(schema, &mut |keywords, _| has_intersections |= is_intersection(keywords, &root));
    subschemas::visit(schema, &mut |keywords, _| {
        clamp_bounds(keywords);
        let unchecked = formats::narrow(keywords).filter(|it| !findings.unchecked_formats.contains(it));
        findings.unchecked_formats.extend(unchecked);
        if let Err(problem) = remove_lookaheads(keywords) {
            outcome = Err(problem);
        }
        if keywords.shift_remove("uniqueItems").is_some() {
            keywords.insert(IS_SET.into(), json!(true));
            findings.has_sets = true;
        }
        if let Some(branches) = tagged_branches(keywords, &root) {
            keywords.shift_remove("oneOf");
            keywords.insert("anyOf".into(), branches);
        }
        // Where two schemas describe one object, each may need keys that the other does not list.
        if !has_intersections {
            forbid_unlisted_keys(keywords);
        }
    });
    outcome.map(|()| findings)
}

fn remove_lookaheads(keywords: &mut Keywords) -> Result<(), String> {
    let Some(Value::String(pattern)) = keywords.get("pattern") else { return Ok(()) };
    let patterns = lookahead::remove(pattern)?;
    keywords.shift_remove("pattern");
    patterns.into_iter().for_each(|pattern| formats::add_pattern(keywords, pattern));
    Ok(())
}

/// Generated schemas often have the bounds of a 64-bit type, which would be rounded outwards.
fn clamp_bounds(keywords: &mut Keywords) {
    if let Some(length) = keywords.get_mut("maxLength").filter(|it| it.as_u64() > Some(LONGEST_STRING)) {
        *length = json!(LONGEST_STRING);
    }
    for keyword in ["minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum"] {
        if let Some(value) = keywords.get_mut(keyword)
            && let Some(bound) = value.as_f64().filter(|bound| bound.abs() > LARGEST_EXACT as f64)
        {
            *value = json!(if bound > 0.0 { LARGEST_EXACT } else { -LARGEST_EXACT });
        }
    }
}

/// `oneOf` means `anyOf` where a key's value tells the branches apart, provided that the key is there.
/// `llguidance` sees that by itself, but not through a `$ref`.
fn tagged_branches(keywords: &Keywords, root: &Value) -> Option<Value> {
    let branches = keywords.get("oneOf").filter(|_| !keywords.contains_key("anyOf"))?.as_array()?;
    let targets = branches.iter().map(|branch| resolve(branch, root)).collect::<Option<Vec<_>>>()?;
    let tag = targets.first()?["properties"].as_object()?.keys().find(|key| tells_apart(key, &targets))?;
    let requires_tag =
        |schema: &Value| schema["required"].as_array().is_some_and(|it| it.contains(&json!(tag)));
    let with_tag = |(branch, target): (&Value, &&Value)| {
        if requires_tag(target) { branch.clone() } else { json!({"allOf": [branch, {"required": [tag]}]}) }
    };
    Some(branches.iter().zip(&targets).map(with_tag).collect())
}

/// Whether all `branches` are objects that fix `key` to strings of their own.
fn tells_apart(key: &str, branches: &[&Value]) -> bool {
    let mut seen = HashSet::new();
    branches.iter().all(|branch| {
        let property = &branch["properties"][key];
        let values = property["enum"].as_array().map_or(std::slice::from_ref(&property["const"]), |it| it);
        branch["type"] == "object"
            && values.iter().all(|value| value.as_str().is_some_and(|it| seen.insert(it)))
    })
}

fn is_intersection(keywords: &Keywords, root: &Value) -> bool {
    let has = |keyword: &&str| keywords.contains_key(*keyword);
    let parts = APPLICATORS.into_iter().filter(has).count() + usize::from(ABOUT_KEYS.iter().any(has));
    parts > 1
        || keywords.get("allOf").is_some_and(|all| all.get(1).is_some())
        || (has(&"oneOf") && tagged_branches(keywords, root).is_none())
}

/// A schema that lists keys and says nothing of others allows them, but its author seldom wants any.
fn forbid_unlisted_keys(keywords: &mut Keywords) {
    // Pydantic means a map's pattern for all its keys.
    if keywords.contains_key("patternProperties") && !keywords.contains_key("required") {
        keywords.entry("additionalProperties").or_insert(json!(false));
    }
    let Some(Value::Object(listed)) = keywords.get("properties") else { return };
    let speaks_of_others = ["additionalProperties", "patternProperties", "minProperties"]
        .into_iter()
        .any(|keyword| keywords.contains_key(keyword));
    let mut required = keywords.get("required").and_then(Value::as_array).into_iter().flatten();
    let lists_required = required.all(|key| key.as_str().is_some_and(|key| listed.contains_key(key)));
    if !listed.is_empty() && !speaks_of_others && lists_required {
        keywords.insert("additionalProperties".into(), json!(false));
    }
}
