//! Keeps a user's text from becoming control tokens, which only the template may write.
//!
//! Before a template runs, some characters of every given text are replaced by *stand-ins*, so that no control token can
//! be spelt with that text, however the template cuts and joins it. They are put back once the tokenizer has taken the
//! template's own control tokens out.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use serde_json::Value;

use super::{ChatOptions, Message, Role};
use crate::error::{Error, Result};
use crate::text::{Tokenizer, markers, parse_json};

/// Nearly every control token has one of these, so they are always replaced.
const BRACKETS: [char; 3] = ['<', '[', '|'];
/// Rare ideographs. No filter of a template escapes them, and no normaliser changes them.
const STAND_INS: RangeInclusive<char> = '\u{20000}'..='\u{2A6D6}';

/// The special tokens of a model, and the other added ones that mark a part of its template.
pub(super) struct ControlTokens {
    pub ids: HashSet<u32>,
    without_brackets: Vec<String>,
}

impl ControlTokens {
    pub fn new(tokenizer: &Tokenizer, template: &str) -> Self {
        let (mut ids, mut without_brackets) = (HashSet::new(), Vec::new());
        for (id, text) in tokenizer.added_tokens().filter(|(_, text)| !text.trim().is_empty()) {
            let is_in_template = || text.contains(BRACKETS) && template.contains(text);
            if tokenizer.is_special(id) || markers::is_marker(text) || is_in_template() {
                ids.insert(id);
                without_brackets.extend((!text.contains(BRACKETS)).then(|| text.into()));
            }
        }
        Self { ids, without_brackets }
    }
}

/// By stand-in, the character that it stands for.
#[derive(Default)]
pub(super) struct StandIns(HashMap<char, char>);

impl StandIns {
    /// Puts stand-ins into all text of `messages` and `options`. They are characters that neither has, nor the `template`.
    pub fn put_into(
        controls: &ControlTokens,
        template: &str,
        messages: &mut [Message],
        options: &mut ChatOptions,
    ) -> Result<Self> {
        let mut used: HashSet<_> = template.chars().collect();
        for_each_text(messages, options, &mut |text, _| {
            used.extend(text.chars().filter(|it| STAND_INS.contains(it)))
        });
        let first_letters =
            controls.without_brackets.iter().filter_map(|token| token.trim_start().chars().next());
        let mut free = STAND_INS.filter(|character| !used.contains(character));
        let mut by_character = HashMap::new();
        for character in BRACKETS.into_iter().chain(first_letters) {
            let too_many =
                || Error::InvalidArgument("the messages have every rare ideograph; leave some out".into());
            by_character.insert(character, free.next().ok_or_else(too_many)?);
        }
        for_each_text(messages, options, &mut |text, is_reply| {
            *text = replaced(text, controls, &by_character, is_reply)
        });
        Ok(Self(by_character.into_iter().map(|(character, stand_in)| (stand_in, character)).collect()))
    }

    pub fn original(&self, character: char) -> char {
        if STAND_INS.contains(&character) { *self.0.get(&character).unwrap_or(&character) } else { character }
    }

    pub fn restore(&self, text: &str) -> String {
        text.chars().map(|character| self.original(character)).collect()
    }
}

/// An earlier reply keeps the markers of its reasoning and its calls, since templates look for those.
fn replaced(
    mut text: &str,
    controls: &ControlTokens,
    stand_ins: &HashMap<char, char>,
    is_reply: bool,
) -> String {
    let mut replaced = String::with_capacity(text.len());
    while let Some(next) = text.chars().next() {
        let starts_control = || controls.without_brackets.iter().any(|token| text.starts_with(token.trim()));
        let marker = markers::within_a_turn().find(|marker| is_reply && text.starts_with(marker));
        match marker {
            Some(marker) => replaced += marker,
            None if BRACKETS.contains(&next) || starts_control() => replaced.push(stand_ins[&next]),
            None => replaced.push(next),
        }
        text = &text[marker.map_or(next.len_utf8(), str::len)..];
    }
    replaced
}

/// Is given a text, and whether it is an earlier reply.
type Visit<'a> = &'a mut dyn FnMut(&mut String, bool);

fn for_each_text(messages: &mut [Message], options: &mut ChatOptions, visit: Visit<'_>) {
    for Message { role, content, name, reasoning, tool_calls, tool_call_id } in messages {
        visit(content, *role == Role::Assistant);
        [reasoning].into_iter().chain(name).chain(tool_call_id).for_each(|text| visit(text, false));
        for call in tool_calls {
            [&mut call.id, &mut call.name].into_iter().for_each(|text| visit(text, false));
            // An escape may spell any character.
            match parse_json(&call.arguments) {
                Ok(mut arguments) => {
                    for_each_string(&mut arguments, visit);
                    call.arguments = arguments.to_string();
                }
                Err(_) => visit(&mut call.arguments, false),
            }
        }
    }
    let tools = options.tools.iter_mut().map(|tool| &mut tool.function);
    tools.chain(options.variables.values_mut()).for_each(|value| for_each_string(value, visit));
}

fn for_each_string(value: &mut Value, visit: Visit<'_>) {
    match value {
        Value::String(text) => visit(text, false),
        Value::Array(items) => items.iter_mut().for_each(|item| for_each_string(item, visit)),
        Value::Object(members) => {
            for (mut key, mut member) in std::mem::take(members) {
                visit(&mut key, false);
                for_each_string(&mut member, visit);
                members.insert(key, member);
            }
        }
        _ => {}
    }
}
