//! Writes an answer, whole or as a stream, by OpenAI's schema.

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use axum::Json;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Map, Value, json};
use tokio::sync::mpsc::Receiver;

use super::failure::Failure;
use super::request::{Endpoint, Form};
use super::transcript::{Delta, Entry, Transcript, Usage};
use crate::batch::Event;
use crate::model::Model;

/// The request's end of its sequences. Dropping it stops them.
pub(super) struct Answer {
    model: Arc<Model>,
    form: Form,
    /// The fields that every object of the answer has.
    heading: Value,
    transcripts: Vec<Transcript>,
    unfinished: usize,
    events: Receiver<(usize, Event)>,
}

impl Answer {
    pub fn new(
        model: Arc<Model>,
        name: &str,
        form: Form,
        transcripts: Vec<Transcript>,
        events: Receiver<(usize, Event)>,
    ) -> Self {
        let (prefix, object) = match form.endpoint {
            Endpoint::Completions => ("cmpl", "text_completion"),
            Endpoint::Chat if form.stream => ("chatcmpl", "chat.completion.chunk"),
            Endpoint::Chat => ("chatcmpl", "chat.completion"),
        };
        let id = format!("{prefix}-{:016x}", RandomState::new().hash_one(()));
        let created = jiff::Timestamp::now().as_second();
        let heading = json!({"id": id, "object": object, "created": created, "model": name});
        Self { model, form, heading, unfinished: transcripts.len(), transcripts, events }
    }

    pub async fn send(self) -> Result<Response, Failure> {
        if self.form.stream { Ok(self.streamed()) } else { Ok(Json(self.whole().await?).into_response()) }
    }

    /// The next choice that has news, whether they are its first, and the news.
    async fn next(&mut self) -> Result<(usize, bool, Delta), Failure> {
        let (index, event) = self.events.recv().await.ok_or(Failure::internal("the model has stopped"))?;
        let first = matches!(event, Event::Started { .. });
        let delta = self.transcripts[index].read(self.model.tokenizer(), event)?;
        self.unfinished -= usize::from(delta.finish.is_some());
        Ok((index, first, delta))
    }

    async fn whole(mut self) -> Result<Value, Failure> {
        let mut choices: Vec<_> = self.transcripts.iter().map(|_| Delta::default()).collect();
        while self.unfinished > 0 {
            let (index, _, delta) = self.next().await?;
            choices[index].append(delta);
        }
        let choices = choices.iter().enumerate().map(|(index, whole)| self.choice(index, true, whole));
        Ok(self.object(choices.collect(), Some(self.usage())))
    }

    fn streamed(self) -> Response {
        let chunks = stream::unfold(Some(self), async |answer| {
            let mut answer = answer?;
            match answer.next_chunks().await {
                Ok(chunks) => Some((chunks, (answer.unfinished > 0).then_some(answer))),
                Err(failure) => Some((vec![failure.body().to_string()], None)),
            }
        });
        let events =
            chunks.flat_map(stream::iter).map(|data| Ok::<_, Infallible>(sse::Event::default().data(data)));
        // The header keeps nginx from holding tokens back.
        ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())).into_response()
    }

    async fn next_chunks(&mut self) -> Result<Vec<String>, Failure> {
        let (index, first, delta) = self.next().await?;
        let mut chunks = Vec::new();
        let has_role = first && self.form.endpoint == Endpoint::Chat;
        if has_role || !delta.text.is_empty() || !delta.entries.is_empty() || delta.finish.is_some() {
            let usage = self.form.stream_usage.then_some(Value::Null);
            chunks.push(self.object(vec![self.choice(index, first, &delta)], usage).to_string());
        }
        if self.unfinished == 0 {
            let usage = self.form.stream_usage.then(|| self.object(Vec::new(), Some(self.usage())));
            chunks.extend(usage.iter().map(Value::to_string).chain(["[DONE]".into()]));
        }
        Ok(chunks)
    }

    fn object(&self, choices: Vec<Value>, usage: Option<Value>) -> Value {
        let mut object = self.heading.clone();
        object["choices"] = choices.into();
        if let Some(usage) = usage {
            object["usage"] = usage;
        }
        object
    }

    fn choice(&self, index: usize, first: bool, Delta { text, entries, finish }: &Delta) -> Value {
        let (key, content) = match self.form.endpoint {
            Endpoint::Completions => ("text", json!(text)),
            Endpoint::Chat if !first => ("delta", json!({"content": text})),
            Endpoint::Chat => {
                let key = if self.form.stream { "delta" } else { "message" };
                (key, json!({"role": "assistant", "content": text, "refusal": null}))
            }
        };
        let mut choice =
            json!({"index": index, key: content, "finish_reason": finish.map(|it| it.to_string())});
        choice["logprobs"] = match self.form.endpoint {
            _ if self.form.logprobs.is_none() => Value::Null,
            Endpoint::Completions => completion_logprobs(entries),
            Endpoint::Chat => chat_logprobs(entries),
        };
        choice
    }

    fn usage(&self) -> Value {
        let total =
            |count: fn(Usage) -> usize| self.transcripts.iter().map(|it| count(it.usage)).sum::<usize>();
        json!({
            "prompt_tokens": total(|usage| usage.prompt),
            "completion_tokens": total(|usage| usage.completion),
            "total_tokens": total(|usage| usage.prompt + usage.completion),
            "prompt_tokens_details": {"cached_tokens": total(|usage| usage.cached)},
        })
    }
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

fn chat_logprobs(entries: &[Entry]) -> Value {
    let token =
        |bytes: &[u8], logprob| json!({"token": token_text(bytes), "logprob": logprob, "bytes": bytes});
    let content = entries.iter().map(|entry| {
        let mut object = token(&entry.bytes, entry.logprob);
        object["top_logprobs"] =
            entry.alternatives.iter().map(|(bytes, logprob)| token(bytes, Some(*logprob))).collect();
        object
    });
    json!({"content": content.collect::<Value>(), "refusal": null})
}

/// A token that is part of a character is spelt as OpenAI spells it, such as `bytes:\xe2\x80`.
fn token_text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| format!("bytes:{}", bytes.escape_ascii()), Into::into)
}
