//! Python writes `NaN` and `Infinity` into JSON, which has no such numbers.

use std::borrow::Cow;

const WORDS: [&str; 3] = ["NaN", "Infinity", "-Infinity"];

/// Turns those words into strings. Under a key that nobody reads they are then harmless, and under any other
/// they are the wrong type.
///
/// ```
/// use fairyfuse_families::python_json::quote_non_finite;
///
/// assert_eq!(quote_non_finite(r#"{"NaN \" NaN": [NaN, -Infinity]}"#), r#"{"NaN \" NaN": ["NaN", "-Infinity"]}"#);
/// ```
pub fn quote_non_finite(json: &str) -> Cow<'_, str> {
    let bytes = json.as_bytes();
    let mut quoted = String::new();
    let mut copied = 0;
    let mut in_string = false;
    let mut at = 0;
    while at < bytes.len() {
        match bytes[at] {
            b'\\' => at += 1,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            _ => {
                if let Some(word) = WORDS.into_iter().find(|word| bytes[at..].starts_with(word.as_bytes())) {
                    quoted.extend([&json[copied..at], "\"", word, "\""]);
                    copied = at + word.len();
                    at = copied - 1;
                }
            }
        }
        at += 1;
    }
    if copied == 0 { json.into() } else { (quoted + &json[copied..]).into() }
}
