//! What drafts cost on this machine, and how many are worth that.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::blend;
use crate::layer::MOST_DRAFTED;

/// What a drafted token is taken to cost before it is timed, as a share of a pass. It is on the low side, so that
/// drafts get tried.
const FIRST_COST: f64 = 0.3;
/// The weight of one timing in a mean.
const TIMING_SHARE: f64 = 0.3;
/// A timing counts as no more than this many times what was expected, since the process may have been held up.
const OUTLIER: f64 = 1.5;
/// How fast a cost that is not timed again returns to the first guess.
const FORGETTING: f64 = 0.002;
/// A smaller gain than this could be an error of measurement.
const LEAST_GAIN: f64 = 1.05;

/// The times of a model's passes, which all of its contexts share.
#[derive(Default)]
pub(crate) struct PassTimes(Mutex<Times>);

#[derive(Clone, Copy)]
pub(super) struct Times {
    /// Of a pass without drafts.
    seconds: Option<f64>,
    /// How many times as long a pass takes with one drafted token, with two, and so on.
    costs: [f64; MOST_DRAFTED],
}

pub(super) struct Plan {
    pub drafted: usize,
    /// The tokens per second to expect, against those without drafts.
    pub gain: f64,
}

impl PassTimes {
    /// Takes the time of a pass of one token, and so many `drafted` ones.
    pub fn record(&self, drafted: usize, time: Duration) {
        self.lock().record(drafted, time.as_secs_f64());
    }

    pub(super) fn get(&self) -> Times {
        *self.lock()
    }

    fn lock(&self) -> MutexGuard<'_, Times> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for Times {
    fn default() -> Self {
        Self { seconds: None, costs: std::array::from_fn(|at| 1.0 + FIRST_COST * (at + 1) as f64) }
    }
}

impl Times {
    fn record(&mut self, drafted: usize, seconds: f64) {
        for (cost, first) in self.costs.iter_mut().zip(Self::default().costs) {
            blend(cost, first, FORGETTING);
        }
        match (drafted, &mut self.seconds) {
            (0, mean) => {
                let mean = mean.get_or_insert(seconds);
                // The first passes may have waited for the disk.
                *mean = mean.min(OUTLIER * seconds);
                blend(mean, seconds.min(OUTLIER * *mean), TIMING_SHARE);
            }
            (_, Some(plain)) => {
                let cost = &mut self.costs[drafted - 1];
                blend(cost, (seconds / *plain).min(OUTLIER * *cost).max(1.0), TIMING_SHARE);
            }
            (_, None) => {}
        }
    }

    /// The best length for a draft whose tokens have these `chances`, and take `token_seconds` each to make.
    pub fn best_plan(&self, chances: impl Iterator<Item = f64>, token_seconds: f64) -> Plan {
        let mut best = Plan { drafted: 0, gain: LEAST_GAIN };
        let Some(plain) = self.seconds else { return best };
        let mut all_right = 1.0;
        let mut tokens = 1.0;
        let mut cost = 1.0_f64;
        for (drafted, (chance, timed)) in (1..).zip(chances.zip(self.costs)) {
            all_right *= chance;
            tokens += all_right;
            cost = cost.max(timed);
            let gain = tokens / (cost + drafted as f64 * token_seconds / plain);
            if gain > best.gain {
                best = Plan { drafted, gain };
            }
        }
        best
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The length that it settles on, where each drafted token adds `cost` to a pass of one second.
    fn settled(cost: f64, chance: f64, token_seconds: f64) -> usize {
        let mut times = Times::default();
        let mut counts = [0; MOST_DRAFTED + 1];
        for _ in 0..300 {
            let drafted = times.best_plan(std::iter::repeat(chance), token_seconds).drafted;
            times.record(drafted, 1.0 + cost * drafted as f64);
            counts[drafted] += 1;
        }
        (0..counts.len()).max_by_key(|&drafted| counts[drafted]).unwrap()
    }

    #[test]
    fn the_length_follows_times_and_chances() {
        assert_eq!(settled(0.05, 0.95, 0.0), MOST_DRAFTED);
        assert_eq!(settled(0.3, 0.5, 0.0), 1);
        assert_eq!(settled(0.3, 0.2, 0.0), 0);
        assert_eq!(settled(1.0, 0.9, 0.0), 0);
        assert_eq!(settled(0.05, 0.95, 1.0), 0);
    }

    #[test]
    fn one_slow_pass_does_not_end_drafting() {
        let mut times = Times::default();
        times.record(0, 1.0);
        (1..=MOST_DRAFTED).for_each(|drafted| times.record(drafted, 1000.0));
        assert!(times.best_plan(std::iter::repeat(0.9), 0.0).drafted > 0);
    }
}
