//! The answer of `/v1/responses`: a list of items, and the events that build it.

use fairyfuse::FinishReason;
use serde_json::{Map, Value, json};

use super::request::{Call, Toolbox};
use crate::answer::{Chunk, News, Usage, Writer, new_id};
use crate::failure::Failure;

/// An item that has one part, whose text comes a little at a time.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Reasoning,
    Message,
}

struct OpenItem {
    kind: Kind,
    id: String,
    text: String,
}

pub(super) struct Items {
    /// Without its output, until that is complete.
    response: Value,
    toolbox: Toolbox,
    done: Vec<Value>,
    open: Option<OpenItem>,
    /// The id of the item of a call that is being written, and that call so far.
    open_call: Option<(String, Call)>,
    is_cut_short: bool,
    is_streamed: bool,
    unsent: Vec<Chunk>,
    sequence_number: usize,
}

impl Kind {
    fn part_type(self) -> &'static str {
        match self {
            Self::Reasoning => "reasoning_text",
            Self::Message => "output_text",
        }
    }

    fn part(self, text: &str) -> Value {
        match self {
            Self::Reasoning => json!({"type": self.part_type(), "text": text}),
            Self::Message => {
                json!({"type": self.part_type(), "text": text, "annotations": [], "logprobs": []})
            }
        }
    }

    fn item(self, id: &str, status: &str, parts: &[Value]) -> Value {
        match self {
            Self::Reasoning => {
                json!({"id": id, "type": "reasoning", "status": status, "summary": [], "content": parts})
            }
            Self::Message => {
                json!({"id": id, "type": "message", "status": status, "role": "assistant", "content": parts})
            }
        }
    }
}

impl Items {
    pub fn new(model: &str, repeated: Map<String, Value>, toolbox: Toolbox, is_streamed: bool) -> Self {
        let mut response = json!({
            "id": new_id("resp_"),
            "object": "response",
            "created_at": jiff::Timestamp::now().as_second(),
            "model": model,
            "status": "in_progress",
            "output": [],
            "error": null,
            "incomplete_details": null,
            "usage": null,
            "store": false,
            "instructions": null,
            "metadata": {},
            "parallel_tool_calls": true,
            "temperature": null,
            "text": {"format": {"type": "text"}},
            "tool_choice": "auto",
            "tools": [],
            "top_p": null,
        });
        repeated.into_iter().for_each(|(key, value)| response[key] = value);
        let mut items = Self {
            response,
            toolbox,
            done: Vec::new(),
            open: None,
            open_call: None,
            is_cut_short: false,
            is_streamed,
            unsent: Vec::new(),
            sequence_number: 0,
        };
        items.emit_response("created");
        items
    }

    fn emit(&mut self, name: &str, mut event: Value) {
        if !self.is_streamed {
            return;
        }
        let name = format!("response.{name}");
        event["type"] = json!(name);
        event["sequence_number"] = json!(self.sequence_number);
        self.sequence_number += 1;
        self.unsent.push(Chunk { name: Some(name), data: event.to_string() });
    }

    fn emit_response(&mut self, name: &str) {
        if self.is_streamed {
            self.emit(name, json!({"response": self.response}));
        }
    }

    /// An event of the item that is being written.
    fn emit_item(&mut self, name: &str, mut event: Value) {
        event["output_index"] = json!(self.done.len());
        self.emit(name, event);
    }

    /// An event of that item's one part.
    fn emit_part(&mut self, name: &str, item: &OpenItem, key: &str, value: Value) {
        let mut event = json!({"item_id": item.id, "content_index": 0, key: value});
        if name.starts_with(Kind::Message.part_type()) {
            event["logprobs"] = json!([]);
        }
        self.emit_item(name, event);
    }

    fn open(&mut self, kind: Kind) -> OpenItem {
        if let Some(item) = self.open.take_if(|item| item.kind == kind) {
            return item;
        }
        self.close("completed");
        let item = OpenItem {
            kind,
            id: new_id(if kind == Kind::Message { "msg_" } else { "rs_" }),
            text: String::new(),
        };
        self.emit_item("output_item.added", json!({"item": kind.item(&item.id, "in_progress", &[])}));
        self.emit_part("content_part.added", &item, "part", kind.part(""));
        item
    }

    fn write(&mut self, kind: Kind, text: &str) {
        if !text.is_empty() {
            let mut item = self.open(kind);
            item.text += text;
            self.emit_part(&format!("{}.delta", kind.part_type()), &item, "delta", json!(text));
            self.open = Some(item);
        }
    }

