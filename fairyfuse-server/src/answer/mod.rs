//! Sends an answer, whole or as a stream, in the shape that its protocol's [`Writer`] gives it.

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

pub(super) use self::transcript::{Entry, News, Transcript, Usage};
use super::failure::Failure;
use super::record::Record;

/// How long a stream may have nothing to send, as during a prompt or a call, before its client is reminded of it.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// An event of a stream.
pub(super) struct Chunk {
    pub name: Option<String>,
    pub data: String,
}

impl Chunk {
    pub fn unnamed(data: impl ToString) -> Self {
        Self { name: None, data: data.to_string() }
    }
}

/// What is known of an answer before it starts.
#[derive(Clone, Copy)]
pub(super) struct Heading<'a> {
    pub model: &'a str,
    pub choices: usize,
    /// The tokens of all its prompts.
    pub prompt_tokens: usize,
}

/// Makes the writer for one request.
pub(super) type Writing = Box<dyn FnOnce(Heading<'_>) -> Box<dyn Writer> + Send>;

/// The shape of one endpoint's answers. Each method but the last returns what a stream is to send.
pub(super) trait Writer: Send {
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
    record: Arc<Record>,
}

impl Answer {
    pub fn new(
        model: Arc<Model>,
        writer: Box<dyn Writer>,
        is_streamed: bool,
        transcripts: Vec<Transcript>,
        events: Receiver<(usize, Event)>,
        record: Arc<Record>,
    ) -> Self {
        record.facts().is_running = true;
        Self { model, is_streamed, writer, unfinished: transcripts.len(), transcripts, events, record }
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
            Some((index, event)) => {
                self.transcripts[index].read(self.model.tokenizer(), event).map(|news| (index, news))
            }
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
            Err(failure) => facts.reasons.push(failure.reason()),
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

pub(super) fn new_id(prefix: &str) -> String {
    format!("{prefix}{:016x}", RandomState::new().hash_one(()))
}
