//! Writes an answer, whole or as a stream, by OpenAI's schema.

mod choices;
mod items;
mod transcript;

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use axum::Json;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use fairyfuse::Model;
use fairyfuse::batch::Event;
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::sync::mpsc::Receiver;

use self::choices::Choices;
use self::items::Items;
pub(super) use self::transcript::Transcript;
use self::transcript::{News, Usage};
use super::failure::Failure;
use super::request::{Endpoint, Request};

/// An event of a stream.
struct Chunk {
    name: Option<String>,
    data: String,
}

impl Chunk {
    fn unnamed(data: impl ToString) -> Self {
        Self { name: None, data: data.to_string() }
    }
}

/// The shape of one endpoint's answers. Each method but the last returns what a stream is to send.
trait Writer: Send {
    fn add(&mut self, choice: usize, news: News) -> Vec<Chunk>;
    fn end(&mut self, usage: Usage) -> Vec<Chunk>;
    fn fail(&mut self, failure: &Failure) -> Vec<Chunk>;
    /// Takes the place of `end` for an answer that is not streamed.
    fn whole(&mut self, usage: Usage) -> Value;
}

/// The request's end of its sequences. Dropping it stops them.
pub(super) struct Answer {
    model: Arc<Model>,
    is_streamed: bool,
    writer: Box<dyn Writer>,
    transcripts: Vec<Transcript>,
    unfinished: usize,
    events: Receiver<(usize, Event)>,
}

impl Answer {
    pub fn new(
        model: Arc<Model>,
        name: &str,
        request: Request,
        transcripts: Vec<Transcript>,
        events: Receiver<(usize, Event)>,
    ) -> Self {
        let writer: Box<dyn Writer> = match request.form.endpoint {
            Endpoint::Responses => Box::new(Items::new(name, request.repeated)),
            Endpoint::Completions | Endpoint::Chat => {
                Box::new(Choices::new(name, request.form, transcripts.len()))
            }
        };
        Self {
            model,
            is_streamed: request.form.stream,
            writer,
            unfinished: transcripts.len(),
            transcripts,
            events,
        }
    }

    pub async fn send(mut self) -> Result<Response, Failure> {
        if self.is_streamed {
            return Ok(self.streamed());
        }
        while self.unfinished > 0 {
            self.next().await?;
        }
        Ok(Json(self.writer.whole(self.usage())).into_response())
    }

    /// Waits for the news of any choice, and gives it to the writer.
    async fn next(&mut self) -> Result<Vec<Chunk>, Failure> {
        let (index, event) = self.events.recv().await.ok_or(Failure::internal("the model has stopped"))?;
        let news = self.transcripts[index].read(self.model.tokenizer(), event)?;
        self.unfinished -= usize::from(news.finish.is_some());
        Ok(self.writer.add(index, news))
    }

    fn streamed(self) -> Response {
        let chunks = stream::unfold(Some(self), async |answer| {
            let mut answer = answer?;
            Some(match answer.next().await {
                Ok(chunks) if answer.unfinished > 0 => (chunks, Some(answer)),
                Ok(mut chunks) => {
                    chunks.extend(answer.writer.end(answer.usage()));
                    (chunks, None)
                }
                Err(failure) => (answer.writer.fail(&failure), None),
            })
        });
        let events = chunks.flat_map(stream::iter).map(|Chunk { name, data }| {
            Ok::<_, Infallible>(name.into_iter().fold(sse::Event::default(), sse::Event::event).data(data))
        });
        // The header keeps nginx from holding tokens back.
        ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())).into_response()
    }

    fn usage(&self) -> Usage {
        let total = |count: fn(Usage) -> usize| self.transcripts.iter().map(|it| count(it.usage)).sum();
        Usage {
            prompt: total(|usage| usage.prompt),
            cached: total(|usage| usage.cached),
            completion: total(|usage| usage.completion),
            reasoning: total(|usage| usage.reasoning),
        }
    }
}

fn new_id(prefix: &str) -> String {
    format!("{prefix}{:016x}", RandomState::new().hash_one(()))
}
