//! The HTTP server behind `fairyfuse serve`. It uses only the public API of the library, and its own may change in any release.
//!
//! Each protocol is a folder that turns its requests into one neutral `request`, or one for `vectors`, and writes its own
//! answers and errors. One thread speaks HTTP. It checks and tokenises each request, and sends it to one of the `models`,
//! each of which has a thread that sends its results back.

#![forbid(unsafe_code)]

mod answer;
mod failure;
mod fields;
mod http;
mod inert;
mod intake;
mod metrics;
mod models;
mod queue;
mod request;
mod routes;
mod sampling;
mod vectors;

// The protocols.
mod anthropic;
mod llama;
mod ollama;
mod openai;
mod page;
mod rerank;

use std::net::TcpListener;
use std::sync::Arc;

use fairyfuse::chat::ChatOptions;
use fairyfuse::{Error, Result};
use serde_json::Value;
use tokio::sync::Semaphore;

use self::metrics::Metrics;
use self::models::Catalog;
pub use self::models::{Loaded, Offer};

/// Requests that may compile grammars at once. The other threads that prepare requests stay free for plain ones.
const GRAMMAR_COMPILERS: usize = 2;

/// How to serve models.
pub struct ServerOptions {
    /// Whether a single model refuses a request for another name.
    pub only_this_name: bool,
    /// The memory of the models that are loaded, with their caches. By default, most of what the system has.
    pub memory_bytes: Option<usize>,
    /// Whether reasoning is kept apart from the answer, unless a request says otherwise.
    pub separate_reasoning: bool,
    /// Whether the model thinks, unless a request says otherwise. By default its template decides.
    pub thinking: Option<bool>,
    /// Whether a message may spell control tokens.
    pub parse_special: bool,
    /// The key that every route asks for, but `/health` and the files of the page.
    pub api_key: Option<String>,
    /// The origins whose pages may call the server; `*` stands for all.
    pub origins: Vec<String>,
    /// Sequences that run together.
    pub parallel: usize,
    /// Sequences that may wait for their turn.
    pub queue: usize,
    /// The memory of each model's keys and values.
    pub cache_bytes: usize,
    /// The size of a request.
    pub body_bytes: usize,
    /// Is told a line for each request, which has none of its text.
    pub log: fn(&str),
}

/// What every request's handler sees.
struct Server {
    models: Catalog,
    options: ServerOptions,
    /// A permit for each sequence that may be running or waiting.
    permits: Arc<Semaphore>,
    grammar_compilers: Arc<Semaphore>,
    large_bodies: Arc<Semaphore>,
    metrics: Arc<Metrics>,
    /// When it started, in Unix time.
    started: i64,
}

/// Answers requests until SIGTERM or Ctrl-C, and then until the running ones have ended. A single model is loaded at once,
/// and each of several when it is first asked for.
pub fn serve(offers: Vec<Offer>, listener: TcpListener, options: ServerOptions) -> Result<()> {
    let metrics = Arc::new(Metrics::new());
    let server = Arc::new(Server {
        models: Catalog::new(offers, &options, &metrics)?,
        permits: Arc::new(Semaphore::new(options.parallel + options.queue)),
        grammar_compilers: Arc::new(Semaphore::new(GRAMMAR_COMPILERS)),
        large_bodies: Arc::new(Semaphore::new(1)),
        metrics,
        started: jiff::Timestamp::now().as_second(),
        options,
    });
    let router = routes::router(Arc::clone(&server));
    http::connections::run(listener, router, server.models.tend(), server.options.log)
        .map_err(|cause| Error::Exhausted(format!("cannot serve: {cause}")))
}

/// For a fuzzer: reads `body` as every route does, and gives the options, the schema and the grammar of each reply that
/// it asks for.
pub fn read_by_every_route(
    body: &[u8],
) -> impl Iterator<Item = (ChatOptions, Option<Value>, Option<String>)> {
    routes::PROTOCOLS.iter().flat_map(|protocol| protocol.encoding).for_each(|(_, read)| drop(read(body)));
    let readers = routes::PROTOCOLS.iter().flat_map(|protocol| protocol.generating);
    readers
        .flat_map(|(_, read)| read(body))
        .map(|(request, _)| (request.options, request.schema, request.grammar))
}
