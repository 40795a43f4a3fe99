//! Sorts a text into calls and the text around them.

use std::collections::VecDeque;

use super::call::{Call, Outcome};
use super::lookout::Lookout;
use super::preview::Preview;
use crate::chat::ToolCall;
use crate::chat::callable::ExpectedCalls;
use crate::chat::dialect::CallForm;

/// A stretch of the text. Together they have every character of it.
pub(super) struct Part {
    pub written: String,
    /// What it stands for, unless it is plain text.
    pub calls: Vec<ToolCall>,
}

#[derive(Clone, Debug)]
pub(super) struct Sorter {
    pub expected: ExpectedCalls,
    lookout: Lookout,
    /// What may be a call, and the marker that opened it.
    call: Option<(String, Call)>,
    /// Whether no text has come since the start, or since the last call.
    is_at_start: bool,
    may_follow_text: bool,
    unread: VecDeque<char>,
    /// A real call may start inside what turned out to be none, so that is read once more. These are the bytes that still
    /// may be: never more than have come, so that the work stays in proportion to the text.
    may_reread: usize,
}

impl Sorter {
    pub fn new(expected: ExpectedCalls) -> Self {
        Self {
            lookout: Lookout::new(expected.form.marker()),
            call: None,
            is_at_start: true,
            may_follow_text: expected.may_follow_text,
            unread: VecDeque::new(),
            may_reread: 0,
            expected,
        }
    }

    /// One for the next part of the reply. Reasoning may come before a call even where an answer may not.
    pub fn restarted(self, for_reasoning: bool) -> Self {
        Self { may_follow_text: for_reasoning || self.expected.may_follow_text, ..Self::new(self.expected) }
    }

    pub fn push(&mut self, next: char, parts: &mut Vec<Part>) {
        self.may_reread += next.len_utf8();
        self.unread.push_back(next);
        self.read(parts);
    }

    /// Gives up all that it holds.
    pub fn finish(&mut self, parts: &mut Vec<Part>) {
        while let Some((_, call)) = &mut self.call {
            let outcome = call.finish(&self.expected);
            self.settle(outcome, parts);
            self.read(parts);
        }
        parts.push(Part { written: self.lookout.take(), calls: Vec::new() });
    }

    pub fn preview(&self) -> Option<Preview> {
        self.call.as_ref()?.1.preview(&self.expected)
    }

    /// Whether the `last` character is one that a call needs.
    pub fn needs(&self, last: char) -> bool {
        self.call.as_ref().is_some_and(|(_, call)| call.needs(last))
    }

    fn read(&mut self, parts: &mut Vec<Part>) {
        while let Some(next) = self.unread.pop_front() {
            match &mut self.call {
                Some((_, call)) => {
                    if let Some(outcome) = call.push(next, &self.expected) {
                        self.settle(outcome, parts);
                    }
                }
                None => self.read_text(next, parts),
            }
        }
    }

    fn read_text(&mut self, next: char, parts: &mut Vec<Part>) {
        let may_be_bare =
            self.expected.form == CallForm::Bare && self.is_at_start && !self.lookout.is_in_marker();
        if may_be_bare && matches!(next, '{' | ';') {
            self.call = Some((self.lookout.take(), Call::new(false)));
            return self.unread.push_front(next);
        }
        let mut written = String::new();
        if self.lookout.push(next, &mut written) {
            self.call = Some((self.lookout.take(), Call::new(true)));
        }
        self.is_at_start &= written.is_empty();
        if !self.is_at_start && !self.may_follow_text {
            written += &self.lookout.take();
        }
        parts.push(Part { written, calls: Vec::new() });
    }

    fn settle(&mut self, outcome: Outcome, parts: &mut Vec<Part>) {
        let Some((opening, Call { text, .. })) = self.call.take() else { return };
        let (calls, taken) = match outcome {
            Outcome::Calls(calls, bytes) => (calls, bytes),
            Outcome::NoCall if text.len() <= self.may_reread => {
                self.may_reread -= text.len();
                (Vec::new(), 0)
            }
            Outcome::NoCall => (Vec::new(), text.len()),
        };
        text[taken..].chars().rev().for_each(|again| self.unread.push_front(again));
        self.is_at_start = !calls.is_empty();
        parts.push(Part { written: opening + &text[..taken], calls });
    }
}
