//! The HTTP server behind `fairyfuse serve`. It uses only the public API of the library, and its own may change in any release.
//!
//! Each protocol is a folder that turns its requests into one neutral `request`, and writes its own answers and errors. One
//! thread speaks HTTP. It checks and tokenises each request, and sends its sequences to the `engine`, whose batch runs on the
//! calling thread and sends their events back.

#![forbid(unsafe_code)]

mod answer;
mod anthropic;
mod client;
mod connections;
mod engine;
mod failure;
mod fields;
mod guard;
mod intake;
mod metrics;
mod openai;
mod queue;
mod record;
mod request;
mod routes;
mod socket;

use std::net::TcpListener;
use std::sync::Arc;

use fairyfuse::batch::Capacity;
use fairyfuse::chat::ChatTemplate;
use fairyfuse::{Error, Model, Result};
use tokio::sync::Semaphore;

use self::engine::Engine;
use self::metrics::Metrics;

/// Requests that may compile grammars at once. The other threads that prepare requests stay free for plain ones.
const GRAMMAR_COMPILERS: usize = 2;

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
    /// The key that every route but `/health` asks for.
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
    engine: Engine,
    options: ServerOptions,
    /// A permit for each sequence that may be running or waiting.
    permits: Arc<Semaphore>,
    grammar_compilers: Arc<Semaphore>,
    large_bodies: Arc<Semaphore>,
    metrics: Arc<Metrics>,
    /// When it started, in Unix time.
    started: i64,
}

/// Answers requests until SIGTERM or Ctrl-C, and then until the running ones have ended.
pub fn serve(model: Model, listener: TcpListener, options: ServerOptions) -> Result<()> {
    let mut capacity = Capacity::default();
    capacity.sequences = options.parallel;
    capacity.cache_bytes = options.cache_bytes;
    let (engine, runner) = Engine::new(model, capacity)?;
    let (most_tokens, metrics) = (engine.most_tokens, Arc::new(Metrics::new()));
    let (context, budget) = (engine.model.context_length(), options.cache_bytes >> 20);
    let held = if most_tokens < context {
        format!(", which holds only {most_tokens} tokens")
    } else {
        String::new()
    };
    (options.log)(&format!("the context is {context} tokens, and the cache's budget {budget} MiB{held}"));
    let log = options.log;
    let router = routes::router(Arc::new(Server {
        engine,
        permits: Arc::new(Semaphore::new(options.parallel + options.queue)),
        grammar_compilers: Arc::new(Semaphore::new(GRAMMAR_COMPILERS)),
        large_bodies: Arc::new(Semaphore::new(1)),
        metrics: Arc::clone(&metrics),
        started: jiff::Timestamp::now().as_second(),
        options,
    }));
    let cannot_serve = |cause| Error::Exhausted(format!("cannot serve: {cause}"));
    let http = std::thread::Builder::new().spawn(move || connections::run(listener, router, log));
    let http = http.map_err(cannot_serve)?;

    // It ends when the last connection has let go of the router.
    runner.run(&metrics);
    http.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(cannot_serve)
}

/// For a fuzzer: the options and the schema that each route which takes `body` finds in it.
pub fn read_by_every_route(
    body: &[u8],
) -> impl Iterator<Item = (fairyfuse::chat::ChatOptions, Option<serde_json::Value>)> {
    let readers = openai::GENERATING.iter().chain(&anthropic::GENERATING);
    readers.flat_map(|(_, read)| read(body)).map(|(request, _)| (request.options, request.schema))
}
