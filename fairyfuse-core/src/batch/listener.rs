//! What a batch tells those who wait for its sequences.

use std::sync::mpsc::Sender;

use crate::error::Error;
use crate::generate::{Piece, Token};
use crate::layer::MOST_DRAFTED;

/// The most events that one step gives a listener.
pub const MOST_EVENTS_PER_STEP: usize = 2 + MOST_DRAFTED;

/// A sequence's events come in this order. A failure, or a piece that finishes, is the last.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The prompt has run.
    #[non_exhaustive]
    Started {
        /// How many of its tokens were taken from other sequences, or from the disk.
        reused: usize,
        /// Of each token but the first, if [`Sequence::scored`](super::Sequence::scored) asked for them.
        scores: Vec<Scored>,
    },
    /// A step of the reply.
    Piece(Piece),
    /// The sequence cannot go on.
    Failed(Error),
}

/// A token of a prompt, with the likeliest ones in its place.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Scored {
    /// The prompt's own token.
    pub token: Token,
    /// The five likeliest, the likeliest first.
    pub alternatives: Vec<Token>,
}

/// Whoever waits for a sequence. It is called between two passes, so it must not block.
pub trait Listener {
    /// Takes the next event.
    fn tell(&mut self, event: Event);

    /// Is told after a pass how many of the prompt's `total` tokens are `done`, the `reused` ones included, while some are
    /// left.
    fn hear_progress(&mut self, done: usize, reused: usize, total: usize) {
        let _ = (done, reused, total);
    }

    /// Whether the sequence is no longer wanted. It is then dropped before the next pass.
    fn has_left(&self) -> bool {
        false
    }

    /// Whether it has fallen behind. A reply then waits, though a prompt still runs and gives its first two events.
    fn is_behind(&self) -> bool {
        false
    }
}

/// The sequence runs to its end even if the receiver is dropped.
impl Listener for Sender<Event> {
    fn tell(&mut self, event: Event) {
        let _ = self.send(event);
    }
}
