//! Sampling, grammars and stop strings for one sequence. They need no listener, so any thread can run them.

use std::time::{Duration, Instant};

use crate::error::Result;
use crate::generate::{Piece, Reply};
use crate::model::SequenceCore;
use crate::text::Tokenizer;

/// The pieces of one step, of which only the last can be an error, and the time that they took.
pub(super) type Chosen = (Vec<Result<Piece>>, Duration);

pub(super) struct Choice<'a> {
    pub reply: &'a mut Reply,
    pub core: &'a mut SequenceCore,
    /// The logits after its last token, and after each of its drafts. A prompt that goes on has none.
    pub rows: &'a [&'a [f32]],
    pub pieces: Vec<Result<Piece>>,
    pub time: Duration,
}

impl Choice<'_> {
    /// Chooses tokens for as long as they are the drafted ones.
    pub fn make(&mut self, tokenizer: &Tokenizer) {
        let start = Instant::now();
        for logits in self.rows {
            let piece = self.reply.without_room().map_or_else(|| self.reply.advance(tokenizer, logits), Ok);
            let goes_on = piece.as_ref().is_ok_and(|piece| {
                piece.token.is_some_and(|token| self.core.accept(token.id)) && piece.finish.is_none()
            });
            self.pieces.push(piece);
            if !goes_on {
                break;
            }
        }
        self.time = start.elapsed();
    }
}
