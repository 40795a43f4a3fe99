//! What a pass of a few tokens costs on this machine.
//!
//! The machine's speed drifts, and a sequence grows. So costs are learned only where one pass has more or fewer tokens than
//! the one before it, and all else is put down to the time of a plain pass.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::blend;
use crate::layer::MOST_DRAFTED;

/// What a further token is taken to cost before it is timed, as a share of a pass. It is on the low side, so that
/// drafts get tried.
const FIRST_COST: f64 = 0.15;
/// The weight of one timing in the time of a plain pass, and its least weight in a cost.
const PLAIN_SHARE: f64 = 0.5;
const COST_SHARE: f64 = 0.08;
/// How fast that weight falls to its least, as timings come.
const SETTLING: f64 = 0.5;
/// A timing counts as no more than this many times what was expected, since the process may have been held up.
const OUTLIER: f64 = 1.5;
/// How fast a cost that is not timed again returns to the first guess.
const FORGETTING: f64 = 0.002;
/// The most passes with drafts in a row, before they are compared with one that has none.
const MOST_IN_A_ROW: u32 = 32;
/// Once a cost has turned out too low by this share, every such pass is compared, until the costs hold.
const SURPRISE: f64 = 0.2;

/// The times of a model's passes, which all of its contexts share.
#[derive(Default)]
pub(crate) struct PassTimes(Mutex<Times>);

#[derive(Clone, Copy, Default)]
pub(super) struct Times {
    /// Of a pass of one token.
    pub seconds: Option<f64>,
    /// What a second token adds to that, a third, and so on.
    steps: [Step; MOST_DRAFTED],
    /// The tokens of the last pass.
    last: usize,
    /// How many passes in a row have had drafts.
    in_a_row: u32,
    is_surprised: bool,
}

#[derive(Clone, Copy, Default)]
struct Step {
    cost: f64,
    timings: u32,
}

impl PassTimes {
    /// Takes the time of a pass of so many `replies`, with so many `drafts` in all.
    pub fn record(&self, replies: usize, drafts: usize, time: Duration) {
        self.lock().record(replies, drafts, time.as_secs_f64());
    }

    pub(super) fn get(&self) -> Times {
        *self.lock()
    }

    fn lock(&self) -> MutexGuard<'_, Times> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Times {
    /// Of a pass of so many `tokens`, in passes of one.
    pub fn cost(&self, tokens: usize) -> f64 {
        1.0 + self.step_costs().take(tokens - 1).sum::<f64>()
    }

    /// A step that has not been timed costs what the one before it does.
    fn step_costs(&self) -> impl Iterator<Item = f64> {
        self.steps.iter().scan(FIRST_COST, |cost, step| {
            *cost = if step.timings > 0 { step.cost } else { *cost };
            Some(*cost)
        })
    }

    /// Whether it has timed a pass without drafts lately enough.
    pub fn has_a_baseline(&self) -> bool {
        self.seconds.is_some() && self.in_a_row < if self.is_surprised { 1 } else { MOST_IN_A_ROW }
    }

    pub fn record(&mut self, replies: usize, drafts: usize, seconds: f64) {
        let tokens = replies + drafts;
        let alone = seconds.max(1e-9) / self.cost(tokens);
        // The first passes may have waited for the disk.
        let plain = self.seconds.map_or(alone, |plain| plain.min(OUTLIER * alone));
        let found = alone.min(OUTLIER * plain) / plain * self.cost(tokens);
        if self.seconds.is_some() {
            self.learn(tokens, found - self.cost(tokens));
        }
        let mut mean = plain;
        blend(&mut mean, found * plain / self.cost(tokens), PLAIN_SHARE);
        self.in_a_row = if drafts == 0 { 0 } else { self.in_a_row.saturating_add(1) };
        (self.seconds, self.last) = (Some(mean), tokens);
    }

    /// Spreads the `excess` cost of a pass over the steps between its `tokens` and those of the last one.
    fn learn(&mut self, tokens: usize, excess: f64) {
        let between = tokens.min(self.last) - 1..tokens.max(self.last) - 1;
        // A smaller pass that is slower than expected shows that the last one was not so costly.
        let excess =
            if tokens > self.last { excess } else { -excess * self.cost(self.last) / self.cost(tokens) };
        if !between.is_empty() {
            self.is_surprised = excess > SURPRISE * self.cost(tokens.max(self.last));
        }
        let before = *self;
        for ((at, step), cost) in self.steps.iter_mut().enumerate().zip(before.step_costs()) {
            if between.contains(&at) {
                step.timings = step.timings.saturating_add(1);
                let share = (1.0 + SETTLING * f64::from(step.timings)).recip().max(COST_SHARE);
                step.cost = (cost + share * excess / between.len() as f64).clamp(0.0, 1.0);
            } else if step.cost > FIRST_COST {
                blend(&mut step.cost, FIRST_COST, FORGETTING);
            }
        }
    }
}
