//! The answer of `/v1/completions` and `/v1/chat/completions`: a list of choices.

use serde_json::{Map, Value, json};

use super::request::{Call, Endpoint, Extras, Toolbox};
use crate::answer::{Chunk, Entry, Heading, News, Usage, Writer, new_id, token_text};
use crate::failure::Failure;
use crate::request::Form;

pub(super) struct Choices {
    endpoint: Endpoint,
    form: Form,
    toolbox: Toolbox,
    extras: Extras,
    /// The fields that every object of the answer has.
    heading: Value,
    /// All the news of each choice, unless they are streamed.
    wholes: Vec<News>,
}

impl Choices {
    pub fn new(
        Heading { model, choices, .. }: Heading<'_>,
        endpoint: Endpoint,
        form: Form,
        toolbox: Toolbox,
        extras: Extras,
    ) -> Self {
        let (prefix, object) = match endpoint {
            Endpoint::Completions => ("cmpl-", "text_completion"),
            _ if form.stream => ("chatcmpl-", "chat.completion.chunk"),
            _ => ("chatcmpl-", "chat.completion"),
        };
        let created = jiff::Timestamp::now().as_second();
        let heading = json!({"id": new_id(prefix), "object": object, "created": created, "model": model});
        Self {
            endpoint,
            form,
            toolbox,
            extras,
            heading,
            wholes: (0..choices).map(|_| News::default()).collect(),
        }
    }

    fn object(&self, choices: Vec<Value>, usage: Option<Value>) -> Value {
        let mut object = self.heading.clone();
        object["choices"] = choices.into();
        if let Some(usage) = usage {
            object["usage"] = usage;
        }
        object
    }

    fn closing(&self, choices: Vec<Value>, usage: Usage) -> Value {
        let mut object = self.object(choices, Some(usage_json(usage)));
        object["timings"] = usage.timings();
        object
    }

    fn choice(&self, index: usize, news: &News) -> Value {
        let (key, content) = match self.endpoint {
            Endpoint::Completions => ("text", json!(news.text)),
            _ => (if self.form.stream { "delta" } else { "message" }, self.message(news)),
        };
        let logprobs = self.form.logprobs.map(|_| match self.endpoint {
            Endpoint::Completions => completion_logprobs(&news.entries),
            _ => json!({"content": Value::from_iter(news.entries.iter().map(Entry::with_bytes)), "refusal": null}),
        });
        json!({"index": index, key: content, "logprobs": logprobs, "finish_reason": news.finish_reason()})
    }

    fn message(&self, news: &News) -> Value {
        let is_silent = !self.form.stream && news.text.is_empty() && !news.calls.is_empty();
        let content = (!is_silent).then_some(&news.text);
        let mut message = match news.is_first {
            true => json!({"role": "assistant", "content": content, "refusal": null}),
            false => json!({"content": content}),
        };
        if !news.reasoning.is_empty() {
            message["reasoning_content"] = json!(news.reasoning);
        }
        let entry = |it| Some(call(&self.toolbox.for_client(it)?, self.form.stream.then_some(it.index)));
        let calls: Vec<_> = news.calls.iter().filter_map(entry).collect();
        if !calls.is_empty() {
            message["tool_calls"] = calls.into();
        }
        message
    }
}

impl Writer for Choices {
    fn add(&mut self, index: usize, news: News) -> Vec<Chunk> {
        if !self.form.stream {
            self.wholes[index].append(news);
            return Vec::new();
        }
        let has_role = news.is_first && self.endpoint == Endpoint::Chat;
        if news.is_empty() && !has_role && news.progress.is_none() {
            return Vec::new();
        }
        let usage = self.extras.usage.then_some(Value::Null);
        let mut chunk = self.object(vec![self.choice(index, &news)], usage);
        if let Some(progress) = news.prompt_progress() {
            chunk["prompt_progress"] = progress;
        } else if self.extras.timings || news.finish.is_some() {
            chunk["timings"] = news.usage.timings();
        }
        vec![Chunk::unnamed(chunk)]
    }

    fn end(&mut self, usage: Usage) -> Vec<Chunk> {
        let usage = self.extras.usage.then(|| self.closing(Vec::new(), usage));
        usage.map(Chunk::unnamed).into_iter().chain([Chunk::unnamed("[DONE]")]).collect()
    }

    fn fail(&mut self, failure: &Failure) -> Vec<Chunk> {
        vec![Chunk::unnamed(super::error(failure))]
    }

    fn whole(&mut self, usage: Usage) -> Value {
        let choices = self.wholes.iter().enumerate().map(|(index, whole)| self.choice(index, whole));
        self.closing(choices.collect(), usage)
    }
}

/// In a stream, each call has an index, and its later pieces have only that and more of its arguments.
fn call(Call { id, name, namespace, is_custom, text, sent }: &Call, index: Option<usize>) -> Value {
    let (kind, key) = if *is_custom { ("custom", "input") } else { ("function", "arguments") };
    if *sent > 0 {
        return json!({"index": index, kind: {key: text[*sent..]}});
    }
    let mut call = json!({"id": id, "type": kind, kind: {"name": name, key: text}});
    if let Some(namespace) = namespace {
        call[kind]["namespace"] = json!(namespace);
    }
    if let Some(index) = index {
        call["index"] = json!(index);
    }
    call
}

fn usage_json(usage: Usage) -> Value {
    json!({
        "prompt_tokens": usage.prompt,
        "completion_tokens": usage.completion,
        "total_tokens": usage.prompt + usage.completion,
        "prompt_tokens_details": {"cached_tokens": usage.cached},
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning},
    })
}

fn completion_logprobs(entries: &[Entry]) -> Value {
    let likeliest = |entry: &Entry| {
        let own = (entry.bytes.clone(), entry.logprob?);
        let mut map = Map::new();
        for (bytes, logprob) in entry.alternatives.iter().chain([&own]) {
            // Of two tokens with one text, the likelier stays.
            map.entry(token_text(bytes)).or_insert(json!(logprob));
        }
        Some(Value::Object(map))
    };
    let column = |cell: &dyn Fn(&Entry) -> Value| entries.iter().map(cell).collect::<Value>();
    json!({
        "tokens": column(&|entry| token_text(&entry.bytes).into()),
        "token_logprobs": column(&|entry| entry.logprob.into()),
        "top_logprobs": column(&|entry| likeliest(entry).into()),
        "text_offset": column(&|entry| entry.offset.into()),
    })
}
