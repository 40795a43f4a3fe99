//! One model and its batch.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use fairyfuse::batch::{Batch, Capacity, Sequence};
use fairyfuse::{Error, Model, Result};

use super::client::Client;
use super::failure::Failure;
use super::metrics::Metrics;

/// The requests' end. Its [`Runner`] stops once this is dropped.
pub(crate) struct Engine {
    pub model: Arc<Model>,
    /// The most tokens that the memory and the model allow a sequence.
    pub most_tokens: usize,
    batch: mpsc::Sender<Vec<Sequence<Client>>>,
}

/// The end that runs the model.
pub(crate) struct Runner {
    model: Arc<Model>,
    capacity: Capacity,
    arrivals: mpsc::Receiver<Vec<Sequence<Client>>>,
}

impl Engine {
    pub fn new(model: Model, capacity: Capacity) -> Result<(Self, Runner)> {
        let most_tokens = capacity.tokens(&model);
        if most_tokens == 0 {
            return Err(Error::InvalidArgument(
                "the cache's memory holds no token of this model; raise it".into(),
            ));
        }
        let (model, (batch, arrivals)) = (Arc::new(model), mpsc::channel());
        Ok((Self { model: Arc::clone(&model), most_tokens, batch }, Runner { model, capacity, arrivals }))
    }

    /// They join the batch in the same step.
    pub fn add(&self, sequences: Vec<Sequence<Client>>) -> Result<(), Failure> {
        self.batch.send(sequences).map_err(|_| Failure::internal("the model has stopped"))
    }
}

impl Runner {
    pub fn run(self, metrics: &Metrics) {
        let mut batch = Batch::new(&self.model, self.capacity);
        while let Ok(sequences) = self.arrivals.recv() {
            sequences.into_iter().for_each(|sequence| batch.add(sequence));
            while !batch.is_empty() {
                let tokens = batch.step();
                if tokens == 0 && batch.active() > 0 {
                    // Every reply waits for its client to read.
                    std::thread::sleep(Duration::from_millis(2));
                }
                self.arrivals.try_iter().flatten().for_each(|sequence| batch.add(sequence));
                metrics.record_step(tokens, &batch);
            }
        }
    }
}
