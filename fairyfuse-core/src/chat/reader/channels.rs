//! A reply in Harmony: a row of messages, whose headers say which is reasoning, which the answer and which a call.
//!
//! `<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>Yes.`

use super::call::new_call;
use super::delta::Delta;
use super::head::MOST_HEAD_BYTES;
use super::json;
use super::lookout::Lookout;
use super::preview::{self, Preview};
use crate::chat::callable::ExpectedCalls;
use crate::chat::dialect::{HARMONY_LEAD, ThoughtMarkers};
use crate::chat::tool::is_name_character;
use crate::text::markers::{HARMONY_CHANNEL, HARMONY_END, HARMONY_MESSAGE, HARMONY_START};

/// Where in a message the reply is, with the text that is held back.
#[derive(Clone, Debug)]
enum Place {
    Header(String),
    Reasoning,
    Answer,
    Call { name: String, arguments: String },
}

#[derive(Clone, Debug)]
pub(super) struct Channels {
    /// If not, reasoning goes into the answer, between the usual markers.
    separates: bool,
    calls: Option<ExpectedCalls>,
    place: Place,
    /// For the end of the message.
    lookout: Lookout,
    has_reasoned: bool,
    has_answered: bool,
}

impl Channels {
    pub fn new(separates: bool, in_answer: bool, calls: Option<ExpectedCalls>) -> Self {
        let place = if in_answer { Place::Answer } else { Place::Header(String::new()) };
        Self {
            separates,
            calls,
            place,
            lookout: Lookout::new(HARMONY_END),
            has_reasoned: false,
            has_answered: false,
        }
    }

    pub fn is_in_reasoning(&self) -> bool {
        matches!(self.place, Place::Reasoning)
    }

    pub fn preview(&self) -> Option<Preview> {
        let (Place::Call { name, arguments }, Some(expected)) = (&self.place, &self.calls) else {
            return None;
        };
        preview::of_arguments(name, arguments).filter(|preview| preview::holds(expected, preview))
    }

    /// Whether the `next` character would go into the answer.
    pub fn may_be_in_answer(&self, next: char) -> bool {
        match &self.place {
            Place::Header(header) => !may_be_header(&format!("{header}{next}")),
            Place::Answer => true,
            Place::Reasoning | Place::Call { .. } => false,
        }
    }

    pub fn push(&mut self, next: char, delta: &mut Delta) {
        if let Place::Header(header) = &mut self.place {
            header.push(next);
            if header.ends_with(HARMONY_MESSAGE) || !may_be_header(header) {
                let header = std::mem::take(header);
                self.open(&header, delta);
            }
            return;
        }
        let mut passed = String::new();
        if self.lookout.push(next, &mut passed) {
            passed += self.lookout.take().trim_end_matches(HARMONY_END);
            self.write(&passed, delta);
            self.close(delta);
        } else {
            self.write(&passed, delta);
        }
    }

    /// Gives up all that it holds. A header that was cut short has no text of the reply.
    pub fn finish(&mut self, delta: &mut Delta) {
        let held = self.lookout.take();
        self.write(&held, delta);
        self.close(delta);
    }

    /// What is no whole `header` is the start of an answer that goes without.
    fn open(&mut self, header: &str, delta: &mut Delta) {
        let word_after = |lead: &str| {
            let (_, rest) = header.split_once(lead).filter(|_| header.ends_with(HARMONY_MESSAGE))?;
            rest.trim_start().split(|it| !is_name_character(it)).next().filter(|word| !word.is_empty())
        };
        if let Some(name) = word_after(HARMONY_LEAD).filter(|_| self.calls.is_some()) {
            self.place = Place::Call { name: name.into(), arguments: String::new() };
        } else if word_after(HARMONY_CHANNEL) == Some("analysis") {
            self.place = Place::Reasoning;
            if !self.separates {
                delta.text += ThoughtMarkers::USUAL.open;
            } else if std::mem::replace(&mut self.has_reasoned, true) {
                delta.reasoning += "\n\n";
            }
        } else {
            self.start_answer(delta);
            if !header.ends_with(HARMONY_MESSAGE) {
                delta.text += header;
            }
        }
    }

    fn start_answer(&mut self, delta: &mut Delta) {
        self.place = Place::Answer;
        if std::mem::replace(&mut self.has_answered, true) {
            delta.text += "\n\n";
        }
    }

    fn write(&mut self, text: &str, delta: &mut Delta) {
        *match &mut self.place {
            Place::Reasoning if self.separates => &mut delta.reasoning,
            Place::Call { arguments, .. } => arguments,
            _ => &mut delta.text,
        } += text;
    }

    fn close(&mut self, delta: &mut Delta) {
        if let Place::Call { name, arguments } = self.place.clone() {
            let sound = json::arguments(arguments.trim()).zip(self.calls.as_ref());
            match sound.and_then(|(arguments, expected)| new_call(name, arguments, expected)) {
                Some(call) => delta.tool_calls.push(call),
                None => {
                    self.start_answer(delta);
                    delta.text += &arguments;
                }
            }
        } else if self.is_in_reasoning() && !self.separates {
            delta.text += ThoughtMarkers::USUAL.close;
        }
        self.place = Place::Header(String::new());
    }
}

fn may_be_header(text: &str) -> bool {
    let start = text.trim_start();
    let starts_so = |lead: &str| start.starts_with(lead) || lead.starts_with(start);
    text.len() < MOST_HEAD_BYTES && [HARMONY_START, HARMONY_CHANNEL, "to="].into_iter().any(starts_so)
}
