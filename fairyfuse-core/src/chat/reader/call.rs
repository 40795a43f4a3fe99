//! The text after a marker, until it is clear which calls it holds.

use std::hash::{BuildHasher, RandomState};

use super::head::{self, Body, Doubt, MOST_HEAD_BYTES};
use super::json::{self, JsonEnd, Place};
use super::literals;
use super::preview::{self, Preview};
use super::tags::{self, Ending, TagsEnd};
use crate::chat::ToolCall;
use crate::chat::callable::ExpectedCalls;
use crate::chat::dialect::CallForm;

/// Literals are read anew at each closing marker, which may turn out to be inside a string. This bounds that work.
const MOST_READINGS: usize = 64;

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
    Literals {
        readings: usize,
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
        let (form, open, close) =
            (expected.form, expected.form.marker(), expected.form.end().unwrap_or_default());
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
            Stage::Closing { tag: None } if next == '{' && form.is_tagged() => {
                self.start_json(None, at);
                None
            }
            Stage::Closing { tag } => match &self.text[*tag.get_or_insert(at)..] {
                tag if tag == close => Some(self.calls(self.text.len())),
                tag if tag == open => Some(self.calls(self.start)),
                tag if close.starts_with(tag) || open.starts_with(tag) => None,
                _ if form == CallForm::List => Some(self.calls(self.start)),
                _ => Some(Outcome::NoCall),
            },
            Stage::Literals { .. } if !self.text.ends_with(close) => None,
            Stage::Literals { readings } => {
                *readings += 1;
                let may_go_on = *readings < MOST_READINGS;
                self.read_literals(expected).or((!may_go_on).then_some(Outcome::NoCall))
            }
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
            Stage::Literals { .. } => self.read_literals(expected).unwrap_or(Outcome::NoCall),
            Stage::Tags { end, .. } => end
                .finish(&self.text[self.start..])
                .map_or(Outcome::NoCall, |it| self.read_tags(it, expected)),
        }
    }

    /// What is sure of its first call, if it turns out to be one.
    pub fn preview(&self, expected: &ExpectedCalls) -> Option<Preview> {
        let text = &self.text[self.start..];
        match &self.stage {
            Stage::Json { name: Some(name), .. } => preview::of_arguments(name, text),
            Stage::Json { name: None, .. } if self.found.is_empty() => preview::of_json(text),
            Stage::Tags { name, .. } => preview::of_tags(expected.find(name)?, text, expected.are_guided),
            Stage::Literals { .. } => preview::of_literals(expected.form, text),
            Stage::Head | Stage::Json { .. } | Stage::Closing { .. } => None,
        }
        .filter(|preview| preview::holds(expected, preview))
    }

    /// Whether to stop before its `last` character would break the call.
    pub fn needs(&self, last: char) -> bool {
        match &self.stage {
            Stage::Head => !self.text.is_empty(),
            Stage::Json { .. } | Stage::Literals { .. } => true,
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
            Body::Literals => self.stage = Stage::Literals { readings: 0 },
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
        let Some(calls) = written.and_then(|written| new_calls(written, expected)) else {
            return Some(Outcome::NoCall);
        };
        self.found.extend(calls);
        (self.stage, self.start) = (Stage::Closing { tag: (end < self.text.len()).then_some(end) }, end);
        expected.form.end().is_none().then(|| self.calls(end))
    }

    /// There is no outcome while the calls may go on.
    fn read_literals(&self, expected: &ExpectedCalls) -> Option<Outcome> {
        let (written, rest) = match literals::calls(expected.form, &self.text) {
            Ok(found) => found,
            Err(doubt) => return (doubt == Doubt::NoCall).then_some(Outcome::NoCall),
        };
        let is_closed = expected.form.end().is_some_and(|close| close.starts_with(rest.trim()));
        let bytes = self.text.len() - if is_closed { 0 } else { rest.len() };
        Some(new_calls(written, expected).map_or(Outcome::NoCall, |calls| Outcome::Calls(calls, bytes)))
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

fn new_calls(written: Vec<(String, String)>, expected: &ExpectedCalls) -> Option<Vec<ToolCall>> {
    let calls = written.into_iter().map(|(name, arguments)| new_call(name, arguments, expected));
    calls.collect::<Option<Vec<_>>>().filter(|calls| !calls.is_empty())
}

/// There is none if the arguments cannot be made to fit a schema that they must.
pub(super) fn new_call(name: String, arguments: String, expected: &ExpectedCalls) -> Option<ToolCall> {
    let arguments = match expected.find(&name).and_then(|tool| tool.enforced.as_ref()) {
        Some(schema) => schema.without_repeats(arguments)?,
        None => arguments,
    };
    Some(ToolCall { id: new_id(), name, arguments })
}

pub(super) fn new_id() -> String {
    format!("call_{:016x}", RandomState::new().hash_one(()))
}
