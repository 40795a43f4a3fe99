//! Sends an answer, whole or as a stream, in the shape that its protocol's [`Writer`] gives it.

mod transcript;
mod usage;

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::sync::mpsc::Receiver;

pub(super) use self::transcript::{CallNews, Entry, News, Transcript, token_text};
pub(super) use self::usage::Usage;
use super::failure::Failure;
use super::http::record::Record;
use super::models::{Lease, Tidings, Told};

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

/// The shape of one endpoint's answers. A list of chunks is what a stream is to send.
pub(super) trait Writer: Send {
    fn add(&mut self, choice: usize, news: News) -> Vec<Chunk>;
    /// Says that the answer is under way: at its start, and after each silence. Most protocols need no event for that.
    fn remind(&mut self) -> Vec<Chunk> {
        Vec::new()
    }
    fn end(&mut self, usage: Usage) -> Vec<Chunk>;
    fn fail(&mut self, failure: &Failure) -> Vec<Chunk>;
    /// Takes the place of `end` for an answer that is not streamed.
    fn whole(&mut self, usage: Usage) -> Value;

    /// Whether a stream is lines of JSON, and not server-sent events.
    fn is_in_lines(&self) -> bool {
        false
    }
}

/// The request's end of its sequences. Dropping it stops them.
pub(super) struct Answer {
    lease: Lease,
    arrival: Instant,
    is_streamed: bool,
    writer: Box<dyn Writer>,
    transcripts: Vec<Transcript>,
    unfinished: usize,
    events: Receiver<Told>,
    record: Arc<Record>,
}

impl Answer {
    pub fn new(
        lease: Lease,
        arrival: Instant,
        writer: Box<dyn Writer>,
        is_streamed: bool,
        transcripts: Vec<Transcript>,
        events: Receiver<Told>,
        record: Arc<Record>,
    ) -> Self {
        record.facts().is_running = true;
        Self {
            lease,
            arrival,
            is_streamed,
            writer,
            unfinished: transcripts.len(),
            transcripts,
            events,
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
        let told = self.events.recv().await.ok_or_else(Failure::stopped);
        let outcome = told.and_then(|Told { choice, time, tidings }| {
            let news = match tidings {
                Tidings::Event(event) => {
                    self.transcripts[choice].read(self.lease.running.tokenizer(), event)?
                }
                Tidings::Progress(progress) => News { progress: Some(progress), ..News::default() },
            };
            Ok((choice, time, news))
        });
        self.unfinished -= usize::from(outcome.as_ref().is_ok_and(|(.., news)| news.finish.is_some()));
        self.note(outcome.as_ref().map(|(_, time, news)| (*time, news)));
        outcome.map(|(choice, _, news)| self.writer.add(choice, News { usage: self.usage(), ..news }))
    }

    /// Keeps the record up to date, since the client may leave at any time.
    fn note(&self, outcome: Result<(Instant, &News), &Failure>) {
        let (usage, mut facts) = (self.usage(), self.record.facts());
        (facts.read, facts.reused, facts.written) = (usage.prompt, usage.cached, usage.completion);
        facts.is_running = self.unfinished > 0 && outcome.is_ok();
        match outcome {
            Ok((_, News { progress: Some(_), .. })) => {}
            Ok((time, news)) => {
                facts.first_and_last = Some((facts.first_and_last.map_or(time, |(first, _)| first), time));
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
        // The header keeps nginx from holding tokens back.
        const UNBUFFERED: (&str, &str) = ("x-accel-buffering", "no");
        let is_in_lines = self.writer.is_in_lines();
        let first = stream::iter([self.writer.remind()]);
        let chunks = first.chain(stream::unfold(Some(self), async |answer| {
            let mut answer = answer?;
            let (chunks, goes_on) = answer.next_chunks().await;
            Some((chunks, goes_on.then_some(answer)))
        }));
        if is_in_lines {
            let lines = chunks.flat_map(stream::iter).map(|chunk| Ok::<_, Infallible>(chunk.data + "\n"));
            return ([UNBUFFERED, ("content-type", "application/x-ndjson")], Body::from_stream(lines))
                .into_response();
        }
        let events = chunks.flat_map(stream::iter).map(|Chunk { name, data }| {
            Ok::<_, Infallible>(name.into_iter().fold(sse::Event::default(), sse::Event::event).data(data))
        });
        ([UNBUFFERED], Sse::new(events).keep_alive(KeepAlive::default())).into_response()
    }

    fn usage(&self) -> Usage {
        let total = |count: fn(Usage) -> usize| self.transcripts.iter().map(|it| count(it.usage)).sum();
        let now = Instant::now();
        let (first, last) = self.record.facts().first_and_last.unwrap_or((now, now));
        Usage {
            loading: self.lease.loading,
            reading: first - self.arrival,
            writing: last - first,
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
