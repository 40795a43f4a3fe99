//! `uniqueItems`, which no grammar can enforce. The text of a value is searched for a repeat, complete or not.

use std::ops::Range;

use serde_json::Value;

use super::references::alternatives;

/// What stands for `uniqueItems` in a tightened schema. `llguidance` passes over a keyword that it does not know.
pub(super) const IS_SET: &str = "x-unique-items";
const MOST_LEVELS: usize = 128;

/// An item that its list has already, or the start of one that can only become such.
#[cfg_attr(not(feature = "chat"), expect(dead_code, reason = "only a call drops its repeats"))]
pub(super) struct Repeat {
    /// With the comma before it.
    pub place: Range<usize>,
    /// Whether the list is long enough without it.
    pub can_be_dropped: bool,
}

/// The first in `text`, which starts a value of the schema `root`. A list is a set if any branch says so.
pub(super) fn find_repeat(root: &Value, text: &str) -> Option<Repeat> {
    Search { root, text, at: 0 }.value(vec![root], 0).err().flatten()
}

/// Why a search ends early: at a repeat, or at the end of the text.
type Halt = Option<Repeat>;

struct Search<'a> {
    root: &'a Value,
    text: &'a str,
    at: usize,
}

impl<'a> Search<'a> {
    fn value(&mut self, schemas: Vec<&'a Value>, level: usize) -> Result<(), Halt> {
        let schemas = alternatives(schemas, self.root);
        if level > MOST_LEVELS {
            Err(None)
        } else if self.take('[') {
            self.list(&schemas, level + 1)
        } else if self.take('{') {
            self.object(&schemas, level + 1)
        } else {
            self.parse().map(drop)
        }
    }

    fn object(&mut self, schemas: &[&'a Value], level: usize) -> Result<(), Halt> {
        while !self.take('}') {
            self.take(',');
            let key = self.parse()?;
            self.take(':');
            let members = schemas.iter().flat_map(|schema| {
                let by_pattern =
                    schema["patternProperties"].as_object().into_iter().flat_map(|it| it.values());
                let listed = schema["properties"].get(key.as_str().unwrap_or_default());
                by_pattern.chain([listed.unwrap_or(&schema["additionalProperties"])])
            });
            self.value(members.collect(), level)?;
        }
        Ok(())
    }

    fn list(&mut self, schemas: &[&'a Value], level: usize) -> Result<(), Halt> {
        let is_set = schemas.iter().any(|schema| schema[IS_SET] == true);
        let least = schemas.iter().filter_map(|schema| schema["minItems"].as_u64()).max().unwrap_or(0);
        let (mut seen, mut count) = (Vec::new(), 0);
        while !self.take(']') {
            let items = schemas.iter().map(|schema| match schema["items"].as_array() {
                Some(first) => first.get(count).unwrap_or(&schema["additionalItems"]),
                None => schema["prefixItems"].get(count).unwrap_or(&schema["items"]),
            });
            let items: Vec<_> = items.collect();
            let before = self.at;
            let has_comma = self.take(',');
            let start = self.at;
            let repeat = |end| Some(Repeat { place: before..end, can_be_dropped: count as u64 >= least });
            match self.value(items.clone(), level) {
                Err(None) if is_set && has_comma && !self.can_be_new(items, &self.text[start..], &seen) => {
                    return Err(repeat(self.text.len()));
                }
                outcome => outcome?,
            }
            if is_set {
                let item = serde_json::from_str(&self.text[start..self.at]).map_err(|_| None)?;
                if seen.iter().any(|other| are_equal(other, &item)) {
                    return Err(repeat(self.at));
                }
                seen.push(item);
            }
            count += 1;
        }
        Ok(())
    }

    /// False if the items come from a list of plain values, and none that starts as `written` is left.
    fn can_be_new(&self, schemas: Vec<&'a Value>, written: &str, seen: &[Value]) -> bool {
        let mut choices = Vec::new();
        for schema in alternatives(schemas, self.root) {
            let range = schema["minimum"]
                .as_i64()
                .zip(schema["maximum"].as_i64())
                .filter(|(least, most)| most - least < 256);
            match (schema["enum"].as_array(), schema.get("const"), schema["type"].as_str()) {
                (Some(listed), ..) => choices.extend(listed.iter().cloned()),
                (_, Some(only), _) => choices.push(only.clone()),
                (.., Some("boolean")) => choices.extend([true, false].map(Value::from)),
                (.., Some("integer")) if range.is_some() => {
                    choices.extend(range.into_iter().flat_map(|(least, most)| least..=most).map(Value::from));
                }
                _ if schema["type"].is_null() => {}
                _ => return true,
            }
        }
        let may_be_written = |choice: &Value| {
            choice.is_array() || choice.is_object() || choice.to_string().starts_with(written.trim_start())
        };
        choices.is_empty() || choices.iter().any(|choice| may_be_written(choice) && !seen.contains(choice))
    }

    fn take(&mut self, mark: char) -> bool {
        let rest = self.text[self.at..].trim_start().strip_prefix(mark);
        rest.inspect(|rest| self.at = self.text.len() - rest.len()).is_some()
    }

    fn parse(&mut self) -> Result<Value, Halt> {
        let mut values = serde_json::Deserializer::from_str(&self.text[self.at..]).into_iter::<Value>();
        let value = values.next().and_then(Result::ok).ok_or(None)?;
        self.at += values.byte_offset();
        // More digits may follow.
        if value.is_number() && self.at == self.text.len() { Err(None) } else { Ok(value) }
    }
}

/// To a schema, 1 and 1.0 are the same.
fn are_equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => {
            a == b || ((a.is_f64() || b.is_f64()) && a.as_f64() == b.as_f64())
        }
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| are_equal(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| are_equal(a, b)))
        }
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::schema::Schema;

    #[test]
    fn a_repeat_is_found_as_soon_as_it_is_sure() {
        let set = |items| json!({"type": "array", "items": items, "uniqueItems": true});
        let properties = json!({"any": set(json!({})), "few": set(json!({"enum": ["ab", "ac", "b"]})), "list": {"type": "array"}});
        let schema = Schema::new(json!({"type": "array", "items": {"properties": properties}})).unwrap();
        for (sound, repeat) in [
            (r#"[{"list": [1, 1], "any": ["a", "a"#, r#"""#),
            (r#"[{"any": [1]}, {"any": [1, 12, 1.0"#, "]"),
            (r#"[{"any": [{"a": 1, "b": [2]}, {"b": [2], "a": 1"#, "}"),
            (r#"[{"few": ["ab", "a"#, "b"),
            (r#"[{"few": ["b", "ab", "ac""#, ","),
        ] {
            assert!((0..=sound.len()).all(|end| !schema.has_repeat(&sound[..end])), "{sound}");
            assert!(schema.has_repeat(&format!("{sound}{repeat}")), "{sound}");
        }
    }
}
