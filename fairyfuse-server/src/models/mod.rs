//! The models that a server offers: which one a request gets, and which are in memory.

mod client;
mod encoding;
mod engine;
mod slot;
mod worker;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use fairyfuse::batch::Capacity;
use fairyfuse::{Error, Result, Task};
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

pub(crate) use self::client::{Client, PromptProgress, Tidings, Told, UNREAD_EVENTS};
pub(crate) use self::engine::Engine;
use self::slot::Setting;
pub(crate) use self::slot::{Lease, Slot};
pub use self::slot::{Loaded, Offer};
use crate::ServerOptions;
use crate::failure::Failure;
use crate::intake::blocking;
use crate::metrics::Metrics;

/// The share of the system's memory that models may take by default.
const MEMORY_SHARE: f64 = 0.8;
const TENDING_PERIOD: Duration = Duration::from_millis(250);

/// What a request says of its model.
#[derive(Default)]
pub(crate) struct Wish {
    pub name: Option<String>,
    /// How long the model is to stay once it is idle.
    pub keep_alive: Option<Duration>,
}

pub(crate) struct Catalog {
    slots: Arc<[Arc<Slot>]>,
    only_this_name: bool,
    memory_bytes: usize,
    setting: Setting,
    /// Models come and go one at a time.
    changing: Arc<tokio::sync::Mutex<()>>,
}

impl Catalog {
    pub fn new(offers: Vec<Offer>, options: &ServerOptions, metrics: &Arc<Metrics>) -> Result<Self> {
        let is_repeat =
            |&at: &usize| offers[..at].iter().any(|earlier| is_same(&earlier.name, &offers[at].name));
        if let Some(at) = (0..offers.len()).find(is_repeat) {
            let problem =
                format!("two models are called `{}`; name one of them, as in -m NAME=MODEL", offers[at].name);
            return Err(Error::InvalidArgument(problem));
        }
        let mut capacity = Capacity::default();
        (capacity.sequences, capacity.cache_bytes) = (options.parallel, options.cache_bytes);
        let setting =
            Setting { capacity, turns: Arc::default(), metrics: Arc::clone(metrics), log: options.log };
        let slots: Arc<[_]> = offers.into_iter().map(|offer| Arc::new(Slot::new(offer))).collect();
        if let [only] = &*slots {
            only.load(&setting)?;
        }
        let memory_bytes =
            options.memory_bytes.unwrap_or_else(|| (system_memory() as f64 * MEMORY_SHARE) as usize);
        Ok(Self {
            slots,
            only_this_name: options.only_this_name,
            memory_bytes,
            setting,
            changing: Arc::default(),
        })
    }

    pub fn slots(&self) -> impl Iterator<Item = &Arc<Slot>> {
        self.slots.iter()
    }

    /// The model of just this name. A name is only ever compared with those of the offers.
    pub fn named(&self, name: &str) -> Result<&Arc<Slot>, Failure> {
        self.slots().find(|slot| is_same(&slot.offer.name, name)).ok_or_else(|| {
            let names = Vec::from_iter(self.slots().map(|slot| &*slot.offer.name)).join("` or `");
            let message = format!("there is no model `{name:.100}` here; ask for `{names}`");
            Failure::new(StatusCode::NOT_FOUND, "model_not_found", message).about("model")
        })
    }

    /// The model that a request gets, if it suits any `task`. Without a name, that is the first which does.
    pub fn choose(&self, wish: &Wish, task: Option<Task>) -> Result<&Arc<Slot>, Failure> {
        let suits = |slot: &&Arc<Slot>| task.is_none_or(|task| task == slot.offer.info.task);
        let suited = self.slots().find(suits);
        let slot = match wish.name.as_deref().filter(|name| !name.is_empty()) {
            Some(name) if self.only_this_name || self.slots.len() > 1 => self.named(name)?,
            _ => suited.unwrap_or(&self.slots[0]),
        };
        Some(slot).filter(suits).ok_or_else(|| {
            let work = match task {
                Some(Task::Embed) => "give embeddings",
                Some(Task::Rerank) => "rerank",
                _ => "write text",
            };
            let remedy = suited.map_or("start the server with one that does, in a further -m".into(), |it| {
                format!("ask for `{}`", it.offer.name)
            });
            Failure::bad_request(
                "wrong_kind_of_model",
                format!("the model `{}` does not {work}; {remedy}", slot.offer.name),
            )
            .about("model")
        })
    }

