//! The start of a call's arguments, while the rest is being written.
//!
//! The end of what was written may yet change its meaning, so that is left out. Where the arguments are no JSON, a mark is
//! put in its place and the call is closed: what its usual reader then has before the mark is sure.

use serde_json::Value;

use super::head::{Cursor, Doubt};
use super::json::{JsonEnd, Place};
use super::{literals, tags};
use crate::chat::callable::{Callable, ExpectedCalls};
use crate::chat::dialect::{CallForm, FUNCTION_CLOSE, PARAMETER_CLOSE};
use crate::chat::parameters::Parameter;
use crate::chat::slips::mend;
use crate::text::markers::{CALL_OPEN, GEMMA_QUOTE};

/// It is no character that a text should have.
const MARK: char = '\u{FDD0}';
/// A tag that is being written starts within so many bytes of the end.
const LONGEST_TAG: usize = 24;

/// A tool's name, and the start of its arguments in JSON.
pub(super) type Preview = (String, String);

/// Without its last word, which may be part of an escape or a constant, nor any comma, quote or backslash before that.
fn settled(text: &str) -> &str {
    let text = text.trim_end_matches(|it: char| it.is_ascii_alphanumeric());
    text.trim_end_matches(|it: char| it.is_whitespace() || ",\\\"'".contains(it))
}

fn before_last_tag(text: &str) -> &str {
    &text[..text
        .rfind('<')
        .filter(|at| text.len() - at < LONGEST_TAG && !text[*at..].contains('>'))
        .unwrap_or(text.len())]
}

/// For the `text` of an object of arguments.
pub(super) fn of_arguments(name: &str, text: &str) -> Option<Preview> {
    let text = Some(text.trim_start()).filter(|text| text.starts_with('{'))?;
    let mut end = JsonEnd::default();
    let last = text.char_indices().find(|&(_, next)| end.push(next) != Place::Inside);
    Some((name.into(), mend(settled(&text[..last.map_or(text.len(), |(at, _)| at)]))))
}

/// For that of a call in JSON, or of a list of them, if the name comes first.
pub(super) fn of_json(text: &str) -> Option<Preview> {
    let mut cursor = Cursor(text);
    _ = cursor.take("[");
    let mut read_head = || -> Result<_, Doubt> {
        ["{", r#""name""#, ":", r#"""#].into_iter().try_for_each(|part| cursor.take(part))?;
        let name = cursor.name()?;
        [r#"""#, ","].into_iter().try_for_each(|part| cursor.take(part))?;
        cursor.take(r#""arguments""#).or_else(|_| cursor.take(r#""parameters""#))?;
        cursor.take(":").map(|()| name)
    };
    let name = read_head().ok()?;
    of_arguments(name, cursor.0)
}

/// For the `parameters` of a call in tags, if they end in a value that can only be a string.
pub(super) fn of_tags(tool: &Callable, parameters: &str, is_guided: bool) -> Option<Preview> {
    if [FUNCTION_CLOSE, CALL_OPEN].iter().any(|tag| parameters.contains(tag)) {
        return None;
    }
    let text = before_last_tag(parameters).trim_end();
    let text = text.strip_suffix(PARAMETER_CLOSE).unwrap_or(text).trim_end();
    let arguments = tags::arguments(&format!("{text}{MARK}\n{PARAMETER_CLOSE}\n"), Some(tool), is_guided)?;
    let members: serde_json::Map<String, Value> = serde_json::from_str(&arguments).ok()?;
    let (key, value) =
        members.iter().find_map(|(key, value)| Some((key, value.as_str()?.strip_suffix(MARK)?)))?;
    let is_text = Parameter::new(tool.parameters(), key).is_text() && value.trim().len() > "null".len();
    Some((tool.tool.name().into(), arguments.split_once(MARK).filter(|_| is_text)?.0.into()))
}

/// For a `text` of literals that ends inside a string, which is an argument of its first call.
pub(super) fn of_literals(form: CallForm, text: &str) -> Option<Preview> {
    let text = settled(before_last_tag(text));
    // It may be the first half of a character.
    let text =
        if text.rsplit_once("\\u").is_some_and(|(_, after)| after.len() <= 4) { return None } else { text };
    let close = if form == CallForm::Gemma { "}" } else { ")]" };
    [GEMMA_QUOTE, "\"", "'", "\"\"\"", "'''"].into_iter().find_map(|quote| {
        let (name, arguments) =
            literals::calls(form, &format!("{text}{MARK}{quote}{close}")).ok()?.0.into_iter().next()?;
        Some((name, arguments.strip_suffix(&format!("{MARK}\"}}"))?.into()))
    })
}

/// Whether a call will have just the arguments that were written for it.
pub(super) fn holds(expected: &ExpectedCalls, (name, _): &Preview) -> bool {
    expected.find(name).is_some_and(|tool| tool.enforced.as_ref().is_none_or(|schema| !schema.has_sets()))
}
