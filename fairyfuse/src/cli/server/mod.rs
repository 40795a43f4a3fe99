//! An HTTP server with OpenAI's API.
//!
//! One thread speaks HTTP. It checks and tokenises each request, and sends its sequences to the calling
//! thread, which runs the [`Batch`] and sends their events back.

mod answer;
mod connections;
mod failure;
mod guard;
mod metrics;
mod queue;
mod record;
mod request;
mod routes;
mod socket;

use std::net::TcpListener;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fairyfuse::batch::{Batch, Capacity, Sequence};
use fairyfuse::chat::ChatTemplate;
use fairyfuse::{Error, Model, Result};
use tokio::sync::Semaphore;

use self::metrics::Metrics;
use self::queue::Client;

/// Requests that may compile grammars at once. The other threads that prepare requests stay free for plain ones.
const GRAMMAR_COMPILERS: usize = 2;
/// Requests of more bytes are prepared one at a time, for the same reason.
const LARGE_BODY_BYTES: usize = 256 << 10;

/// How to serve a model.
pub struct ServerOptions {
    /// The model's name in answers.
    pub name: String,
    /// Whether a request for another name is refused.
    pub only_this_name: bool,
    /// The template of chat requests, or why there is none.
    pub template: Result<ChatTemplate, String>,
    /// Whether reasoning is kept apart from the answer, unless a request says otherwise.
    pub separate_reasoning: bool,
    /// Whether the model thinks, unless a request says otherwise. By default its template decides.
    pub thinking: Option<bool>,
    /// Whether a message may spell control tokens.
    pub parse_special: bool,
    /// The bearer token that every route but `/health` asks for.
    pub api_key: Option<String>,
    /// The origins whose pages may call the server; `*` stands for all.
    pub origins: Vec<String>,
    /// Sequences that run together.
    pub parallel: usize,
    /// Sequences that may wait for their turn.
    pub queue: usize,
    /// The memory of all keys and values.
    pub cache_bytes: usize,
    /// The size of a request.
    pub body_bytes: usize,
    /// Is told a line for each request, which has none of its text.
    pub log: fn(&str),
}

/// What every request's handler sees.
struct Server {
    model: Arc<Model>,
    options: ServerOptions,
    /// The most tokens that the memory and the model allow a sequence.
    most_tokens: usize,
    /// A permit for each sequence that may be running or waiting.
    permits: Arc<Semaphore>,
    grammar_compilers: Arc<Semaphore>,
    large_bodies: Arc<Semaphore>,
    batch: mpsc::Sender<Vec<Sequence<Client>>>,
    metrics: Arc<Metrics>,
    /// When it started, in Unix time.
    started: i64,
}

/// Answers requests until SIGTERM or Ctrl-C, and then until the running ones have ended.
pub fn serve(model: Model, listener: TcpListener, options: ServerOptions) -> Result<()> {
    let mut capacity = Capacity::default();
    capacity.sequences = options.parallel;
    capacity.cache_bytes = options.cache_bytes;
    let model = Arc::new(model);
    let metrics = Arc::new(Metrics::new());
    let most_tokens = capacity.tokens(&model);
    if most_tokens == 0 {
        return Err(Error::InvalidArgument(
            "the cache's memory holds no token of this model; raise it".into(),
        ));
    }
    let (context, budget) = (model.context_length(), options.cache_bytes >> 20);
    let held = if most_tokens < context {
        format!(", which holds only {most_tokens} tokens")
    } else {
        String::new()
    };
    (options.log)(&format!("the context is {context} tokens, and the cache's budget {budget} MiB{held}"));
    let (sender, arrivals) = mpsc::channel();
    let log = options.log;
    let router = routes::router(Arc::new(Server {
        model: Arc::clone(&model),
        most_tokens,
        permits: Arc::new(Semaphore::new(options.parallel + options.queue)),
        grammar_compilers: Arc::new(Semaphore::new(GRAMMAR_COMPILERS)),
        large_bodies: Arc::new(Semaphore::new(1)),
        batch: sender,
        metrics: Arc::clone(&metrics),
        started: jiff::Timestamp::now().as_second(),
        options,
    }));
    let cannot_serve = |cause| Error::Exhausted(format!("cannot serve: {cause}"));
    let http = std::thread::Builder::new().spawn(move || connections::run(listener, router, log));
    let http = http.map_err(cannot_serve)?;

    // The channel closes when the last connection has let go of the router.
    let mut batch = Batch::new(&model, capacity);
    while let Ok(sequences) = arrivals.recv() {
        sequences.into_iter().for_each(|sequence| batch.add(sequence));
        while !batch.is_empty() {
            let tokens = batch.step();
            if tokens == 0 && batch.active() > 0 {
                // Every reply waits for its client to read.
                std::thread::sleep(Duration::from_millis(2));
            }
            arrivals.try_iter().flatten().for_each(|sequence| batch.add(sequence));
            metrics.record_step(tokens, &batch);
        }
    }
    http.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(cannot_serve)
}
