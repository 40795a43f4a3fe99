//! Sorts the text of a reply, as it comes, into reasoning, answer and calls.
//!
//! It takes a character at a time, so the way that the text is cut into tokens cannot matter. A `Lookout` finds the
//! bounds of the reasoning. On either side of them, a `Sorter` finds each marker, and hands what follows to a `Call`.
//! A reply in Harmony has no such markers, and goes to `Channels`.

// Each module imports only from those above it.
mod delta;
mod head;
mod json;
mod lookout;
mod tags;

mod literals;

mod preview;

mod call;

mod channels;
mod sorter;

mod rehearsal;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde_json::json;

use self::channels::Channels;
pub use self::delta::Delta;
use self::lookout::Lookout;
use self::rehearsal::Rehearsal;
use self::sorter::{Part, Sorter};
use super::callable::{Callable, ExpectedCalls};
use super::dialect::{CallForm, ThoughtMarkers};
use super::{Message, Tool, ToolCall};
use crate::generate::{FinishReason, Piece, Shelter};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Reasoning may yet start.
    Start,
    Reasoning,
    Answer,
}

/// Reads the pieces of one reply. It holds back text that may be the start of a marker, and a call until it is whole.
#[derive(Clone, Debug)]
pub struct ReplyReader {
    thought: ThoughtMarkers,
    phase: Phase,
    /// For the marker that ends this phase.
    lookout: Lookout,
    /// If calls are expected.
    sorter: Option<Sorter>,
    rehearsal: Rehearsal,
    /// If it has them, they take the whole reply.
    channels: Option<Channels>,
    /// Whether white space that comes next only follows a marker.
    skips_space: bool,
    reasoning_tokens: usize,
    /// The last call that was shown unfinished.
    begun: Option<ToolCall>,
}

impl ReplyReader {
    /// Without `thought`, all is answer. The prompt may have left the reply `in_thought`.
    pub(super) fn new(
        thought: Option<ThoughtMarkers>,
        in_thought: bool,
        calls: Option<ExpectedCalls>,
    ) -> Self {
        let markers = thought.unwrap_or(ThoughtMarkers::USUAL);
        let mut reader = Self {
            thought: markers,
            phase: if thought.is_some() { Phase::Start } else { Phase::Answer },
            lookout: Lookout::new(markers.open),
            sorter: calls.map(Sorter::new),
            rehearsal: Rehearsal::default(),
            channels: None,
            skips_space: false,
            reasoning_tokens: 0,
            begun: None,
        };
        if thought.is_some() && in_thought {
            reader.enter(Phase::Reasoning);
        }
        reader
    }

    /// For a reply in Harmony. The prompt may have left it `in_answer`.
    pub(super) fn of_channels(separates: bool, in_answer: bool, calls: Option<ExpectedCalls>) -> Self {
        Self { channels: Some(Channels::new(separates, in_answer, calls)), ..Self::new(None, false, None) }
    }

    pub(super) fn skip_leading_space(&mut self, skips: bool) {
        self.skips_space = skips;
    }

    /// Takes the next piece of the reply.
    pub fn read(&mut self, piece: &Piece) -> Delta {
        let was_reasoning = self.phase == Phase::Reasoning;
        let delta = self.push(&piece.text, piece.finish);
        let is_reasoning = was_reasoning || self.phase == Phase::Reasoning;
        self.reasoning_tokens += usize::from(is_reasoning && piece.token.is_some());
        Delta { token: piece.token, finish: piece.finish, ..delta }
    }

    /// The call that is being written, with as much of its arguments as is sure, if that is more than last time.
    ///
    /// When it is complete, a [`Delta`] has it with the same id, and with arguments that start so. If it is cut short or
    /// turns out unsound, it comes as text. Some calls show only when they are complete.
    pub fn unfinished_call(&mut self) -> Option<&ToolCall> {
        let in_answer = self.sorter.as_ref().filter(|_| self.phase == Phase::Answer);
        let (name, arguments) =
            self.channels.as_ref().map_or_else(|| in_answer?.preview(), Channels::preview)?;
        let id = match self.begun.as_ref().filter(|begun| begun.name == name) {
            Some(begun) if begun.arguments.starts_with(&arguments) => return None,
            Some(begun) if arguments.starts_with(&begun.arguments) => begun.id.clone(),
            _ => call::new_id(),
        };
        Some(self.begun.insert(ToolCall { id, name, arguments }))
    }

    /// How many tokens so far were reasoning.
    pub fn reasoning_tokens(&self) -> usize {
        self.reasoning_tokens
    }

    /// Nothing is held back from a text that has a reason to `finish`.
    pub(super) fn push(&mut self, text: &str, finish: Option<FinishReason>) -> Delta {
        let mut delta = Delta::default();
        text.chars().for_each(|next| self.take(next, &mut delta));
        if let Some(reason) = finish {
            if let Some(channels) = &mut self.channels {
                channels.finish(&mut delta);
            }
            let held = self.lookout.take();
            self.sort(&held, true, &mut delta);
            let (reasoning, calls) =
                std::mem::take(&mut self.rehearsal).finish(reason == FinishReason::Length);
            delta.reasoning += &reasoning;
            delta.tool_calls.extend(calls);
        }
        if let Some(call) = delta.tool_calls.first_mut()
            && let Some(begun) = self.begun.take()
            && (begun.name == call.name && call.arguments.starts_with(&begun.arguments))
        {
            call.id = begun.id;
        }
        delta
    }

