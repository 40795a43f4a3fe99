//! Speculative decoding: guesses at the next tokens, which one pass then checks together.
//!
//! A draft changes no result. The model's own logits choose every token, and a draft that was right has only
//! brought the next logits sooner.

mod repeat;
mod small_model;
#[cfg(test)]
mod tests;
mod timing;

use self::repeat::Repeats;
use self::small_model::SmallModel;
pub(super) use self::timing::PassTimes;
use super::{Cancel, ModelCore};
use crate::layer::MOST_DRAFTED;

/// Makes the drafts for one sequence at a time, and learns how often they are right.
pub(crate) struct Drafter {
    /// The tokens that the last guesses followed.
    seen: Vec<u32>,
    repeats: Repeats,
    small_model: Option<SmallModel>,
    /// By position, drafts that take the place of all others, and of the choice by time.
    #[cfg(test)]
    pub script: Vec<Vec<u32>>,
}

impl Drafter {
    pub fn new(model: &ModelCore, cancel: &Cancel) -> Self {
        Self {
            seen: Vec::new(),
            repeats: Repeats::default(),
            small_model: model.draft_model.as_ref().map(|small| SmallModel::new(small, model, cancel)),
            #[cfg(test)]
            script: Vec::new(),
        }
    }

    /// At most `room` tokens that may follow `tokens`: as many as promise the most tokens per second.
    pub fn draft(&mut self, model: &ModelCore, tokens: &[u32], room: usize) -> Vec<u32> {
        let most = room.min(MOST_DRAFTED);
        #[cfg(test)]
        if let Some(draft) = self.script.get(tokens.len()) {
            return draft[..most.min(draft.len())].to_vec();
        }
        if !model.speculates {
            return Vec::new();
        }
        self.learn(tokens);
        self.repeats.guess(tokens);
        let times = model.pass_times.get();
        let from_text = times.best_plan(self.repeats.chances().take(most), 0.0);
        if let Some(small_model) = &mut self.small_model {
            let from_model = times.best_plan(small_model.chances().take(most), small_model.token_seconds());
            if from_model.gain > from_text.gain
                && let guess @ [_, ..] = small_model.guess(tokens, from_model.drafted)
            {
                return guess.to_vec();
            }
        }
        self.repeats.guessed()[..from_text.drafted].to_vec()
    }

    /// Sets the last guesses against what came of them.
    fn learn(&mut self, tokens: &[u32]) {
        let outcome = tokens.strip_prefix(&self.seen[..]);
        self.repeats.learn(outcome.unwrap_or_default());
        if let Some(small_model) = &mut self.small_model {
            small_model.learn(outcome.unwrap_or_default());
        }
        match outcome {
            Some(new) => self.seen.extend_from_slice(new),
            None => tokens.clone_into(&mut self.seen),
        }
    }
}

/// Whether each of the `guessed` tokens was right, up to the first that was not.
fn verdicts<'a>(guessed: &'a [u32], outcome: &'a [u32]) -> impl Iterator<Item = bool> + 'a {
    let right = guessed.iter().zip(outcome).take_while(|(guess, token)| guess == token).count();
    (0..guessed.len().min(outcome.len()).min(right + 1)).map(move |at| at < right)
}

/// Moves a running mean a `share` of the way to a new `sample`.
fn blend(mean: &mut f64, sample: f64, share: f64) {
    *mean += share * (sample - *mean);
}
