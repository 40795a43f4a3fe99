//! Refuses a schema that would take long to compile. Some of that work grows with the square of a count.

use serde_json::{Map, Value};

const MOST_BYTES: usize = 256 << 10;
const MOST_VALUES: usize = 8192;
const MOST_LEVELS: usize = 64;
const MOST_KEYS: usize = 256;
/// To count keys, a grammar spells out the choices among them.
const MOST_COUNTED_KEYS: usize = 64;
const MOST_PATTERNS: usize = 128;

/// It looks at all the JSON, since a `$ref` can make a schema of any part.
pub(super) fn check(schema: &Value) -> Result<(), String> {
    let mut values = 0;
    let mut levels = 0;
    let mut patterns = 0;
    let mut keys_in_one = 0;
    let mut keys_in_all = 0;
    let mut counts_keys = false;
    let mut unseen = vec![(schema, 0)];
    while let Some((value, level)) = unseen.pop() {
        let keys = length(&value["properties"]).max(length(&value["required"]));
        values += 1;
        levels = levels.max(level);
        patterns += usize::from(value["pattern"].is_string()) + length(&value["patternProperties"]);
        keys_in_one = keys_in_one.max(keys);
        keys_in_all += keys;
        counts_keys |= value["minProperties"].as_u64() > Some(0) || value["maxProperties"].is_number();
        let members = value.as_object().into_iter().flat_map(Map::values);
        unseen.extend(members.chain(value.as_array().into_iter().flatten()).map(|inner| (inner, level + 1)));
    }
    within("levels of nesting", levels, MOST_LEVELS)?;
    within("values", values, MOST_VALUES)?;
    within("keys in one object", keys_in_one, MOST_KEYS)?;
    within("uses of `pattern`", patterns, MOST_PATTERNS)?;
    if counts_keys {
        within("keys beside `minProperties` or `maxProperties`", keys_in_all, MOST_COUNTED_KEYS)?;
    }
    within("bytes", schema.to_string().len(), MOST_BYTES)
}

/// For a schema whose keys have been rewritten.
pub(super) fn check_keys(schema: &Value) -> Result<(), String> {
    within("keys in one object", length(&schema["properties"]), MOST_KEYS)?;
    let members = schema.as_object().into_iter().flat_map(Map::values);
    members.chain(schema.as_array().into_iter().flatten()).try_for_each(check_keys)
}

fn length(value: &Value) -> usize {
    value.as_object().map(Map::len).or(value.as_array().map(Vec::len)).unwrap_or(0)
}

fn within(what: &str, count: usize, limit: usize) -> Result<(), String> {
    if count <= limit {
        Ok(())
    } else {
        Err(format!("it has {count} {what}, and the limit is {limit}; simplify it"))
    }
}
