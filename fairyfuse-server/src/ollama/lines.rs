//! The answer of `/api/chat` and `/api/generate`: one object, or a line for each piece.

use fairyfuse::FinishReason;
use fairyfuse::text::parse_json;
use serde_json::{Value, json};

use crate::answer::{CallNews, Chunk, Entry, Heading, News, Usage, Writer};
use crate::failure::Failure;
use crate::request::Form;

#[derive(Clone, Copy)]
pub(super) enum Endpoint {
    Chat,
    Generate,
}

pub(super) struct Lines {
    model: String,
    endpoint: Endpoint,
    form: Form,
    /// The `done_reason` of a request that has no prompt.
    errand: &'static str,
    /// What has not been sent.
    unsent: News,
}

impl Lines {
    pub fn new(heading: Heading<'_>, endpoint: Endpoint, form: Form, is_leaving: bool) -> Self {
        let errand = if is_leaving { "unload" } else { "load" };
        Self { model: heading.model.into(), endpoint, form, errand, unsent: News::default() }
    }

    fn line(&self, news: &News) -> Value {
        let mut line = json!({"model": self.model, "created_at": jiff::Timestamp::now().to_string()});
        let (content, key) = match self.endpoint {
            Endpoint::Chat => {
                line["message"] = json!({"role": "assistant"});
                (&mut line["message"], "content")
            }
            Endpoint::Generate => (&mut line, "response"),
        };
        content[key] = json!(news.text);
        if !news.reasoning.is_empty() {
            content["thinking"] = json!(news.reasoning);
        }
        if !news.calls.is_empty() {
            content["tool_calls"] = news.calls.iter().map(call).collect();
        }
        if !news.entries.is_empty() {
            line["logprobs"] = news.entries.iter().map(Entry::with_bytes).collect();
        }
        line["done"] = json!(false);
        line
    }
}

impl Writer for Lines {
    /// Arguments are an object here, so a call waits until it is whole.
    fn add(&mut self, _choice: usize, mut news: News) -> Vec<Chunk> {
        news.calls.retain(|call| call.is_whole);
        if !self.form.stream {
            self.unsent.append(news);
            return Vec::new();
        }
        self.unsent.finish = news.finish.take();
        Vec::from_iter((!news.is_empty()).then(|| Chunk::unnamed(self.line(&news))))
    }

    fn end(&mut self, usage: Usage) -> Vec<Chunk> {
        vec![Chunk::unnamed(self.whole(usage))]
    }

    fn fail(&mut self, failure: &Failure) -> Vec<Chunk> {
        vec![Chunk::unnamed(super::error(failure))]
    }

    fn whole(&mut self, usage: Usage) -> Value {
        let mut line = self.line(&self.unsent);
        line["done"] = json!(true);
        let Some(finish) = self.unsent.finish else {
            line["done_reason"] = json!(self.errand);
            return line;
        };
        line["done_reason"] = json!(if finish == FinishReason::Length { "length" } else { "stop" });
        (line["prompt_eval_count"], line["eval_count"]) = (json!(usage.prompt), json!(usage.completion));
        let total = usage.loading + usage.reading + usage.writing_all();
        for (phase, time) in [
            ("total", total),
            ("load", usage.loading),
            ("prompt_eval", usage.reading),
            ("eval", usage.writing_all()),
        ] {
            // Clients divide by these.
            line[format!("{phase}_duration")] = json!((time.as_nanos() as u64).max(1));
        }
        line
    }

    fn is_in_lines(&self) -> bool {
        true
    }
}

fn call(CallNews { index, call, .. }: &CallNews) -> Value {
    let arguments = parse_json(&call.arguments).unwrap_or(json!({}));
    json!({"id": call.id, "function": {"index": index, "name": call.name, "arguments": arguments}})
}
