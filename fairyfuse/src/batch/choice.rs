//! Sampling, grammars and stop strings for one sequence. They need no listener, so any thread can run them.

use std::time::{Duration, Instant};

use crate::error::Result;
use crate::generate::{Piece, Reply};
use crate::text::Tokenizer;

/// The pieces of one step, of which only the last can be an error, and the time that they took.
pub(super) type Chosen = (Vec<Result<Piece>>, Duration);

pub(super) struct Choice<'a> {
    pub reply: &'a mut Reply,
    /// The logits after its last token, and after each of the `drafts`. A prompt that goes on has none.
    pub rows: &'a [&'a [f32]],
    pub drafts: &'a [u32],
    pub pieces: Vec<Result<Piece>>,
    pub time: Duration,
}

impl Choice<'_> {
    /// Chooses tokens for as long as they are the drafted ones.
    pub fn make(&mut self, tokenizer: &Tokenizer) {
        let start = Instant::now();
        for (at, logits) in self.rows.iter().enumerate() {
            let piece = self.reply.without_room().map_or_else(|| self.reply.advance(tokenizer, logits), Ok);
            let goes_on = piece.as_ref().is_ok_and(|piece| {
                piece.finish.is_none() && piece.token.map(|token| token.id) == self.drafts.get(at).copied()
            });
            self.pieces.push(piece);
            if !goes_on {
                break;
            }
        }
        self.time = start.elapsed();
    }
}
