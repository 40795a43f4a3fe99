//! All that a model file says besides its tensors.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Config;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    #[serde(rename = "description")]
    pub config: Config,
    pub tokens: Tokens,
    pub sampling: Sampling,
    pub conversion: Conversion,
    /// The outputs, inputs and stages of packed layers that stand for all, for a specialised build to read.
    pub shapes: BTreeSet<[usize; 3]>,
    /// Tiles in a group of a packed layer.
    pub group: usize,
}

/// What the tokenizer's own file leaves unsaid.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tokens {
    pub bos: Option<u32>,
    /// Every id that ends a reply.
    pub eos: Vec<u32>,
    /// Texts that end a reply.
    #[serde(default)]
    pub stop: Vec<String>,
    /// Ids that no reply has.
    #[serde(default)]
    pub suppressed: Vec<u32>,
    pub chat_template: Option<String>,
    /// The one that takes its place when there are tools.
    #[serde(default)]
    pub tool_template: Option<String>,
    /// The text of `bos_token`, `eos_token` and their like, for the template.
    pub special: BTreeMap<String, String>,
    /// By task, such as `query`, what an encoder wants before a text.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub prefixes: BTreeMap<String, String>,
    /// The task of a text for which none is named.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_task: Option<String>,
}

/// How the checkpoint wants to be sampled.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sampling {
    /// Zero is greedy.
    pub temperature: f32,
    /// Zero keeps every token.
    pub top_k: usize,
    pub top_p: f32,
    pub min_p: f32,
    pub repeat_penalty: f32,
}

impl Sampling {
    /// Says what is out of range, if anything is.
    pub fn check(&self) -> Result<(), String> {
        let rules = [
            ("the temperature", self.temperature, 0.0..=f32::MAX, "zero or more"),
            ("top-p", self.top_p, 0.0..=1.0, "from 0 to 1"),
            ("min-p", self.min_p, 0.0..=1.0, "from 0 to 1"),
            ("the repeat penalty", self.repeat_penalty, 0.001..=1000.0, "from 0.001 to 1000"),
        ];
        let broken = rules.into_iter().find(|(_, value, range, _)| !range.contains(value));
        broken.map_or(Ok(()), |(what, value, _, rule)| Err(format!("{what} must be {rule}, not {value}")))
    }
}

impl Default for Sampling {
    fn default() -> Self {
        Self { temperature: 0.0, top_k: 0, top_p: 1.0, min_p: 0.0, repeat_penalty: 1.0 }
    }
}

/// How the file was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Conversion {
    /// The name of the checkpoint, without the folders above it.
    pub source: String,
    /// `phasequant`, `fit`, `exact`, or `random` for a benchmark's weights.
    pub method: String,
    /// The level of `fit`.
    pub level: Option<String>,
    /// Whether its calibration text was `given` or the model's `own`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calibration: Option<String>,
    /// The names of the adapters that were merged.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub adapters: Vec<String>,
    /// The stages of every packed layer but the head, or the nearest whole number to their mean.
    pub stages: usize,
    /// The budget that chose the planes of each layer, in bits per weight.
    #[serde(default)]
    pub bits: Option<f64>,
    /// The packed matrices that hold the very weights of the source.
    #[serde(default)]
    pub exact: Vec<String>,
    /// What the source has and the file leaves out. Each is shown whenever the model is prepared.
    #[serde(default)]
    pub notices: Vec<String>,
    /// Changes whenever the source's files or the settings do.
    pub fingerprint: String,
}
