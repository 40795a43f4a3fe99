//! Rotary positions.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RopeConfig {
    /// How many of a head's first dimensions form the pairs.
    pub turned: usize,
    pub theta: f64,
    pub scaling: Option<RopeScaling>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum RopeScaling {
    Linear {
        factor: f64,
    },
    Llama3 {
        factor: f64,
        low: f64,
        high: f64,
        original_context: usize,
    },
    /// What each frequency is divided by.
    Divisors(Vec<f64>),
    Yarn(Yarn),
    /// Only the first so many `pairs` turn, each `factor` times as slowly as it would if all did.
    Proportional {
        pairs: usize,
        factor: f64,
    },
    Long(LongRope),
}

/// Stretches the pairs that turn slowly, and leaves the fast ones alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Yarn {
    pub factor: f64,
    pub original_context: usize,
    /// A pair that turns this often within the original context is left alone.
    pub fast_turns: f64,
    /// One that turns this rarely is stretched in full.
    pub slow_turns: f64,
    /// Whether the blend between the two starts and ends on a whole pair.
    pub whole_pairs: bool,
    /// What Q and K are multiplied by.
    pub gain: f64,
}

/// Has one list of divisors for short sequences, and another for all positions of a long one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LongRope {
    pub short: Vec<f64>,
    pub long: Vec<f64>,
    /// The most tokens of a short sequence.
    pub original_context: usize,
    /// What Q and K are multiplied by.
    pub gain: f64,
}
