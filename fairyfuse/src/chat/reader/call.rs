//! The text after a marker, until it is clear which calls it holds.

use std::hash::{BuildHasher, RandomState};

use super::head::{self, Body, Doubt};
use super::json::{self, JsonEnd, Place};
use super::tags::{self, Ending, TagsEnd};
use crate::chat::ToolCall;
use crate::chat::callable::ExpectedCalls;
use crate::text::markers::{CALL_CLOSE, CALL_OPEN};

/// Only a head is looked at more than once, so it has a bound.
const MOST_HEAD_BYTES: usize = 512;

#[derive(Clone, Debug)]
enum Stage {
    Head,
    /// With a name, the value is that tool's arguments.
    Json {
        name: Option<String>,
        end: JsonEnd,
    },
    /// The JSON is whole. Its closing tag starts at `tag`, once it has started.
    Closing {
        tag: Option<usize>,
    },
    Tags {
        name: String,
        end: TagsEnd,
    },
}

#[derive(Clone, Debug)]
pub(super) struct Call {
    pub text: String,
    is_marked: bool,
    stage: Stage,
    /// Where the text of this stage starts.
    start: usize,
    found: Vec<ToolCall>,
}

pub(super) enum Outcome {
    /// They take so many bytes of the text.
    Calls(Vec<ToolCall>, usize),
    NoCall,
}

impl Call {
    pub fn new(is_marked: bool) -> Self {
        Self { text: String::new(), is_marked, stage: Stage::Head, start: 0, found: Vec::new() }
    }

    /// Takes the next character. Returns the outcome if that settles it.
    pub fn push(&mut self, next: char, expected: &ExpectedCalls) -> Option<Outcome> {
        let at = self.text.len();
        self.text.push(next);
        match &mut self.stage {
            Stage::Head => self.read_head(expected),
            Stage::Json { end, .. } => match end.push(next) {
                Place::Inside => None,
                Place::Last => self.read_json(self.text.len(), "", expected),
                // Models often forget the last brace.
                Place::Foreign if next == '<' && expected.form.is_tagged() => {
                    self.read_json(at, "}", expected)
                }
                Place::Foreign => Some(Outcome::NoCall),
            },
            // And they often write one too many.
            Stage::Closing { tag: None } if next.is_whitespace() || next == '}' => None,
            Stage::Closing { tag: None } if next == '{' => {
                self.start_json(None, at);
                None
            }
            Stage::Closing { tag } => match &self.text[*tag.get_or_insert(at)..] {
                CALL_CLOSE => Some(self.calls(self.text.len())),
                CALL_OPEN => Some(self.calls(self.start)),
                tag if CALL_CLOSE.starts_with(tag) || CALL_OPEN.starts_with(tag) => None,
                _ => Some(Outcome::NoCall),
            },
            Stage::Tags { end, .. } => {
                end.follow(&self.text[self.start..]).map(|ending| self.read_tags(ending, expected))
            }
        }
    }

    /// The outcome if no more text comes.
    pub fn finish(&mut self, expected: &ExpectedCalls) -> Outcome {
        match &self.stage {
            Stage::Head | Stage::Json { .. } => Outcome::NoCall,
            Stage::Closing { .. } => self.calls(self.text.len()),
            Stage::Tags { end, .. } => end
                .finish(&self.text[self.start..])
                .map_or(Outcome::NoCall, |it| self.read_tags(it, expected)),
        }
    }

    /// Whether to stop before its `last` character would break the call.
    pub fn needs(&self, last: char) -> bool {
        match &self.stage {
            Stage::Head => !self.text.is_empty(),
            Stage::Json { .. } => true,
            Stage::Closing { tag } => tag.is_none(),
            Stage::Tags { end, .. } => {
                let before = self.text[self.start..].strip_suffix(last).unwrap_or_default();
                last.is_whitespace() || !end.may_be_past(before)
            }
        }
    }

    fn read_head(&mut self, expected: &ExpectedCalls) -> Option<Outcome> {
        let (body, rest) = match head::read(expected.form, self.is_marked, &self.text) {
            Ok(head) => head,
            Err(Doubt::TooShort) if self.text.len() < MOST_HEAD_BYTES => return None,
            Err(_) => return Some(Outcome::NoCall),
        };
        let start = self.text.len() - rest.len();
        match body {
            Body::Calls => self.start_json(None, start),
            Body::Arguments(name) => self.start_json(Some(name.into()), start),
            Body::Tags(name) => {
                self.stage = Stage::Tags { name: name.into(), end: TagsEnd::new(expected.are_guided) };
                self.start = start;
            }
        }
        None
    }

    /// The text from `start` on is part of a head, so no value ends in it.
    fn start_json(&mut self, name: Option<String>, start: usize) {
        let mut end = JsonEnd::default();
        self.text[start..].chars().for_each(|next| _ = end.push(next));
        (self.stage, self.start) = (Stage::Json { name, end }, start);
    }

    /// Reads the value that has this `end`, with what it `lacks`.
    fn read_json(&mut self, end: usize, lacks: &str, expected: &ExpectedCalls) -> Option<Outcome> {
        let value = [&self.text[self.start..end], lacks].concat();
        let written = match &self.stage {
            Stage::Json { name: Some(name), .. } => {
                json::arguments(&value).map(|it| vec![(name.clone(), it)])
            }
            // An answer may be JSON too.
            _ if !self.is_marked => json::calls(&value, true).filter(|it| expected.find(&it[0].0).is_some()),
            _ => json::calls(&value, false),
        };
        let calls = written.filter(|it| !it.is_empty()).and_then(|written| {
            written
                .into_iter()
                .map(|(name, arguments)| new_call(name, arguments, expected))
                .collect::<Option<Vec<_>>>()
        });
        let Some(calls) = calls else { return Some(Outcome::NoCall) };
        self.found.extend(calls);
        (self.stage, self.start) = (Stage::Closing { tag: (end < self.text.len()).then_some(end) }, end);
        (!expected.form.is_tagged()).then(|| self.calls(end))
    }

    fn read_tags(&mut self, ending: Ending, expected: &ExpectedCalls) -> Outcome {
        let Stage::Tags { name, .. } = &self.stage else { return Outcome::NoCall };
        let parameters = &self.text[self.start..][..ending.parameters];
        let arguments = tags::arguments(parameters, expected.find(name), expected.are_guided);
        let call = arguments.and_then(|arguments| new_call(name.clone(), arguments, expected));
        call.map_or(Outcome::NoCall, |call| Outcome::Calls(vec![call], self.start + ending.all))
    }

    fn calls(&mut self, bytes: usize) -> Outcome {
        Outcome::Calls(std::mem::take(&mut self.found), bytes)
    }
}

/// There is none if the arguments cannot be made to fit a schema that they must.
fn new_call(name: String, arguments: String, expected: &ExpectedCalls) -> Option<ToolCall> {
    let arguments = match expected.find(&name).and_then(|tool| tool.enforced.as_ref()) {
        Some(schema) => schema.without_repeats(arguments)?,
        None => arguments,
    };
    Some(ToolCall { id: format!("call_{:016x}", RandomState::new().hash_one(())), name, arguments })
}
