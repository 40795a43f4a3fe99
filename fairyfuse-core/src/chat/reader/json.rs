//! Calls in JSON: where one ends, and what it says.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::chat::slips::mend;

/// Follows the strings and brackets of one value.
#[derive(Clone, Debug, Default)]
pub(super) struct JsonEnd {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

/// What a character is to a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Inside,
    Last,
    /// JSON has no such character there.
    Foreign,
}

impl JsonEnd {
    /// The first character must open a string, an object or a list.
    pub fn push(&mut self, next: char) -> Place {
        match next {
            _ if std::mem::take(&mut self.is_escaped) => {}
            '"' => self.in_string = !self.in_string,
            _ if self.in_string => self.is_escaped = next == '\\',
            '{' | '[' => self.depth += 1,
            '}' | ']' => self.depth -= 1,
            ',' | ':' | '+' | '-' | '.' => {}
            _ if next.is_ascii_alphanumeric() || next.is_whitespace() => {}
            _ => return Place::Foreign,
        }
        if self.depth == 0 && !self.in_string { Place::Last } else { Place::Inside }
    }
}

/// The arguments stay as they were written, so that no number is rounded.
#[derive(Deserialize)]
struct Written<'t> {
    name: String,
    #[serde(borrow, alias = "parameters")]
    arguments: Option<&'t RawValue>,
}

/// The name and the arguments of one call, or of each in a list. A call may leave its arguments out, unless they are
/// `required`.
pub(super) fn calls(text: &str, required: bool) -> Option<Vec<(String, String)>> {
    let text = mend(text);
    let written: Vec<Written<'_>> = match text.starts_with('[') {
        true => serde_json::from_str(&text).ok()?,
        false => vec![serde_json::from_str(&text).ok()?],
    };
    let read = |Written { name, arguments: given }| {
        let given = given.map(RawValue::get).or((!required).then_some("{}"))?;
        Some((name, arguments(given)?)).filter(|(name, _)| !name.is_empty())
    };
    written.into_iter().map(read).collect()
}

/// The object that `text` is. Some models put it in a string, as OpenAI's API does.
pub(super) fn arguments(text: &str) -> Option<String> {
    let text = mend(text);
    let text = serde_json::from_str::<String>(&text).map_or(text, |inner| mend(&inner));
    serde_json::from_str::<&RawValue>(&text).is_ok_and(|it| it.get().starts_with('{')).then_some(text)
}
