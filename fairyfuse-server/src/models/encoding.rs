//! One encoder. A request sends it a portion at a time, so that others get their turn in between.

use std::sync::Arc;

use fairyfuse::{EmbedOptions, Encoder, Passage, Result};
use tokio::sync::oneshot;

use super::slot::Setting;
use super::worker::Worker;
use crate::failure::Failure;

pub(crate) struct Encoding {
    pub encoder: Arc<Encoder>,
    pub(super) worker: Worker<Portion>,
}

pub(super) struct Portion {
    passages: Vec<Passage>,
    options: EmbedOptions,
    vectors: oneshot::Sender<Result<Vec<Vec<f32>>>>,
}

impl Encoding {
    pub(super) fn start(encoder: Arc<Encoder>, setting: &Setting) -> Result<Self> {
        let (own, setting) = (Arc::clone(&encoder), setting.clone());
        let worker = Worker::<Portion>::start(move |portions| {
            for Portion { passages, options, vectors } in portions.iter().filter(|it| !it.vectors.is_closed())
            {
                let _turn = setting.turns.blocking_lock();
                setting.metrics.record_encoded(passages.iter().map(|passage| passage.tokens().len()).sum());
                // Its client may have left by now.
                let _ = vectors.send(own.encode(&passages, &options));
            }
        })?;
        Ok(Self { encoder, worker })
    }

    pub async fn encode(
        &self,
        passages: &[Passage],
        options: &EmbedOptions,
    ) -> Result<Vec<Vec<f32>>, Failure> {
        let mut all = Vec::with_capacity(passages.len());
        for portion in self.encoder.portions(passages) {
            let (vectors, outcome) = oneshot::channel();
            self.worker.send(Portion { passages: portion.into(), options: options.clone(), vectors })?;
            let outcome = outcome.await.map_err(|_| Failure::stopped())?;
            all.extend(outcome.map_err(|error| Failure::internal(error.to_string()))?);
        }
        Ok(all)
    }
}
