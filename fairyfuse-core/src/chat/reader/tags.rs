//! Calls whose arguments each have a tag: where one ends, and what it says.
//!
//! A value has no escapes, so it may hold any of the tags. These rules tell such a tag from one of the call's own:
//!
//! - `</parameter>` ends a value only if the next parameter or the end of the function follows. If the value started on a
//!   line of its own, it also takes a line feed on either side.
//! - A whole call inside a value is part of that value.
//! - Of several endings with no new call between them, the last counts.
//!
//! A grammar can follow only the first rule. So that is the only one for a call that a grammar has shaped.

use serde_json::{Value, json};

use crate::chat::callable::Callable;
use crate::chat::dialect::{FUNCTION_CLOSE, FUNCTION_OPEN, PARAMETER_CLOSE, PARAMETER_OPEN};
use crate::chat::parameters::Parameter;
use crate::text::markers::{CALL_CLOSE, CALL_OPEN};

/// A place where the call may end.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ending {
    /// The bytes of its parameters.
    pub parameters: usize,
    /// Those with the closing tags.
    pub all: usize,
    /// Whether it matches the call's own opening, and not one in a value.
    is_own: bool,
    /// Whether the last value is closed before it.
    is_orderly: bool,
}

/// Follows the text from the first parameter on.
#[derive(Clone, Debug)]
pub(super) struct TagsEnd {
    is_guided: bool,
    /// The calls that are open inside a value.
    nested: usize,
    ending: Option<Ending>,
}

impl TagsEnd {
    pub fn new(is_guided: bool) -> Self {
        Self { is_guided, nested: 0, ending: None }
    }

    /// Looks at the end of `text`, which has grown by a character. Returns the call's ending once that is sure.
    pub fn follow(&mut self, text: &str) -> Option<Ending> {
        if let Some(ending) =
            text.strip_suffix(CALL_CLOSE).and_then(|before| self.ending_at(before, text.len()))
        {
            if self.is_guided {
                return ending.is_orderly.then_some(ending);
            }
            self.ending = Some(ending);
            self.nested = self.nested.saturating_sub(1);
        } else if !self.is_guided {
            let before = text.strip_suffix(FUNCTION_OPEN)?.trim_end().strip_suffix(CALL_OPEN)?.trim_end();
            let ending = self.ending_at(before, before.len()).or(self.ending);
            let ending = ending.filter(|it| it.is_own && (it.is_orderly || it.all == before.len()));
            self.nested += 1;
            return ending;
        }
        None
    }

    /// The ending of a call after which the reply has ended. Its last tag may be missing.
    pub fn finish(&self, text: &str) -> Option<Ending> {
        let text = text.trim_end();
        let is_sure = |ending: &Ending| ending.is_own && ending.is_orderly;
        let unclosed = self.ending_at(text, text.len()).filter(is_sure);
        unclosed.or(self.ending.filter(|ending| is_sure(ending) || ending.all == text.len()))
    }

    /// Whether what follows `text` may lie outside the function.
    pub fn may_be_past(&self, text: &str) -> bool {
        self.finish(text).is_some_and(|ending| ending.is_own && ending.all <= text.len())
    }

    /// The ending that takes `all` these bytes, if `text` ends by closing the function.
    fn ending_at(&self, text: &str, all: usize) -> Option<Ending> {
        let parameters = text.trim_end().strip_suffix(FUNCTION_CLOSE)?;
        let (closed, gap) = parameters.split_at(parameters.trim_end().len());
        let has_own_lines =
            text.split_once('>').is_some_and(|(_, first_value)| first_value.starts_with('\n'));
        let is_compact = !self.is_guided && !has_own_lines && !text[closed.len()..].contains('\n');
        let is_orderly = match closed.strip_suffix(PARAMETER_CLOSE) {
            Some(value) => is_set_off(value, gap) || is_compact,
            None => closed.is_empty(),
        };
        Some(Ending { parameters: parameters.len(), all, is_own: self.nested == 0, is_orderly })
    }
}

/// Whether the closing tag between `value` and `gap` has a line feed on either side.
fn is_set_off(value: &str, gap: &str) -> bool {
    value.ends_with('\n') || gap.contains('\n')
}

/// The JSON object that the `parameters` of a call of `tool` stand for.
pub(super) fn arguments(parameters: &str, tool: Option<&Callable>, is_guided: bool) -> Option<String> {
    let schema = tool.map_or(&Value::Null, Callable::parameters);
    let is_enforced = tool.is_some_and(|tool| tool.enforced.is_some());
    // An opening that no ending follows is no call.
    let after_endings = if is_guided { parameters } else { parameters.rsplit(CALL_CLOSE).next()? };
    let mut members = Vec::new();
    let mut rest = parameters;
    while !rest.is_empty() {
        let (key, text) = rest.strip_prefix(PARAMETER_OPEN)?.split_once('>')?;
        let value;
        (value, rest) = split_value(text, after_endings.len());
        let value = value.strip_prefix('\n').unwrap_or(value);
        let value = value.strip_suffix('\n').unwrap_or(value);
        members.push(format!("{}: {}", json!(key), Parameter::new(schema, key).read(value, is_enforced)));
    }
    Some(format!("{{{}}}", members.join(", ")))
}

/// The value that `text` starts with, and the parameters after it. No call opens in its `last` bytes.
fn split_value(text: &str, last: usize) -> (&str, &str) {
    let follows = |text: &str, first: &str, second: &str| {
        text.strip_prefix(first).is_some_and(|rest| rest.trim_start().starts_with(second))
    };
    let mut nested = 0_usize;
    for (at, _) in text.match_indices('<') {
        let (value, rest) = text.split_at(at);
        if follows(rest, CALL_OPEN, FUNCTION_OPEN) && rest.len() > last {
            nested += 1;
        } else if follows(rest, FUNCTION_CLOSE, CALL_CLOSE) {
            nested = nested.saturating_sub(1);
        } else if nested == 0 && follows(rest, PARAMETER_CLOSE, PARAMETER_OPEN) {
            let after = &rest[PARAMETER_CLOSE.len()..];
            let (gap, next) = after.split_at(after.len() - after.trim_start().len());
            if is_set_off(value, gap) || !text.starts_with('\n') {
                return (value, next);
            }
        }
    }
    (text.trim_end().strip_suffix(PARAMETER_CLOSE).unwrap_or(text), "")
}
