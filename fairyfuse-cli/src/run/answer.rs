//! A whole reply, as JSON has it.

use fairyfuse::chat::{Delta, ToolCall};
use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Answer {
    content: String,
    reasoning: String,
    tool_calls: Vec<ToolCall>,
    finish_reason: String,
    tokens: Vec<u32>,
    logprobs: Vec<f32>,
}

impl Answer {
    pub fn add(&mut self, delta: &Delta) {
        self.content += &delta.text;
        self.reasoning += &delta.reasoning;
        self.tool_calls.extend_from_slice(&delta.tool_calls);
        self.finish_reason.extend(delta.finish.map(|reason| reason.to_string()));
        self.tokens.extend(delta.token.map(|token| token.id));
        self.logprobs.extend(delta.token.map(|token| token.logprob));
    }
}
