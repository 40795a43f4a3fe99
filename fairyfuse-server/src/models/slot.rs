//! One model that is on offer, whether it is loaded or not.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use fairyfuse::batch::Capacity;
use fairyfuse::chat::ChatTemplate;
use fairyfuse::{Encoder, Model, ModelInfo, Result, Tokenizer};

use super::encoding::Encoding;
use super::engine::Engine;
use super::worker::Turns;
use crate::metrics::Metrics;

/// A model that is converted already.
pub struct Offer {
    /// What requests call it.
    pub name: String,
    /// What its file says.
    pub info: ModelInfo,
    /// When that was written.
    pub modified: SystemTime,
    /// The most tokens that it will be loaded for.
    pub context: usize,
    /// It may be called again, after the model has made room for another.
    pub load: Box<dyn Fn() -> Result<Loaded> + Send + Sync>,
}

/// A model in memory.
pub enum Loaded {
    /// With the template of its chats, or why it has none.
    Writer(Model, Result<ChatTemplate, String>),
    /// For embeddings or reranking.
    Encoder(Box<Encoder>),
}

/// What all models run with.
#[derive(Clone)]
pub(super) struct Setting {
    pub capacity: Capacity,
    pub turns: Turns,
    pub metrics: Arc<Metrics>,
    pub log: fn(&str),
}

/// A model with its thread, which ends when this is dropped.
pub(crate) enum Running {
    Writer(Engine),
    Encoder(Encoding),
}

pub(crate) struct Slot {
    pub offer: Offer,
    state: Mutex<State>,
}

struct State {
    running: Option<Arc<Running>>,
    leases: usize,
    last_use: Instant,
    /// What the last request that had a wish said.
    keep_alive: Duration,
}

/// Keeps a model loaded while a request needs it.
pub(crate) struct Lease {
    pub slot: Arc<Slot>,
    pub running: Arc<Running>,
    /// How long the request waited for it.
    pub loading: Duration,
}

impl Slot {
    pub(super) fn new(offer: Offer) -> Self {
        Self {
            offer,
            state: Mutex::new(State {
                running: None,
                leases: 0,
                last_use: Instant::now(),
                keep_alive: Duration::MAX,
            }),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A model whose thread has died is loaded anew.
    pub fn running(&self) -> Option<Arc<Running>> {
        self.state().running.clone().filter(|running| running.is_alive())
    }

    pub(super) fn load(&self, setting: &Setting) -> Result<()> {
        let running = match (self.offer.load)()? {
            Loaded::Writer(model, template) => Running::Writer(Engine::start(model, template, setting)?),
            Loaded::Encoder(encoder) => Running::Encoder(Encoding::start(encoder.into(), setting)?),
        };
        let mut state = self.state();
        (state.running, state.last_use, state.keep_alive) =
            (Some(Arc::new(running)), Instant::now(), Duration::MAX);
        Ok(())
    }

    pub(super) fn lease(self: &Arc<Self>, keep_alive: Option<Duration>, loading: Duration) -> Option<Lease> {
        let mut state = self.state();
        let running = state.running.clone().filter(|running| running.is_alive())?;
        state.leases += 1;
        state.keep_alive = keep_alive.unwrap_or(state.keep_alive);
        Some(Lease { slot: Arc::clone(self), running, loading })
    }

    /// Lets it go as soon as it is idle.
    pub fn dismiss(&self) {
        self.state().keep_alive = Duration::ZERO;
    }

    /// Unless a request has come for it meanwhile. This waits for its thread to end.
    pub(super) fn unload(&self, why: &str, setting: &Setting) {
        let mut state = self.state();
        let running = if state.leases == 0 { state.running.take() } else { None };
        drop(state);
        if running.is_some() {
            (setting.log)(&format!("unloading {}, since {why}", self.offer.name));
        }
    }

    /// If it is loaded, and no request needs it.
    pub(super) fn idle_since(&self) -> Option<Instant> {
        let state = self.state();
        (state.running.is_some() && state.leases == 0).then_some(state.last_use)
    }

    /// How much longer it stays if no request comes.
    pub fn time_left(&self) -> Duration {
        let idle = self.idle_since().map_or(Duration::ZERO, |since| since.elapsed());
        self.state().keep_alive.saturating_sub(idle)
    }

    pub(super) fn has_expired(&self) -> bool {
        self.idle_since().is_some() && self.time_left().is_zero()
    }

    /// The memory that it takes now: its file, and its keys and values.
    pub fn bytes(&self) -> usize {
        self.running()
            .map_or(0, |running| self.offer.info.bytes + running.engine().map_or(0, Engine::cache_bytes))
    }

    /// The most tokens in a request.
    pub fn context(&self) -> usize {
        self.running()
            .and_then(|running| running.engine().map(|engine| engine.most_tokens))
            .unwrap_or(self.offer.context)
    }
}

impl Running {
    pub fn engine(&self) -> Option<&Engine> {
        if let Self::Writer(engine) = self { Some(engine) } else { None }
    }

    pub fn template(&self) -> Option<&ChatTemplate> {
        self.engine()?.template.as_ref().ok()
    }

    pub fn tokenizer(&self) -> &Tokenizer {
        match self {
            Self::Writer(engine) => engine.model.tokenizer(),
            Self::Encoder(encoding) => encoding.encoder.tokenizer(),
        }
    }

    pub fn check_file(&self) -> Result<()> {
        match self {
            Self::Writer(engine) => engine.model.check_file(),
            Self::Encoder(encoding) => encoding.encoder.check_file(),
        }
    }

    fn is_alive(&self) -> bool {
        match self {
            Self::Writer(engine) => engine.worker.is_alive(),
            Self::Encoder(encoding) => encoding.worker.is_alive(),
        }
    }
}

impl Lease {
    /// It must have been taken for writing text.
    pub fn engine(&self) -> &Engine {
        self.running.engine().expect("the catalog gives a model that suits the task")
    }

    /// It must have been taken for embedding or reranking.
    pub fn encoding(&self) -> &Encoding {
        let Running::Encoder(encoding) = &*self.running else {
            unreachable!("the catalog gives a model that suits the task")
        };
        encoding
    }

    pub fn name(&self) -> &str {
        &self.slot.offer.name
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut state = self.slot.state();
        (state.leases, state.last_use) = (state.leases - 1, Instant::now());
    }
}
