//! A draft of a fixed length, whatever it is worth.

use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::kernel::vector;
use crate::model::{Context, ContextCore};

/// One draft and its check.
pub struct Round {
    /// The guesser's likeliest tokens.
    pub drafts: Vec<u32>,
    /// The logits from which it took each.
    pub logits: Vec<Vec<f32>>,
    /// The time of all its guesses.
    pub guessing: Duration,
    /// The time of the pass.
    pub checking: Duration,
}

/// Gives `context` the next `tokens` of a reply, of which the first may have been drafted. The last runs with so many
/// `drafts` from the model's guesser.
pub fn draft_round(context: &mut Context<'_>, tokens: &[u32], drafts: usize) -> Result<Round> {
    let context = &mut context.core;
    let lacks = |what: &str| Error::InvalidArgument(format!("there is no {what} to draft with"));
    let (&last, earlier) = tokens.split_last().ok_or_else(|| lacks("token"))?;
    earlier.iter().try_for_each(|&token| if context.accept(token) { Ok(()) } else { context.check() })?;
    context.catch_up()?;
    context.accept(last);

    let (start, mut all_logits) = (Instant::now(), Vec::new());
    let ContextCore { model, sequence, drafter, .. } = context;
    let guesser = drafter.guesser.as_mut().ok_or_else(|| lacks("guesser"))?;
    for _ in 0..drafts.min(sequence.room_for_drafts()) {
        let logits = guesser.logits(model, sequence).ok_or_else(|| lacks("room"))?;
        sequence.add_draft(vector::position_of_largest(model.cpu, logits) as u32);
        all_logits.push(logits.to_vec());
    }
    guesser.end_draft();
    let (drafts, guessing) = (sequence.drafts().to_vec(), start.elapsed());
    context.check()?;
    Ok(Round { drafts, logits: all_logits, guessing, checking: start.elapsed() - guessing })
}
