//! What `/metrics` reports.

use std::time::Instant;

use fairyfuse::batch::Event;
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
    encoded: Counter,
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
            encoded: add(&mut registry, "encoded_tokens", "Tokens that were embedded or reranked"),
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

    pub fn record_encoded(&self, tokens: usize) {
        self.encoded.inc_by(tokens as u64);
    }

    pub fn share(&self) -> Share<'_> {
        Share { metrics: self, levels: [0; 3] }
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("a string takes any write");
        text
    }
}

/// What one batch adds to the gauges, for as long as it lives.
pub(crate) struct Share<'a> {
    metrics: &'a Metrics,
    levels: [usize; 3],
}

impl Share<'_> {
    /// The `levels` are its active sequences, its waiting ones, and the bytes of its cache.
    pub fn record_step(&mut self, tokens: usize, levels: [usize; 3]) {
        let Metrics { steps, computed, active, waiting, cache_bytes, .. } = self.metrics;
        steps.inc_by((tokens > 0).into());
        computed.inc_by(tokens as u64);
        for ((gauge, before), now) in [active, waiting, cache_bytes].into_iter().zip(self.levels).zip(levels)
        {
            gauge.inc_by(now as i64 - before as i64);
        }
        self.levels = levels;
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.record_step(0, [0; 3]);
    }
}
