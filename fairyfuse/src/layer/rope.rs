//! The angles of rotary position embeddings.

use std::f64::consts::TAU;

use crate::format::RopeScaling;

pub(crate) struct Rope {
    /// Radians per position, for each pair of a head's dimensions.
    frequencies: Vec<f32>,
}

impl Rope {
    pub fn new(head_dim: usize, theta: f64, scaling: Option<&RopeScaling>) -> Self {
        let frequency = |pair: usize| {
            let plain = theta.powf(-2.0 * pair as f64 / head_dim as f64);
            match scaling {
                None => plain,
                Some(RopeScaling::Divisors(divisors)) => plain / divisors[pair],
                Some(RopeScaling::Linear { factor }) => plain / factor,
                // Pairs that turn often within the original context stay, slow ones are stretched, and
                // those in between are blended.
                Some(&RopeScaling::Llama3 { factor, low, high, original_context }) => {
                    let turns = original_context as f64 * plain / TAU;
                    let kept = if turns >= high { 1.0 } else { ((turns - low) / (high - low)).max(0.0) };
                    plain * (kept + (1.0 - kept) / factor)
                }
            }
        };
        Self { frequencies: (0..head_dim / 2).map(|pair| frequency(pair) as f32).collect() }
    }

    /// Fills `out` with the cosines for `position`, then the sines. Angles are F32, as in training.
    pub fn angles(&self, position: usize, out: &mut [f32]) {
        let (cos, sin) = out.split_at_mut(self.frequencies.len());
        for ((cos, sin), frequency) in cos.iter_mut().zip(sin).zip(&self.frequencies) {
            (*sin, *cos) = (position as f32 * frequency).sin_cos();
        }
    }
}
