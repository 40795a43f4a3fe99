//! One model that writes, and its batch.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fairyfuse::batch::{Batch, Sequence};
use fairyfuse::chat::ChatTemplate;
use fairyfuse::{Error, Model, Result};

use super::client::Client;
use super::slot::Setting;
use super::worker::Worker;
use crate::failure::Failure;

pub(crate) struct Engine {
    pub model: Arc<Model>,
    /// That of its chats, or why it has none.
    pub template: Result<ChatTemplate, String>,
    /// The most tokens that the memory and the model allow a sequence.
    pub most_tokens: usize,
    cache_bytes: Arc<AtomicUsize>,
    pub(super) worker: Worker<Vec<Sequence<Client>>>,
}

impl Engine {
    pub(super) fn start(
        model: Model,
        template: Result<ChatTemplate, String>,
        setting: &Setting,
    ) -> Result<Self> {
        let (most_tokens, context) = (setting.capacity.tokens(&model), model.context_length());
        if most_tokens == 0 {
            return Err(Error::InvalidArgument(
                "the cache's memory holds no token of this model; raise it".into(),
            ));
        }
        let held = if most_tokens < context {
            format!(", which holds only {most_tokens} tokens")
        } else {
            String::new()
        };
        let budget = setting.capacity.cache_bytes >> 20;
        (setting.log)(&format!("the context is {context} tokens, and the cache's budget {budget} MiB{held}"));

        let (model, cache_bytes) = (Arc::new(model), Arc::default());
        let own = (Arc::clone(&model), setting.clone(), Arc::clone(&cache_bytes));
        let worker = Worker::start(move |arrivals| run(&own.0, &own.1, &own.2, &arrivals))?;
        Ok(Self { model, template, most_tokens, cache_bytes, worker })
    }

    /// They join the batch in the same step.
    pub fn add(&self, sequences: Vec<Sequence<Client>>) -> Result<(), Failure> {
        self.worker.send(sequences)
    }

    pub(super) fn cache_bytes(&self) -> usize {
        self.cache_bytes.load(Ordering::Relaxed)
    }
}

fn run(
    model: &Model,
    setting: &Setting,
    cache_bytes: &AtomicUsize,
    arrivals: &mpsc::Receiver<Vec<Sequence<Client>>>,
) {
    let (mut batch, mut share) = (Batch::new(model, setting.capacity), setting.metrics.share());
    while let Ok(sequences) = arrivals.recv() {
        sequences.into_iter().for_each(|sequence| batch.add(sequence));
        while !batch.is_empty() {
            let turn = setting.turns.blocking_lock();
            let tokens = batch.step();
            drop(turn);
            if tokens == 0 && batch.active() > 0 {
                // Every reply waits for its client to read.
                std::thread::sleep(Duration::from_millis(2));
            }
            arrivals.try_iter().flatten().for_each(|sequence| batch.add(sequence));
            let bytes = batch.cache_bytes();
            cache_bytes.store(bytes, Ordering::Relaxed);
            share.record_step(tokens, [batch.active(), batch.waiting(), bytes]);
        }
    }
}
