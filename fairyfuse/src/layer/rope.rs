//! The angles of rotary position embeddings.

use std::f64::consts::TAU;

use crate::format::{RopeScaling, Yarn};
use crate::os::{Aligned, Grain, Team};

pub(crate) struct Rope {
    /// Radians per position, for each pair of a head's dimensions.
    frequencies: Vec<f32>,
    /// What every cosine and sine is multiplied by.
    gain: f32,
}

impl Rope {
    /// For a head of which `turned` dimensions turn.
    pub fn new(turned: usize, theta: f64, scaling: Option<&RopeScaling>) -> Self {
        let frequency = |pair: usize| {
            let plain = theta.powf(-2.0 * pair as f64 / turned as f64);
            match scaling {
                None => plain,
                Some(RopeScaling::Divisors(divisors)) => plain / divisors[pair],
                Some(RopeScaling::Linear { factor }) => plain / factor,
                Some(RopeScaling::Yarn(yarn)) => {
                    let stretched = stretched_share(yarn, pair, turned, theta);
                    plain * (1.0 - stretched + stretched / yarn.factor)
                }
                // Pairs that turn often within the original context stay, slow ones are stretched, and
                // those in between are blended.
                Some(&RopeScaling::Llama3 { factor, low, high, original_context }) => {
                    let turns = original_context as f64 * plain / TAU;
                    let kept = if turns >= high { 1.0 } else { ((turns - low) / (high - low)).max(0.0) };
                    plain * (kept + (1.0 - kept) / factor)
                }
            }
        };
        let gain = if let Some(RopeScaling::Yarn(yarn)) = scaling { yarn.gain as f32 } else { 1.0 };
        Self { frequencies: (0..turned / 2).map(|pair| frequency(pair) as f32).collect(), gain }
    }

    /// Fills `out` with a row of angles for each of `positions`.
    pub fn fill(&self, team: &Team, positions: impl Iterator<Item = usize> + Clone, out: &mut Aligned<f32>) {
        let width = 2 * self.frequencies.len();
        let rows = out.resize(positions.clone().count() * width).chunks_mut(width);
        team.for_each(positions.zip(rows), Grain::for_cost(30 * width), |(position, row)| {
            self.angles(position, row)
        });
    }

    /// Fills `out` with the cosines for `position`, then the sines. Angles are F32, as in training.
    fn angles(&self, position: usize, out: &mut [f32]) {
        let (cos, sin) = out.split_at_mut(self.frequencies.len());
        for ((cos, sin), frequency) in cos.iter_mut().zip(sin).zip(&self.frequencies) {
            (*sin, *cos) = (position as f32 * frequency).sin_cos();
        }
        out.iter_mut().for_each(|value| *value *= self.gain);
    }
}

/// Rises in a straight line from zero at the last pair that is fast, to one at the first that is slow.
fn stretched_share(yarn: &Yarn, pair: usize, turned: usize, theta: f64) -> f64 {
    let pair_that_turns =
        |turns: f64| turned as f64 * (yarn.original_context as f64 / (turns * TAU)).ln() / (2.0 * theta.ln());
    let mut fast = pair_that_turns(yarn.fast_turns).max(0.0);
    let mut slow = pair_that_turns(yarn.slow_turns).min(turned as f64 - 1.0);
    if yarn.whole_pairs {
        fast = fast.floor();
        slow = slow.ceil();
    }
    let width = if fast == slow { 0.001 } else { slow - fast };
    ((pair as f64 - fast) / width).clamp(0.0, 1.0)
}
