//! The answer of `/v1/messages`: a list of content blocks, and the events that build it.

use fairyfuse::FinishReason;
use fairyfuse::chat::ToolCall;
use fairyfuse::text::parse_json;
use serde_json::{Value, json};

use crate::answer::{CallNews, Chunk, Heading, News, Usage, Writer, new_id};
use crate::failure::Failure;

pub(super) struct Blocks {
    /// As it is at its start.
    message: Value,
    content: Vec<Value>,
    /// The kind of the last block, `thinking` or `text`, and its text, while more of that may come.
    open: Option<(&'static str, String)>,
    /// The id of the call that the last block is, likewise.
    open_call: Option<String>,
    /// The request's own.
    max_tokens: usize,
    stops: Vec<String>,
    /// The last news, which say how the reply ended.
    last: News,
    is_streamed: bool,
    unsent: Vec<Chunk>,
}

impl Blocks {
    pub fn new(heading: Heading<'_>, is_streamed: bool, max_tokens: usize, stops: Vec<String>) -> Self {
        let message = json!({
            "id": new_id("msg_"),
            "type": "message",
            "role": "assistant",
            "model": heading.model,
            "content": [],
            "stop_reason": null,
            "stop_sequence": null,
            "usage": usage_json(Usage { prompt: heading.prompt_tokens, ..Usage::default() }),
        });
        let (content, last, unsent) = Default::default();
        let mut blocks = Self {
            message,
            content,
            open: None,
            open_call: None,
            max_tokens,
            stops,
            last,
            is_streamed,
            unsent,
        };
        blocks.emit("message_start", json!({"message": blocks.message}));
        blocks
    }

    fn emit(&mut self, name: &str, mut event: Value) {
        if self.is_streamed {
            event["type"] = json!(name);
            self.unsent.push(Chunk { name: Some(name.into()), data: event.to_string() });
        }
    }

    fn start(&mut self, block: Value) {
        self.close();
        self.emit("content_block_start", json!({"index": self.content.len(), "content_block": block}));
    }

    fn grow(&mut self, delta: Value) {
        self.emit("content_block_delta", json!({"index": self.content.len(), "delta": delta}));
    }

    fn stop(&mut self, block: Value) {
        self.emit("content_block_stop", json!({"index": self.content.len()}));
        self.content.push(block);
    }

    fn write(&mut self, kind: &'static str, text: &str) {
        if text.is_empty() {
            return;
        }
        if self.open.as_ref().is_none_or(|(open, _)| *open != kind) {
            self.start(text_block(kind, ""));
        }
        self.open.get_or_insert((kind, String::new())).1 += text;
        self.grow(json!({"type": format!("{kind}_delta"), kind: text}));
    }

    fn close(&mut self) {
        // Only a stream has a call that was never finished, and its place there stays taken.
        if self.open_call.take().is_some() {
            self.stop(Value::Null);
        }
        if let Some((kind, text)) = self.open.take() {
            self.stop(text_block(kind, &text));
        }
    }

    fn call(
        &mut self,
        CallNews { call: ToolCall { id, name, arguments, .. }, sent, is_whole, .. }: &CallNews,
    ) {
        let block = |input: Value| json!({"type": "tool_use", "id": id, "name": name, "input": input});
        let goes_on = self.open_call.take_if(|open| open == id).is_some();
        if !goes_on {
            self.start(block(json!({})));
        }
        self.grow(
            json!({"type": "input_json_delta", "partial_json": arguments[if goes_on { *sent } else { 0 }..]}),
        );
        if *is_whole {
            self.stop(block(parse_json(arguments).ok().filter(Value::is_object).unwrap_or(json!({}))));
        } else {
            self.open_call = Some(id.clone());
        }
    }

    /// The fields `stop_reason` and `stop_sequence`. A stop string that the checkpoint asks for just ends the turn.
    fn ending(&self, usage: Usage) -> (&'static str, Option<&String>) {
        let stop = self.last.stop_string.as_ref().filter(|stop| self.stops.contains(stop));
        match (self.last.finish, stop) {
            (Some(FinishReason::Length), None) if usage.completion < self.max_tokens => {
                ("model_context_window_exceeded", None)
            }
            (Some(FinishReason::Length), _) => ("max_tokens", None),
            _ if self.content.iter().any(|block| block["type"] == "tool_use") => ("tool_use", None),
            (_, Some(_)) => ("stop_sequence", stop),
            (_, None) => ("end_turn", None),
        }
    }
}

impl Writer for Blocks {
    fn add(&mut self, _choice: usize, news: News) -> Vec<Chunk> {
        self.write("thinking", &news.reasoning);
        self.write("text", &news.text);
        news.calls.iter().for_each(|call| self.call(call));
        self.last = news;
        std::mem::take(&mut self.unsent)
    }

    fn remind(&mut self) -> Vec<Chunk> {
        self.emit("ping", json!({}));
        std::mem::take(&mut self.unsent)
    }

    fn end(&mut self, usage: Usage) -> Vec<Chunk> {
        self.close();
        let (reason, stop) = self.ending(usage);
        let delta = json!({"stop_reason": reason, "stop_sequence": stop});
        self.emit("message_delta", json!({"delta": delta, "usage": usage_json(usage)}));
        self.emit("message_stop", json!({}));
        std::mem::take(&mut self.unsent)
    }

    fn fail(&mut self, failure: &Failure) -> Vec<Chunk> {
        self.emit("error", super::error(failure));
        std::mem::take(&mut self.unsent)
    }

    fn whole(&mut self, usage: Usage) -> Value {
        self.close();
        let (mut message, (reason, stop)) = (self.message.clone(), self.ending(usage));
        (message["stop_reason"], message["stop_sequence"]) = (json!(reason), json!(stop));
        (message["content"], message["usage"]) = (json!(self.content), usage_json(usage));
        message
    }
}

/// Clients require a signature of thinking, and only send it back.
fn text_block(kind: &str, text: &str) -> Value {
    let mut block = json!({"type": kind, kind: text});
    if kind == "thinking" {
        block["signature"] = json!("");
    }
    block
}

/// Here the tokens that were reused are no part of the input's.
fn usage_json(usage: Usage) -> Value {
    json!({
        "input_tokens": usage.prompt - usage.cached,
        "cache_read_input_tokens": usage.cached,
        "cache_creation_input_tokens": 0,
        "output_tokens": usage.completion,
    })
}
