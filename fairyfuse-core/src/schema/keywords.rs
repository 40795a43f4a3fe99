//! Refuses a schema that has a keyword which a grammar cannot enforce.

use llguidance::derivre::{RegexAst, RegexBuilder};
use llguidance::regex_to_lark;
use serde_json::{Value, json};

use super::lookahead;
use super::subschemas::{self, Keywords};

const MOST_PATTERN_BYTES: usize = 2048;

/// `llguidance` holds numbers as F64, which has every whole number up to this one.
pub(super) const LARGEST_EXACT: i64 = (1 << 53) - 1;
/// It counts characters in 32 bits.
pub(super) const LONGEST_STRING: u64 = 1 << 30;

const NOT_IMPLEMENTED: [&str; 13] = [
    "not",
    "if",
    "contains",
    "minContains",
    "maxContains",
    "propertyNames",
    "dependencies",
    "dependentRequired",
    "dependentSchemas",
    "unevaluatedItems",
    "unevaluatedProperties",
    "$dynamicRef",
    "$recursiveRef",
];

/// Also removes the keywords that have no effect, and that `llguidance` would refuse or obey.
pub(super) fn check(schema: &mut Value) -> Result<(), String> {
    let mut outcome = Ok(());
    subschemas::visit(schema, &mut |keywords, place| {
        // Under an older draft's `$schema`, the newer keywords would be passed over in silence.
        keywords.retain(|keyword, value| keyword != "$schema" && !has_no_effect(keyword, value));
        if outcome.is_ok() {
            outcome = keywords.iter().try_for_each(|(keyword, value)| {
                check_keyword(keywords, keyword, value)
                    .map_err(|problem| format!("`{keyword}` at {place:.200} {problem}"))
            });
        }
    });
    outcome
}

fn has_no_effect(keyword: &str, value: &Value) -> bool {
    match keyword {
        "x-guidance" | "contentSchema" | "deprecated" => true,
        "uniqueItems" => value == false,
        "propertyNames" => [json!({"type": "string"}), json!({}), json!(true)].contains(value),
        _ => false,
    }
}

fn check_keyword(siblings: &Keywords, keyword: &str, value: &Value) -> Result<(), String> {
    let required = siblings.get("required").and_then(Value::as_array).map_or(0, Vec::len);
    let problem = match keyword {
        _ if NOT_IMPLEMENTED.contains(&keyword) => "is not implemented; leave it out",
        "pattern" => {
            return value.as_str().map_or(Ok(()), |pattern| check_pattern(pattern, lookahead::remove));
        }
        "patternProperties" => {
            return value
                .as_object()
                .into_iter()
                .flat_map(Keywords::keys)
                .try_for_each(|it| check_pattern(it, |it| Ok(vec![it.into()])));
        }
        // A grammar cannot keep a model from writing one key twice.
        "minProperties" if value.as_u64().is_some_and(|least| least > required as u64 + 1) => {
            "asks for several keys that are not named; list them in `required`"
        }
        "uniqueItems" if !value.is_boolean() => "must be true or false",
        "minLength" | "maxLength" | "minItems" | "maxItems" if !value.is_u64() => "must be a whole number",
        "minLength" if value.as_u64() > Some(LONGEST_STRING) => "is beyond any context; lower it",
        "multipleOf" if value.as_f64().is_none_or(|step| step <= 0.0) => "must be a number above zero",
        "const" | "enum" if has_huge_number(value) => "has a number beyond 2^53; make it a string",
        "minimum" | "exclusiveMinimum" if value.as_f64() > Some(LARGEST_EXACT as f64) => {
            "is beyond 2^53; lower it"
        }
        "maximum" | "exclusiveMaximum" if value.as_f64().is_some_and(|most| most < -LARGEST_EXACT as f64) => {
            "is beyond -2^53; raise it"
        }
        _ => return Ok(()),
    };
    Err(problem.into())
}

/// `rewrite` gives the patterns that will take its place.
fn check_pattern(pattern: &str, rewrite: fn(&str) -> Result<Vec<String>, String>) -> Result<(), String> {
    if pattern.len() > MOST_PATTERN_BYTES {
        return Err(format!("has {} bytes, and the limit is {MOST_PATTERN_BYTES}", pattern.len()));
    }
    let compile = |pattern: &String| {
        let compiled = RegexBuilder::new().mk(&RegexAst::SearchRegex(regex_to_lark(pattern, "dw")));
        compiled.map(drop).map_err(|cause| cause.to_string())
    };
    rewrite(pattern).and_then(|patterns| patterns.iter().try_for_each(compile)).map_err(|cause| {
        format!("cannot be used ({:.200}); simplify it", cause.lines().last().unwrap_or_default())
    })
}

fn has_huge_number(value: &Value) -> bool {
    match value {
        Value::Array(list) => list.iter().any(has_huge_number),
        Value::Object(members) => members.values().any(has_huge_number),
        value => value.as_f64().is_some_and(|number| number.abs() > LARGEST_EXACT as f64),
    }
}