    fn close(&mut self, status: &str) {
        self.close_call("incomplete");
        let Some(item) = self.open.take() else { return };
        let part = item.kind.part(&item.text);
        self.emit_part(&format!("{}.done", item.kind.part_type()), &item, "text", json!(item.text));
        self.emit_part("content_part.done", &item, "part", part.clone());
        self.keep(item.kind.item(&item.id, status, &[part]));
    }

    fn keep(&mut self, item: Value) {
        self.emit_item("output_item.done", json!({"item": item}));
        self.done.push(item);
    }

    fn grow_call(&mut self, call: Call) {
        let begun = self.open_call.take_if(|(_, begun)| begun.id == call.id);
        let (id, sent) = begun.map_or_else(|| (self.begin_call(&call), 0), |(id, _)| (id, call.sent));
        let (kind, key) = kind_of(&call);
        self.emit_item(&format!("{kind}_{key}.delta"), json!({"item_id": id, "delta": call.text[sent..]}));
        self.open_call = Some((id, call));
    }

    /// Returns the id of its item.
    fn begin_call(&mut self, call: &Call) -> String {
        self.close("completed");
        let id = new_id(if call.is_custom { "ctc_" } else { "fc_" });
        self.emit_item("output_item.added", json!({"item": call_item(&id, call, "in_progress", "")}));
        id
    }

    fn close_call(&mut self, status: &str) {
        let Some((id, call)) = self.open_call.take() else { return };
        let (kind, key) = kind_of(&call);
        self.emit_item(
            &format!("{kind}_{key}.done"),
            json!({"item_id": id, "name": call.name, key: call.text}),
        );
        self.keep(call_item(&id, &call, status, &call.text));
    }
}

/// The type of a call's item, and the key of its text.
fn kind_of(call: &Call) -> (&'static str, &'static str) {
    if call.is_custom { ("custom_tool_call", "input") } else { ("function_call", "arguments") }
}

fn call_item(id: &str, call: &Call, status: &str, text: &str) -> Value {
    let (kind, key) = kind_of(call);
    let mut item =
        json!({"id": id, "type": kind, "status": status, "call_id": call.id, "name": call.name, key: text});
    if let Some(namespace) = &call.namespace {
        item["namespace"] = json!(namespace);
    }
    item
}

impl Writer for Items {
    fn add(&mut self, _choice: usize, news: News) -> Vec<Chunk> {
        self.write(Kind::Reasoning, &news.reasoning);
        self.write(Kind::Message, &news.text);
        for news in &news.calls {
            self.toolbox.for_client(news).into_iter().for_each(|call| self.grow_call(call));
            if news.is_whole {
                self.close_call("completed");
            }
        }
        self.is_cut_short = news.finish == Some(FinishReason::Length);
        std::mem::take(&mut self.unsent)
    }

    /// Codex drops a stream that has had no event for five minutes, and a comment is none.
    fn remind(&mut self) -> Vec<Chunk> {
        self.emit_response("in_progress");
        std::mem::take(&mut self.unsent)
    }

    fn end(&mut self, usage: Usage) -> Vec<Chunk> {
        let status = if self.is_cut_short { "incomplete" } else { "completed" };
        if self.done.is_empty() && self.open.is_none() && self.open_call.is_none() {
            self.open = Some(self.open(Kind::Message));
        }
        self.close(status);
        self.response["status"] = json!(status);
        self.response["output"] = std::mem::take(&mut self.done).into();
        self.response["incomplete_details"] =
            self.is_cut_short.then(|| json!({"reason": "max_output_tokens"})).into();
        self.response["usage"] = json!({
            "input_tokens": usage.prompt,
            "input_tokens_details": {"cached_tokens": usage.cached, "cache_write_tokens": 0},
            "output_tokens": usage.completion,
            "output_tokens_details": {"reasoning_tokens": usage.reasoning},
            "total_tokens": usage.prompt + usage.completion,
        });
        self.emit_response(status);
        std::mem::take(&mut self.unsent)
    }

    fn fail(&mut self, failure: &Failure) -> Vec<Chunk> {
        self.response["status"] = json!("failed");
        self.response["error"] =
            json!({"code": "server_error", "message": super::error(failure)["error"]["message"]});
        self.emit_response("failed");
        std::mem::take(&mut self.unsent)
    }

    fn whole(&mut self, usage: Usage) -> Value {
        self.end(usage);
        self.response.take()
    }
}
