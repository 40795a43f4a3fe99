//! The angles of rotary position embeddings.

use std::f64::consts::TAU;

use super::Place;
use crate::format::{RopeConfig, RopeScaling, Yarn};
use crate::os::{Aligned, Grain, Team};

pub(crate) struct Rope {
    /// Radians per position, for each pair of a head's dimensions: in a short sequence, and in a long one.
    frequencies: [Vec<f32>; 2],
    /// What every cosine and sine is multiplied by.
    gain: f32,
}

impl Rope {
    pub fn new(config: &RopeConfig) -> Self {
        let frequencies =
            |is_long| (0..config.turned / 2).map(|pair| frequency(config, pair, is_long) as f32).collect();
        let gain = match &config.scaling {
            Some(RopeScaling::Yarn(yarn)) => yarn.gain,
            Some(RopeScaling::Long(long)) => long.gain,
            _ => 1.0,
        };
        Self { frequencies: [false, true].map(frequencies), gain: gain as f32 }
    }

    /// Fills `out` with a row of angles for each of `places`.
    pub fn fill(&self, team: &Team, places: impl Iterator<Item = Place> + Clone, out: &mut Aligned<f32>) {
        let width = 2 * self.frequencies[0].len();
        let rows = out.resize(places.clone().count() * width).chunks_mut(width);
        team.for_each(places.zip(rows), Grain::for_cost(30 * width), |(place, row)| self.angles(place, row));
    }

    /// Fills `out` with the cosines for a `place`, then the sines. Angles are F32, as in training.
    fn angles(&self, place: Place, out: &mut [f32]) {
        let frequencies = &self.frequencies[usize::from(place.is_long)];
        let (cos, sin) = out.split_at_mut(frequencies.len());
        for ((cos, sin), frequency) in cos.iter_mut().zip(sin).zip(frequencies) {
            (*sin, *cos) = (place.position as f32 * frequency).sin_cos();
        }
        out.iter_mut().for_each(|value| *value *= self.gain);
    }
}

fn frequency(&RopeConfig { turned, theta, ref scaling }: &RopeConfig, pair: usize, is_long: bool) -> f64 {
    let plain = theta.powf(-2.0 * pair as f64 / turned as f64);
    match scaling {
        None => plain,
        Some(RopeScaling::Divisors(divisors)) => plain / divisors[pair],
        Some(RopeScaling::Proportional { pairs, .. }) if pair >= *pairs => 0.0,
        Some(RopeScaling::Linear { factor } | RopeScaling::Proportional { factor, .. }) => plain / factor,
        Some(RopeScaling::Long(rope)) => plain / if is_long { rope.long[pair] } else { rope.short[pair] },
        Some(RopeScaling::Yarn(yarn)) => {
            let stretched = stretched_share(yarn, pair, turned, theta);
            plain * (1.0 - stretched + stretched / yarn.factor)
        }
        // Pairs that turn often within the original context stay, slow ones are stretched, and
        // those in between are blended.
        &Some(RopeScaling::Llama3 { factor, low, high, original_context }) => {
            let turns = original_context as f64 * plain / TAU;
            let kept = if turns >= high { 1.0 } else { ((turns - low) / (high - low)).max(0.0) };
            plain * (kept + (1.0 - kept) / factor)
        }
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
