//! What the batch tells a request, and learns of it.

use std::sync::Arc;
use std::time::Instant;

use fairyfuse::Piece;
use fairyfuse::batch::{Event, Listener};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::metrics::Metrics;

/// The events of a request that may be unread before its replies wait for the client.
pub(crate) const UNREAD_EVENTS: usize = 256;

/// The batch's end of one choice of a request.
pub(crate) struct Client {
    pub index: usize,
    /// Closes when the request's handler is dropped, as it is when its connection closes.
    pub events: mpsc::Sender<(usize, Event)>,
    pub permit: Option<OwnedSemaphorePermit>,
    pub arrival: Instant,
    pub metrics: Arc<Metrics>,
}

impl Listener for Client {
    fn tell(&mut self, event: Event) {
        self.metrics.record_event(&event, self.arrival);
        // The permit must be free by the time that the client can send its next request.
        if matches!(event, Event::Failed(_) | Event::Piece(Piece { finish: Some(_), .. })) {
            self.permit = None;
        }
        // The channel has room for every event under way, and a client that has left is noticed before the next step.
        let _ = self.events.try_send((self.index, event));
    }

    fn has_left(&self) -> bool {
        self.events.is_closed()
    }

    fn is_behind(&self) -> bool {
        self.events.max_capacity() - self.events.capacity() >= UNREAD_EVENTS
    }
}
