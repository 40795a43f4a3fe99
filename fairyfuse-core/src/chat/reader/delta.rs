//! One step of a reply.

use crate::chat::{Message, ToolCall};
use crate::generate::{FinishReason, Token};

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
