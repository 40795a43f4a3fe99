//! Calls whose arguments are literals: Gemma's `call:f{a:<|"|>x<|"|>}`, and Python's `[f(a='x')]`.
//!
//! Both may have JSON in any place, since a grammar writes that where a schema says more than their notation can.

use serde_json::json;
use serde_json::value::RawValue;

use super::head::{Cursor, Doubt};
use crate::chat::dialect::{CallForm, GEMMA_LEAD, Notation};
use crate::text::markers::GEMMA_QUOTE;

const MOST_DEPTH: usize = 100;

/// A tool's name, and its arguments in JSON.
type Written = (String, String);

/// The calls that `text` starts with, and the text after them.
pub(super) fn calls(form: CallForm, text: &str) -> Result<(Vec<Written>, &str), Doubt> {
    let mut cursor = Cursor(text);
    let calls = if form == CallForm::Gemma {
        cursor.take(GEMMA_LEAD)?;
        vec![cursor.call(Notation::GEMMA)?]
    } else if cursor.take("[").is_ok() {
        cursor.items("]", |cursor| cursor.call(Notation::PYTHON))?
    } else {
        vec![cursor.call(Notation::PYTHON)?]
    };
    Ok((calls, cursor.0))
}

impl Cursor<'_> {
    fn call(&mut self, Notation { open, assign, close }: Notation) -> Result<Written, Doubt> {
        let name = self.name()?.into();
        self.take(open)?;
        if self.take("**").is_err() {
            return Ok((name, self.members(assign, close, 0)?));
        }
        self.take("{")?;
        let arguments = self.members(":", "}", 0)?;
        self.take(close).map(|()| (name, arguments))
    }

    /// Reads items that commas part, and the bracket that follows them.
    fn items<T>(
        &mut self,
        close: &str,
        item: impl Fn(&mut Self) -> Result<T, Doubt>,
    ) -> Result<Vec<T>, Doubt> {
        let mut items = Vec::new();
        while self.take(close).is_err() {
            items.push(item(self)?);
            if self.take(",").is_err() {
                return self.take(close).map(|()| items);
            }
        }
        Ok(items)
    }

    fn members(&mut self, assign: &str, close: &str, depth: usize) -> Result<String, Doubt> {
        let members = self.items(close, |cursor| {
            let key = cursor.string().unwrap_or_else(|| cursor.word(Notation::is_in_key).map(Into::into))?;
            cursor.take(assign)?;
            Ok(format!("{}: {}", json!(key), cursor.value(depth + 1)?))
        })?;
        Ok(format!("{{{}}}", members.join(", ")))
    }

    /// Numbers stay as they were written, so that none is rounded.
    fn value(&mut self, depth: usize) -> Result<String, Doubt> {
        if depth > MOST_DEPTH {
            return Err(Doubt::NoCall);
        }
        if let Some(text) = self.string() {
            return Ok(json!(text?).to_string());
        }
        if self.take("{").is_ok() {
            return self.members(":", "}", depth);
        }
        if let Some((_, close)) =
            [("[", "]"), ("(", ")")].into_iter().find(|(open, _)| self.take(open).is_ok())
        {
            return Ok(format!("[{}]", self.items(close, |cursor| cursor.value(depth + 1))?.join(", ")));
        }
        let scalar = match self.word(|it| it.is_ascii_alphanumeric() || "+-.".contains(it))? {
            "True" => "true",
            "False" => "false",
            "None" => "null",
            other => other,
        };
        serde_json::from_str::<&RawValue>(scalar).map(|_| scalar.into()).map_err(|_| Doubt::NoCall)
    }

    /// There is none unless a quote comes next.
    fn string(&mut self) -> Option<Result<String, Doubt>> {
        let quote =
            [GEMMA_QUOTE, "\"\"\"", "'''", "\"", "'"].into_iter().find(|quote| self.take(quote).is_ok())?;
        let mut text = String::new();
        while !self.0.starts_with(quote) {
            let mut rest = self.0.chars();
            let Some(next) = rest.next() else { return Some(Err(Doubt::TooShort)) };
            let escape = (next == '\\' && quote != GEMMA_QUOTE).then(|| escaped(rest.as_str())).flatten();
            let (character, bytes) = escape.unwrap_or((next, 0));
            text.push(character);
            self.0 = &rest.as_str()[bytes..];
        }
        self.0 = &self.0[quote.len()..];
        Some(Ok(text))
    }
}

/// What a backslash and the start of `text` stand for in Python or JSON, and how many of its bytes that takes.
fn escaped(text: &str) -> Option<(char, usize)> {
    let number = |start: usize, digits: usize| {
        let digits =
            text.get(start..start + digits).filter(|it| it.bytes().all(|it| it.is_ascii_hexdigit()))?;
        u32::from_str_radix(digits, 16).ok()
    };
    let coded = |digits: usize| Some((char::from_u32(number(1, digits)?)?, 1 + digits));
    let pair = || {
        let low = number(7, 4).filter(|_| text.get(5..7) == Some("\\u"))?;
        Some((char::decode_utf16([number(1, 4)? as u16, low as u16]).next()?.ok()?, 11))
    };
    let character = match text.chars().next()? {
        'x' => return coded(2),
        'u' => return coded(4).or_else(pair),
        'U' => return coded(8),
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'b' => '\u{8}',
        'f' => '\u{c}',
        own @ ('\\' | '"' | '\'' | '/') => own,
        _ => return None,
    };
    Some((character, 1))
}
