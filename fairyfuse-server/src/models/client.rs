//! What the batch tells a request, and learns of it.

use std::sync::Arc;
use std::time::Instant;

use fairyfuse::Piece;
use fairyfuse::batch::{Event, Listener};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::metrics::Metrics;

/// The events of a request that may be unread before its replies wait for the client.
pub(crate) const UNREAD_EVENTS: usize = 256;

/// What the batch has told one choice, and when.
pub(crate) struct Told {
    pub choice: usize,
    pub time: Instant,
    pub tidings: Tidings,
}

pub(crate) enum Tidings {
    Event(Event),
    Progress(PromptProgress),
}

/// Tokens of a prompt that is being read.
#[derive(Clone, Copy)]
pub(crate) struct PromptProgress {
    /// With those that were reused.
    pub done: usize,
    pub reused: usize,
    pub total: usize,
}

/// The batch's end of one choice of a request.
pub(crate) struct Client {
    pub index: usize,
    pub wants_progress: bool,
    /// Closes when the request's handler is dropped, as it is when its connection closes.
    pub events: mpsc::Sender<Told>,
    pub permit: Option<OwnedSemaphorePermit>,
    pub arrival: Instant,
    pub metrics: Arc<Metrics>,
}

impl Client {
    fn send(&self, tidings: Tidings) {
        // The channel has room for every event under way, and a client that has left is noticed before the next step.
        let _ = self.events.try_send(Told { choice: self.index, time: Instant::now(), tidings });
    }
}

impl Listener for Client {
    fn tell(&mut self, event: Event) {
        self.metrics.record_event(&event, self.arrival);
        // The permit must be free by the time that the client can send its next request.
        if matches!(event, Event::Failed(_) | Event::Piece(Piece { finish: Some(_), .. })) {
            self.permit = None;
        }
        self.send(Tidings::Event(event));
    }

    fn hear_progress(&mut self, done: usize, reused: usize, total: usize) {
        if self.wants_progress && !self.is_behind() {
            self.send(Tidings::Progress(PromptProgress { done, reused, total }));
        }
    }

    fn has_left(&self) -> bool {
        self.events.is_closed()
    }

    fn is_behind(&self) -> bool {
        self.events.max_capacity() - self.events.capacity() >= UNREAD_EVENTS
    }
}
