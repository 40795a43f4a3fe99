//! Guesses what a small model with the same vocabulary would write.

use std::sync::Arc;
use std::time::Instant;

use super::{blend, verdicts};
use crate::error::Result;
use crate::kernel::vector;
use crate::model::{Cancel, ContextCore, ModelCore};

/// The chance of a guess before any was tried.
const FIRST_CHANCE: f64 = 0.7;
/// The weight of one verdict in the chance, and of one timing in the mean.
const SAMPLE_SHARE: f64 = 0.05;
/// How fast an unused model regains its credit. Only running it can show that it has become of use.
const RECOVERY: f64 = 0.003;

pub(super) struct SmallModel {
    context: Box<ContextCore>,
    /// The ids that both models know.
    vocabulary: usize,
    guessed: Vec<u32>,
    chance: f64,
    /// The time that it takes for a token.
    seconds: Option<f64>,
}

impl SmallModel {
    pub fn new(small: &Arc<ModelCore>, large: &ModelCore, cancel: &Cancel) -> Self {
        let mut context = Box::new(ContextCore::new(Arc::clone(small)));
        context.state.cancel = cancel.clone();
        let vocabulary = small.config().vocabulary.min(large.config().vocabulary);
        Self { context, vocabulary, guessed: Vec::new(), chance: FIRST_CHANCE, seconds: None }
    }

    /// For each token of a guess, its chance if those before it are right.
    pub fn chances(&self) -> impl Iterator<Item = f64> {
        std::iter::repeat(self.chance)
    }

    pub fn token_seconds(&self) -> f64 {
        self.seconds.unwrap_or(0.0)
    }

    /// The `count` tokens that it finds likeliest after `tokens`.
    pub fn guess(&mut self, tokens: &[u32], count: usize) -> &[u32] {
        self.guessed.clear();
        // Whatever stops it, such as a shorter context than the large model has, only makes the draft shorter.
        let _ = self.write(tokens, count);
        &self.guessed
    }

    fn write(&mut self, tokens: &[u32], count: usize) -> Result<()> {
        let shared = self.context.sequence.common(&tokens[..tokens.len() - 1]);
        self.context.rewind(shared);
        let mut new = &tokens[self.context.tokens().len()..];
        let cpu = self.context.model.cpu;
        for _ in 0..count {
            let start = Instant::now();
            let logits = &self.context.feed(new)?[..self.vocabulary];
            let token = vector::position_of_largest(cpu, logits) as u32;
            // More new tokens than that are a prompt, which is read only once.
            if new.len() <= 2 {
                let seconds = start.elapsed().as_secs_f64();
                let mean = self.seconds.get_or_insert(seconds);
                *mean = mean.min(2.0 * seconds);
                blend(mean, seconds.min(2.0 * *mean), SAMPLE_SHARE);
            }
            self.guessed.push(token);
            new = &self.guessed[self.guessed.len() - 1..];
        }
        Ok(())
    }

    /// Takes the tokens that followed the last guess, or the last pass without one.
    pub fn learn(&mut self, outcome: &[u32]) {
        for is_right in verdicts(&self.guessed, outcome) {
            blend(&mut self.chance, is_right.into(), SAMPLE_SHARE);
        }
        if self.guessed.is_empty() {
            self.chance = self.chance.max(self.chance + RECOVERY * (FIRST_CHANCE - self.chance));
            self.seconds = self.seconds.map(|seconds| seconds * (1.0 - RECOVERY));
        }
        self.guessed.clear();
    }
}
