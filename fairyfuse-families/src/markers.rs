//! The tokens that mark reasoning and tool calls. Some tokenizers call them special, though they are part of a reply.

pub const THINK: [&str; 2] = ["<think>", "</think>"];
pub const CALL_OPEN: &str = "<tool_call>";
pub const CALL_CLOSE: &str = "</tool_call>";
pub const PYTHON_TAG: &str = "<|python_tag|>";
pub const LIST_OF_CALLS: [&str; 2] = ["<|tool_call|>", "<|/tool_call|>"];
pub const PYTHON_CALLS: [&str; 2] = ["<|tool_call_start|>", "<|tool_call_end|>"];

pub const MISTRAL_THINK: [&str; 2] = ["[THINK]", "[/THINK]"];
pub const MISTRAL_CALLS: &str = "[TOOL_CALLS]";
pub const MISTRAL_ID: &str = "[CALL_ID]";
pub const MISTRAL_ARGUMENTS: &str = "[ARGS]";

pub const GEMMA_CHANNEL: [&str; 2] = ["<|channel>", "<channel|>"];
pub const GEMMA_CALL: [&str; 2] = ["<|tool_call>", "<tool_call|>"];
pub const GEMMA_QUOTE: &str = "<|\"|>";

pub const HARMONY_START: &str = "<|start|>";
pub const HARMONY_CHANNEL: &str = "<|channel|>";
pub const HARMONY_CONSTRAIN: &str = "<|constrain|>";
pub const HARMONY_MESSAGE: &str = "<|message|>";
pub const HARMONY_END: &str = "<|end|>";

/// Those that mark a part of one message, and so can start no other turn.
pub fn within_a_turn() -> impl Iterator<Item = &'static str> {
    let pairs = [THINK, LIST_OF_CALLS, PYTHON_CALLS, MISTRAL_THINK, GEMMA_CHANNEL, GEMMA_CALL];
    let others =
        [CALL_OPEN, CALL_CLOSE, PYTHON_TAG, MISTRAL_CALLS, MISTRAL_ID, MISTRAL_ARGUMENTS, GEMMA_QUOTE];
    pairs.into_iter().flatten().chain(others)
}

pub fn is_marker(token: &str) -> bool {
    let harmony = [HARMONY_START, HARMONY_CHANNEL, HARMONY_CONSTRAIN, HARMONY_MESSAGE, HARMONY_END];
    within_a_turn().chain(harmony).any(|marker| marker == token)
}