    /// The same, loaded.
    pub async fn lease(&self, wish: &Wish, task: Option<Task>) -> Result<Lease, Failure> {
        let slot = self.choose(wish, task)?;
        if let Some(lease) = slot.lease(wish.keep_alive, Duration::ZERO) {
            return Ok(lease);
        }
        let start = Instant::now();
        let turn = Arc::clone(&self.changing).lock_owned().await;
        let (slots, slot, setting) = (Arc::clone(&self.slots), Arc::clone(slot), self.setting.clone());
        let (keep_alive, memory_bytes) = (wish.keep_alive, self.memory_bytes);
        blocking(move || {
            let _turn = turn;
            if slot.running().is_none() {
                make_room(&slots, memory_bytes.saturating_sub(slot.offer.info.bytes), 0, &setting);
                slot.load(&setting).map_err(|error| {
                    Failure::internal(format!("`{}` cannot be loaded: {error}", slot.offer.name))
                })?;
            }
            slot.lease(keep_alive, start.elapsed()).ok_or_else(Failure::stopped)
        })
        .await
    }

    /// For ever, lets go of the models whose time is up, and of the least used while memory is short.
    pub async fn tend(&self) {
        loop {
            tokio::time::sleep(TENDING_PERIOD).await;
            let is_short = self.slots.len() > 1 && bytes_of(&self.slots) > self.memory_bytes;
            if !is_short && !self.slots().any(|slot| slot.has_expired()) {
                continue;
            }
            let _turn = self.changing.lock().await;
            let (slots, setting, memory_bytes) =
                (Arc::clone(&self.slots), self.setting.clone(), self.memory_bytes);
            let unloading = tokio::task::spawn_blocking(move || {
                slots
                    .iter()
                    .filter(|slot| slot.has_expired())
                    .for_each(|slot| slot.unload("its keep_alive has run out", &setting));
                make_room(&slots, memory_bytes, 1, &setting);
            });
            // A panic there has been reported, and leaves the models as they were.
            let _ = unloading.await;
        }
    }
}

/// Unloads idle models, the least recently used first, until all fit in `room` or only so many are `kept`.
fn make_room(slots: &[Arc<Slot>], room: usize, kept: usize, setting: &Setting) {
    let mut idle: Vec<_> = slots.iter().filter_map(|slot| Some((slot.idle_since()?, slot))).collect();
    idle.sort_by_key(|&(since, _)| since);
    for (_, slot) in idle {
        if bytes_of(slots) > room && slots.iter().filter(|slot| slot.running().is_some()).count() > kept {
            slot.unload("memory is short", setting);
        }
    }
}

fn bytes_of(slots: &[Arc<Slot>]) -> usize {
    slots.iter().map(|slot| slot.bytes()).sum()
}

/// Ollama's clients add a tag, and ignore case.
fn is_same(name: &str, other: &str) -> bool {
    name.trim_end_matches(":latest").eq_ignore_ascii_case(other.trim_end_matches(":latest"))
}

/// Within a container's limit. Where it is not known, it is as if there were no end to it.
fn system_memory() -> u64 {
    let system = System::new_with_specifics(
        RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()),
    );
    Some(system.total_memory())
        .filter(|&total| total > 0)
        .map_or(u64::MAX, |total| system.cgroup_limits().map_or(total, |limits| limits.total_memory))
}
