//! Turns a request into sequences for the batch, if there is room for them.

use std::sync::Arc;
use std::time::Instant;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::Server;
use super::failure::Failure;
use super::metrics::Metrics;
use super::request::{Endpoint, Prompt, Request};
use super::response::Answer;
use super::transcript::Transcript;
use crate::batch::{Event, Listener, Sequence};
use crate::generate::{GenerateOptions, Piece, Reply};
use crate::layer::MOST_DRAFTED;

/// The events of a request that may be unread before its replies wait for the client.
const UNREAD_EVENTS: usize = 256;
/// The most events that a sequence gives once it has been found to have room.
const EVENTS_UNDER_WAY: usize = 2 + MOST_DRAFTED;

/// The batch's end of one choice of a request.
pub(super) struct Client {
    index: usize,
    /// Closes when the request's handler is dropped, as it is when its connection closes.
    events: mpsc::Sender<(usize, Event)>,
    permit: Option<OwnedSemaphorePermit>,
    arrival: Instant,
    metrics: Arc<Metrics>,
}

impl Listener for Client {
    fn tell(&mut self, event: Event) {
        self.metrics.record_event(&event, self.arrival);
        // The permit must be free by the time that the client can send its next request.
        if matches!(event, Event::Failed(_) | Event::Piece(Piece { finish: Some(_), .. })) {
            self.permit = None;
        }
        // The channel has room for every event under way, and a client that has left is noticed before the next step.
        let _ = self.events.try_send((self.index, event));
    }

    fn has_left(&self) -> bool {
        self.events.is_closed()
    }

    fn is_behind(&self) -> bool {
        self.events.max_capacity() - self.events.capacity() >= UNREAD_EVENTS
    }
}

impl Server {
    /// Takes permits for `count` sequences, or refuses at once.
    pub(super) fn reserve(&self, count: usize) -> Result<OwnedSemaphorePermit, Failure> {
        let permits = Arc::clone(&self.permits).try_acquire_many_owned(count as u32);
        permits.map_err(|_| {
            let message = format!("the queue of {} sequences is full; try again shortly", self.options.queue);
            Failure::new(StatusCode::TOO_MANY_REQUESTS, "queue_full", message)
        })
    }

    /// `permits` has one for the request's first sequence. Tokenising blocks, so this needs a thread.
    pub(super) fn enqueue(
        &self,
        request: Request,
        mut permits: OwnedSemaphorePermit,
    ) -> Result<Answer, Failure> {
        let arrival = Instant::now();
        let Request { model, prompts, n, mut generate, form } = request;
        if let Some(name) = model.filter(|_| self.options.only_this_name) {
            self.check_name(&name)?;
        }
        let count = prompts.len() * n;
        let most = self.options.parallel + self.options.queue;
        if count > most {
            let message = format!("the request has {count} choices, and the server holds {most}; split it");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "too_many_choices", message));
        }
        permits.merge(self.reserve(count - 1)?);
        self.complete(&mut generate, form.endpoint)?;

        let (sender, events) = mpsc::channel(UNREAD_EVENTS + count * EVENTS_UNDER_WAY);
        let mut sequences = Vec::new();
        let mut transcripts = Vec::new();
        for prompt in prompts {
            let tokens = self.encode(&prompt, form.endpoint)?;
            let text: Arc<str> = match prompt {
                Prompt::Text(text) => text.into(),
                Prompt::Tokens(_) => self.model.tokenizer().decode(&tokens).into(),
                Prompt::Chat(..) => "".into(),
            };
            for choice in 0..n as u64 {
                let options = GenerateOptions {
                    max_tokens: generate.max_tokens.min(self.most_tokens - tokens.len()),
                    seed: generate.seed.map(|seed| seed.wrapping_add(choice)),
                    ..generate.clone()
                };
                let reply = Reply::new(&self.model, &tokens, &options)
                    .map_err(|error| Failure::of(&error, form.endpoint.prompt_field()))?;
                let events = sender.clone();
                let metrics = Arc::clone(&self.metrics);
                let client =
                    Client { index: sequences.len(), events, permit: permits.split(1), arrival, metrics };
                let scored = form.echo && form.logprobs.is_some();
                sequences.push(Sequence::new(&self.model, reply, scored, client));
                transcripts.push(Transcript::new(form, tokens.clone(), Arc::clone(&text), choice == 0));
            }
        }
        self.batch.send(sequences).map_err(|_| Failure::internal("the model has stopped"))?;
        Ok(Answer::new(Arc::clone(&self.model), &self.options.name, form, transcripts, events))
    }

    pub(super) fn check_name(&self, name: &str) -> Result<(), Failure> {
        if name == self.options.name {
            return Ok(());
        }
        let message = format!("there is no model `{name:.100}` here; ask for `{}`", self.options.name);
        Err(Failure::new(StatusCode::NOT_FOUND, "model_not_found", message).about("model"))
    }

    /// Adds what depends on the model.
    fn complete(&self, generate: &mut GenerateOptions, endpoint: Endpoint) -> Result<(), Failure> {
        // OpenAI's default is to sample, also where a checkpoint says nothing.
        if self.model.manifest.sampling.temperature == 0.0 {
            generate.temperature.get_or_insert(1.0);
        }
        if let (Endpoint::Chat, Ok(template)) = (endpoint, &self.options.template) {
            generate.stop_tokens = template.stop_tokens();
        }
        let mut biased = generate.logit_bias.iter().map(|&(id, _)| self.model.check_tokens(0, &[id]));
        biased.try_for_each(|known| known.map_err(|error| Failure::of(&error, "logit_bias")))
    }

    /// The prompt's tokens, which leave room for one more.
    fn encode(&self, prompt: &Prompt, endpoint: Endpoint) -> Result<Vec<u32>, Failure> {
        let param = endpoint.prompt_field();
        let tokens = match (prompt, &self.options.template) {
            (Prompt::Text(text), _) => self.model.encode_prompt(text),
            (Prompt::Tokens(tokens), _) => Ok(tokens.clone()),
            (Prompt::Chat(messages, variables), Ok(template)) => {
                template.encode(&self.model, messages, variables)
            }
            (Prompt::Chat(..), Err(why)) => {
                return Err(Failure::bad_request("no_chat_template", why).about(param));
            }
        };
        let tokens = tokens.and_then(|tokens| Reply::checked_prompt(&self.model, &tokens));
        let tokens = tokens.map_err(|error| Failure::of(&error, param))?;
        if tokens.len() >= self.most_tokens {
            let message = format!(
                "{} tokens leave no room in the {} that the cache's memory holds; shorten the input",
                tokens.len(),
                self.most_tokens
            );
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "cache_too_small", message).about(param));
        }
        Ok(tokens)
    }
}

impl Endpoint {
    fn prompt_field(self) -> &'static str {
        match self {
            Self::Completions => "prompt",
            Self::Chat => "messages",
        }
    }
}
