//! Calls inside a model's reasoning.
//!
//! If the reasoning is closed later, they were only rehearsed. But models often forget to close it, and end the reply
//! with a real call. So the latest calls are held back until it is clear which they are.

use super::sorter::Part;
use crate::chat::ToolCall;
use crate::chat::callable::ExpectedCalls;

#[derive(Clone, Debug, Default)]
pub(super) struct Rehearsal {
    /// The last calls that have no text between them.
    calls: Vec<ToolCall>,
    written: String,
    /// The text after them.
    after: String,
}

impl Rehearsal {
    /// Takes a part of the reasoning, and returns the text that is surely no more than that.
    pub fn take(&mut self, Part { written, calls }: Part, expected: &ExpectedCalls) -> String {
        // A grammar shapes no other form of call inside the reasoning.
        let could_be_made = !calls.is_empty()
            && calls.iter().all(|call| expected.find(&call.name).is_some())
            && (expected.form.is_tagged() || !expected.are_guided);
        if could_be_made {
            let is_later = !self.after.trim().is_empty() || !expected.may_be_several;
            let earlier = if is_later { self.give_up() } else { String::new() };
            self.written += &(std::mem::take(&mut self.after) + &written);
            self.calls.extend(calls);
            earlier
        } else if self.calls.is_empty() {
            written
        } else {
            self.after += &written;
            String::new()
        }
    }

    /// All that it holds, as reasoning.
    pub fn give_up(&mut self) -> String {
        let Self { written, after, .. } = std::mem::take(self);
        written + &after
    }

    /// The reasoning and the calls that are left when the reply ends. A model that `was_cut_off` in the text after its
    /// calls was still thinking.
    pub fn finish(mut self, was_cut_off: bool) -> (String, Vec<ToolCall>) {
        if was_cut_off && !self.after.trim().is_empty() {
            return (self.give_up(), Vec::new());
        }
        (self.after.trim_end().into(), self.calls)
    }
}