    fn take(&mut self, next: char, delta: &mut Delta) {
        if let Some(channels) = &mut self.channels {
            channels.push(next, delta);
            self.phase = if channels.is_in_reasoning() { Phase::Reasoning } else { Phase::Answer };
            return;
        }
        if self.phase == Phase::Answer {
            return self.sort(next.encode_utf8(&mut [0; 4]), false, delta);
        }
        let mut passed = String::new();
        let has_ended = self.lookout.push(next, &mut passed);
        match self.phase {
            Phase::Start if has_ended => self.enter(Phase::Reasoning),
            Phase::Start if passed.is_empty() => {}
            Phase::Start => {
                self.phase = Phase::Answer;
                passed += &self.lookout.take();
                self.sort(&passed, false, delta);
            }
            _ if has_ended => {
                self.sort("", true, delta);
                let rehearsed = self.rehearsal.give_up();
                self.write(&rehearsed, delta);
                self.enter(Phase::Answer);
            }
            _ => self.sort(&passed, false, delta),
        }
    }

    /// Starts a phase after its marker.
    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.lookout = Lookout::new(self.thought.close);
        self.sorter = self.sorter.take().map(|sorter| sorter.restarted(phase == Phase::Reasoning));
        self.skips_space = true;
    }

    /// Takes some `text` of this phase, which may be its `last`.
    fn sort(&mut self, text: &str, last: bool, delta: &mut Delta) {
        let Some(mut sorter) = self.sorter.take() else { return self.write(text, delta) };
        let mut parts = Vec::new();
        text.chars().for_each(|next| sorter.push(next, &mut parts));
        if last {
            sorter.finish(&mut parts);
        }
        for part in parts {
            match part {
                part if self.phase == Phase::Reasoning => {
                    let reasoning = self.rehearsal.take(part, &sorter.expected);
                    self.write(&reasoning, delta);
                }
                Part { written, calls } if calls.is_empty() => self.write(&written, delta),
                Part { calls, .. } => {
                    delta.tool_calls.extend(calls);
                    self.skips_space = true;
                }
            }
        }
        self.sorter = Some(sorter);
    }

    fn write(&mut self, text: &str, delta: &mut Delta) {
        let text = if self.skips_space { text.trim_start() } else { text };
        self.skips_space &= text.is_empty();
        *if self.phase == Phase::Reasoning { &mut delta.reasoning } else { &mut delta.text } += text;
    }
}

/// A stop string is for the answer. In the reasoning it would leave none, and in a call it would lose the call.
impl Shelter for ReplyReader {
    fn covers(&mut self, next: char) -> bool {
        let was_outside_answer = self.phase == Phase::Reasoning
            || self.channels.as_ref().is_some_and(|it| !it.may_be_in_answer(next));
        self.take(next, &mut Delta::default());
        was_outside_answer
            || (self.skips_space && next.is_whitespace())
            || self.sorter.as_ref().is_some_and(|sorter| sorter.needs(next))
    }

    fn is_in_reasoning(&self) -> bool {
        self.phase == Phase::Reasoning
    }

    fn yields_to(&self, stop: &str) -> bool {
        stop.contains(self.thought.close)
    }

    fn boxed(&self) -> Box<dyn Shelter> {
        Box::new(self.clone())
    }
}

/// For the fuzzer: the message that each kind of reader makes of a reply that comes in these `pieces`.
pub(crate) fn read_in_every_dialect(pieces: &[&str]) -> Vec<Message> {
    let properties = json!({
        "text": {"type": "string"},
        "choice": {"$ref": "#/$defs/choice"},
        "either": {"anyOf": [{"type": "integer"}, {"$ref": "#"}]},
    });
    let parameters =
        json!({"properties": properties, "$defs": {"choice": {"type": "string", "enum": ["a", "1"]}}});
    let tools = Tool::new(json!({"name": "f", "parameters": parameters})).into_iter();
    let tools: Arc<[_]> = tools.map(|tool| Callable { tool, enforced: None }).collect();
    let mut messages = Vec::new();
    for form in CallForm::ALL {
        for (thought, in_thought, may_follow_text) in [
            (ThoughtMarkers::USUAL, false, true),
            (ThoughtMarkers::USUAL, true, true),
            (ThoughtMarkers::MISTRAL, false, false),
        ] {
            let tools = Arc::clone(&tools);
            let expected = ExpectedCalls {
                form,
                tools,
                may_follow_text,
                may_be_several: true,
                are_guided: !may_follow_text,
            };
            let mut reader = match form {
                CallForm::Harmony => ReplyReader::of_channels(may_follow_text, in_thought, Some(expected)),
                _ => ReplyReader::new(Some(thought), in_thought, Some(expected)),
            };
            let mut message = Message::new(super::Role::Assistant, "");
            for piece in pieces {
                message.append(&reader.push(piece, None));
                reader.unfinished_call();
            }
            message.append(&reader.push("", Some(FinishReason::Stop)));
            messages.push(message);
        }
    }
    messages
}
