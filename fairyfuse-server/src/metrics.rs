//! What `/metrics` reports.

use std::time::Instant;

use fairyfuse::batch::{Batch, Event, Listener};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

pub(crate) struct Metrics {
    registry: Registry,
    requests: Family<[(&'static str, String); 2], Counter>,
    steps: Counter,
    computed: Counter,
    cached: Counter,
    generated: Counter,
    active: Gauge,
    waiting: Gauge,
    cache_bytes: Gauge,
    first_token: Histogram,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("fairyfuse");
        let first_token = Histogram::new(exponential_buckets(0.01, 3.0, 10));
        registry.register(
            "first_token_seconds",
            "Time from a request to its first token",
            first_token.clone(),
        );
        Self {
            requests: add(&mut registry, "requests", "Requests, by route and status"),
            steps: add(&mut registry, "steps", "Passes over the weights"),
            computed: add(&mut registry, "computed_tokens", "Tokens of prompts and replies in those passes"),
            cached: add(&mut registry, "cached_tokens", "Tokens of prompts that were not computed again"),
            generated: add(&mut registry, "generated_tokens", "Tokens of replies"),
            active: add(&mut registry, "active_sequences", "Sequences in the batch"),
            waiting: add(&mut registry, "waiting_sequences", "Sequences in the queue"),
            cache_bytes: add(
                &mut registry,
                "cache_bytes",
                "Memory of keys and values, as its limit counts it",
            ),
            first_token,
            registry,
        }
    }

    pub fn record_request(&self, route: String, status: u16) {
        self.requests.get_or_create(&[("route", route), ("status", status.to_string())]).inc();
    }

    pub fn record_event(&self, event: &Event, arrival: Instant) {
        match event {
            Event::Started { reused, .. } => {
                self.cached.inc_by(*reused as u64);
                self.first_token.observe(arrival.elapsed().as_secs_f64());
            }
            Event::Piece(piece) => _ = self.generated.inc_by(piece.token.is_some().into()),
            _ => {}
        }
    }

    pub fn record_step(&self, tokens: usize, batch: &Batch<'_, impl Listener>) {
        self.steps.inc_by((tokens > 0).into());
        self.computed.inc_by(tokens as u64);
        self.active.set(batch.active() as i64);
        self.waiting.set(batch.waiting() as i64);
        self.cache_bytes.set(batch.cache_bytes() as i64);
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("a string takes any write");
        text
    }
}
