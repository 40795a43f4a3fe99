//! Sorts the text of a reply, as it comes, into reasoning, answer and calls.

use std::sync::Arc;

use serde_json::json;

use super::dialect::{CallForm, ThoughtMarkers};
use super::{Message, Tool, ToolCall, calls};
use crate::generate::{FinishReason, Piece, Token};

/// What a reply gains in one step.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Delta {
    /// More of the reasoning.
    pub reasoning: String,
    /// More of the answer. A call that is unsound or cut short ends up here.
    pub text: String,
    /// The calls that are now complete.
    pub tool_calls: Vec<ToolCall>,
    /// The token that was chosen. A closing EOS is left out.
    pub token: Option<Token>,
    /// Why the reply ends here, if it does.
    pub finish: Option<FinishReason>,
}

impl Message {
    /// Adds a step of a reply to the message that holds it.
    pub fn append(&mut self, delta: &Delta) {
        self.reasoning += &delta.reasoning;
        self.content += &delta.text;
        self.tool_calls.extend_from_slice(&delta.tool_calls);
    }
}

/// The calls to look for.
#[derive(Clone, Debug)]
pub(super) struct ExpectedCalls {
    pub form: CallForm,
    pub tools: Arc<[Tool]>,
    /// Whether they may come after some text.
    pub may_follow_text: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Reasoning may yet start.
    Start,
    Reasoning,
    /// The answer or a call is about to start.
    Between,
    Answer,
    Call,
}

/// Reads the pieces of one reply. It holds back text that may be the start of a marker, and a call until it is whole.
#[derive(Clone, Debug)]
pub struct ReplyReader {
    thought: ThoughtMarkers,
    calls: Option<ExpectedCalls>,
    phase: Phase,
    held: String,
    /// Whether white space that comes next only follows a marker.
    skips_space: bool,
    reasoning_tokens: usize,
}

impl ReplyReader {
    /// Without `thought`, all is answer. The prompt may have left the reply `in_thought`.
    pub(super) fn new(
        thought: Option<ThoughtMarkers>,
        in_thought: bool,
        calls: Option<ExpectedCalls>,
    ) -> Self {
        let phase = match thought {
            Some(_) if in_thought => Phase::Reasoning,
            Some(_) => Phase::Start,
            None => Phase::Between,
        };
        Self {
            thought: thought.unwrap_or(ThoughtMarkers::USUAL),
            calls,
            phase,
            held: String::new(),
            skips_space: phase == Phase::Reasoning,
            reasoning_tokens: 0,
        }
    }

    pub(super) fn skip_leading_space(&mut self) {
        self.skips_space = true;
    }

    /// Takes the next piece of the reply.
    pub fn read(&mut self, piece: &Piece) -> Delta {
        let was_reasoning = self.phase == Phase::Reasoning;
        let delta = self.push(&piece.text, piece.finish.is_some());
        let is_reasoning = was_reasoning || self.phase == Phase::Reasoning;
        self.reasoning_tokens += usize::from(is_reasoning && piece.token.is_some());
        Delta { token: piece.token, finish: piece.finish, ..delta }
    }

    /// How many tokens so far were reasoning.
    pub fn reasoning_tokens(&self) -> usize {
        self.reasoning_tokens
    }

    /// Nothing is held back from the `last` text.
    pub(super) fn push(&mut self, text: &str, last: bool) -> Delta {
        self.held += text;
        let mut delta = Delta::default();
        while let Some(next) = self.advance(&mut delta, last) {
            self.phase = next;
        }
        delta
    }

    /// Moves what is certain into `delta`. Returns the next phase if this one has ended.
    fn advance(&mut self, delta: &mut Delta, last: bool) -> Option<Phase> {
        if self.skips_space {
            self.held.drain(..self.held.len() - self.held.trim_start().len());
            self.skips_space = self.held.is_empty();
        }
        match self.phase {
            Phase::Start => {
                let start = self.held.trim_start();
                if let Some(rest) = start.strip_prefix(self.thought.open) {
                    self.keep_last(rest.len());
                    return Some(Phase::Reasoning);
                }
                (last || !self.thought.open.starts_with(start)).then_some(Phase::Between)
            }
            Phase::Reasoning => {
                self.release_before(self.thought.close, &mut delta.reasoning, last)?;
                self.keep_last(self.held.len() - self.thought.close.len());
                Some(Phase::Between)
            }
            Phase::Between => {
                let is_call =
                    self.calls.as_ref().map_or(Some(false), |it| calls::starts_call(it.form, &self.held));
                is_call
                    .or(last.then_some(false))
                    .map(|is_call| if is_call { Phase::Call } else { Phase::Answer })
            }
            Phase::Answer => match self.calls.as_ref().filter(|expected| expected.may_follow_text) {
                Some(expected) => {
                    self.release_before(expected.form.marker(), &mut delta.text, last).map(|()| Phase::Call)
                }
                None => {
                    delta.text.extend(self.held.drain(..));
                    None
                }
            },
            Phase::Call => {
                let ExpectedCalls { form, tools, .. } = self.calls.as_ref()?;
                let Some((calls, rest)) = calls::parse(*form, tools, &self.held, last) else {
                    delta.text.extend(self.held.drain(..if last { self.held.len() } else { 0 }));
                    return None;
                };
                delta.tool_calls.extend(calls);
                self.keep_last(rest.len());
                Some(Phase::Between)
            }
        }
    }

    /// Drops what has been read, which ends in a marker.
    fn keep_last(&mut self, bytes: usize) {
        self.held.drain(..self.held.len() - bytes);
        self.skips_space = true;
    }

    /// Releases the text that surely comes before `marker`, less the white space next to it. Returns `Some` if the
    /// marker is then the first thing held.
    fn release_before(&mut self, marker: &str, out: &mut String, last: bool) -> Option<()> {
        let held = &self.held;
        let found = held.find(marker);
        let may_start = || held.char_indices().map(|(at, _)| at).find(|&at| marker.starts_with(&held[at..]));
        let released = match found {
            None if last => held.len(),
            _ => held[..found.or_else(may_start).unwrap_or(held.len())].trim_end().len(),
        };
        *out += &held[..released];
        self.held.drain(..found.unwrap_or(released));
        found.map(drop)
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
    let tools: Arc<[Tool]> = Tool::new(json!({"name": "f", "parameters": parameters})).into_iter().collect();
    let mut messages = Vec::new();
    for form in CallForm::ALL {
        for (thought, in_thought, may_follow_text) in [
            (ThoughtMarkers::USUAL, false, true),
            (ThoughtMarkers::USUAL, true, true),
            (ThoughtMarkers::MISTRAL, false, false),
        ] {
            let expected = ExpectedCalls { form, tools: Arc::clone(&tools), may_follow_text };
            let mut reader = ReplyReader::new(Some(thought), in_thought, Some(expected));
            let mut message = Message::new(super::Role::Assistant, "");
            pieces.iter().for_each(|piece| message.append(&reader.push(piece, false)));
            message.append(&reader.push("", true));
            messages.push(message);
        }
    }
    messages
}
