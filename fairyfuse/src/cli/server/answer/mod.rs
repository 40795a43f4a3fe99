//! Writes an answer, whole or as a stream, by OpenAI's schema.

mod choices;
mod items;
mod transcript;

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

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
use super::record::Record;
use super::request::{Endpoint, Request, Toolbox};

/// How long a stream may have nothing to send, as during a prompt or a call, before its client is reminded of it.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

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
    /// Says that the answer is under way: at its start, and after each silence.
    fn remind(&mut self) -> Vec<Chunk>;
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
    toolbox: Toolbox,
    record: Arc<Record>,
}

impl Answer {
    pub fn new(
        model: Arc<Model>,
        name: &str,
        request: Request,
        transcripts: Vec<Transcript>,
        events: Receiver<(usize, Event)>,
        record: Arc<Record>,
    ) -> Self {
        record.facts().is_running = true;
        let writer: Box<dyn Writer> = match request.form.endpoint {
            Endpoint::Responses => Box::new(Items::new(name, request.repeated, request.form.stream)),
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
            toolbox: request.toolbox,
            record,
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
        let outcome = match self.events.recv().await {
            Some((index, event)) => self.transcripts[index]
                .read(self.model.tokenizer(), &self.toolbox, event)
                .map(|news| (index, news)),
            None => Err(Failure::internal("the model has stopped")),
        };
        self.unfinished -= usize::from(outcome.as_ref().is_ok_and(|(_, news)| news.finish.is_some()));
        self.note(outcome.as_ref().map(|(_, news)| news));
        outcome.map(|(index, news)| self.writer.add(index, news))
    }

    /// Keeps the record up to date, since the client may leave at any time.
    fn note(&self, outcome: Result<&News, &Failure>) {
        let (mut facts, usage, now) = (self.record.facts(), self.usage(), Instant::now());
        (facts.read, facts.reused, facts.written) = (usage.prompt, usage.cached, usage.completion);
        facts.is_running = self.unfinished > 0 && outcome.is_ok();
        match outcome {
            Ok(news) => {
                facts.first_and_last = Some((facts.first_and_last.map_or(now, |(first, _)| first), now));
                facts.reasons.extend(news.finish_reason());
            }
            Err(failure) => facts.reasons.push(failure.reason().0),
        }
    }

    /// What a stream is to send next, and whether more follows.
    async fn next_chunks(&mut self) -> (Vec<Chunk>, bool) {
        let deadline = tokio::time::Instant::now() + LONGEST_SILENCE;
        // Tokens may come faster than they are read, and then the timer alone would never fire.
        while tokio::time::Instant::now() < deadline
            && let Ok(outcome) = tokio::time::timeout_at(deadline, self.next()).await
        {
            match outcome {
                Ok(chunks) if self.unfinished > 0 && chunks.is_empty() => {}
                Ok(chunks) if self.unfinished > 0 => return (chunks, true),
                Ok(mut chunks) => {
                    chunks.extend(self.writer.end(self.usage()));
                    return (chunks, false);
                }
                Err(failure) => return (self.writer.fail(&failure), false),
            }
        }
        (self.writer.remind(), true)
    }

    fn streamed(mut self) -> Response {
        let first = stream::iter([self.writer.remind()]);
        let chunks = first.chain(stream::unfold(Some(self), async |answer| {
            let mut answer = answer?;
            let (chunks, goes_on) = answer.next_chunks().await;
            Some((chunks, goes_on.then_some(answer)))
        }));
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
