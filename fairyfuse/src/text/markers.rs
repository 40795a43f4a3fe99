//! The tokens that mark reasoning and tool calls. Some tokenizers call them special, though they are part of a reply.

pub(crate) const THINK: [&str; 2] = ["<think>", "</think>"];
pub(crate) const MISTRAL_THINK: [&str; 2] = ["[THINK]", "[/THINK]"];
pub(crate) const CALL_OPEN: &str = "<tool_call>";
pub(crate) const CALL_CLOSE: &str = "</tool_call>";
pub(crate) const PYTHON_TAG: &str = "<|python_tag|>";
pub(crate) const MISTRAL_CALLS: &str = "[TOOL_CALLS]";
pub(crate) const MISTRAL_ID: &str = "[CALL_ID]";
pub(crate) const MISTRAL_ARGUMENTS: &str = "[ARGS]";

pub(crate) const ALL: [&str; 10] = [
    THINK[0],
    THINK[1],
    MISTRAL_THINK[0],
    MISTRAL_THINK[1],
    CALL_OPEN,
    CALL_CLOSE,
    PYTHON_TAG,
    MISTRAL_CALLS,
    MISTRAL_ID,
    MISTRAL_ARGUMENTS,
];
