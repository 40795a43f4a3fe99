//! A model's architecture, in terms that every family shares.

use fairyfuse_shapes::limits::{MOST_INPUTS, MOST_OUTPUTS};
use serde::{Deserialize, Serialize};

use crate::kernel::delta_net::STRIP;

const MOST_BLOCKS: usize = 1024;
const MOST_HEAD_DIM: usize = 1024;
const MOST_CONTEXT: usize = 1 << 24;
const MOST_TAPS: usize = 16;
/// In all blocks together, as is the next.
const MOST_EXPERTS: usize = 1 << 16;
const MOST_STATE_VALUES: usize = 1 << 27;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    /// The checkpoint's `model_type`. A conversion chooses a tokenizer by it; nothing does when a model runs.
    pub family: String,
    pub vocabulary: usize,
    pub hidden: usize,
    pub intermediate: usize,
    pub blocks: usize,
    pub heads: usize,
    pub kv_heads: usize,
    pub head_dim: usize,
    pub context: usize,
    pub positions: Positions,
    pub norm: NormKind,
    pub norm_epsilon: f32,
    pub activation: Activation,
    /// Whether the MLP has a gate beside its up projection.
    pub gated: bool,
    /// Whether Q, K and V are one matrix.
    pub fused_qkv: bool,
    /// Whether each head of Q and K is normalised.
    pub qk_norm: bool,
    /// Whether the inputs of the output projection and of `down` are normalised, as in BitNet.
    #[serde(default)]
    pub sub_norms: bool,
    pub qkv_bias: bool,
    pub output_bias: bool,
    pub mlp_bias: bool,
    /// Whether the head's weights are the embedding's.
    pub tied: bool,
    /// For each block, how many positions a token sees, itself included. Empty if none has a limit.
    pub windows: Vec<Option<usize>>,
    /// How many of a head's dimensions RoPE turns, unless it turns all.
    #[serde(default)]
    pub rotary_dim: Option<usize>,
    /// Whether attention's output is multiplied by the sigmoid of a gate.
    #[serde(default)]
    pub attention_gate: bool,
    #[serde(default)]
    pub delta_net: Option<DeltaNetConfig>,
    #[serde(default)]
    pub experts: Option<ExpertsConfig>,
}

/// Gated DeltaNet, which some blocks have in place of attention.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DeltaNetConfig {
    /// The blocks that have it, in order.
    pub blocks: Vec<usize>,
    pub key_heads: usize,
    /// Each key head serves a run of these.
    pub value_heads: usize,
    pub key_dim: usize,
    pub value_dim: usize,
    /// The positions that the convolution sees, its own included.
    pub taps: usize,
}

impl DeltaNetConfig {
    /// The width of Q or of K.
    pub fn keys(&self) -> usize {
        self.key_heads.saturating_mul(self.key_dim)
    }

    /// The width of V.
    pub fn values(&self) -> usize {
        self.value_heads.saturating_mul(self.value_dim)
    }

    /// The width of Q, K and V together, which go through the convolution.
    pub fn channels(&self) -> usize {
        2 * self.keys() + self.values()
    }

    /// The width of all that the input projection gives: those, the gate, the betas and the alphas.
    pub fn inputs(&self) -> usize {
        self.channels() + self.values() + 2 * self.value_heads
    }
}

/// A mixture of experts, which some blocks have in place of the MLP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ExpertsConfig {
    /// The blocks that have it, in order.
    pub blocks: Vec<usize>,
    pub count: usize,
    pub per_token: usize,
    /// The width inside each.
    pub intermediate: usize,
    /// Whether the weights of a token's experts are scaled to add up to one.
    pub normalised: bool,
    /// Whether every token also goes through a shared expert, which has the size of the model's MLP.
    pub shared: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Positions {
    Learned,
    Rotary { theta: f64, scaling: Option<RopeScaling> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum RopeScaling {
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
}

/// Stretches the pairs that turn slowly, and leaves the fast ones alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Yarn {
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

impl Positions {
    /// The positions that YaRN reaches, or zero without it. A config often states only the original context.
    pub fn stretched_context(&self) -> usize {
        match self {
            Self::Rotary { scaling: Some(RopeScaling::Yarn(yarn)), .. } => {
                ((yarn.original_context as f64 * yarn.factor) as usize).min(MOST_CONTEXT)
            }
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NormKind {
    Rms,
    /// Takes out the mean, and has a bias.
    Layer,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Activation {
    Silu,
    GeluTanh,
    ReluSquared,
}

impl Config {
    /// Says what is wrong, if anything is. Nothing else here may be called before this passes.
    pub fn check(&self) -> Result<(), String> {
        let sizes = [
            ("vocabulary size", self.vocabulary, MOST_OUTPUTS),
            ("hidden size", self.hidden, MOST_INPUTS),
            ("intermediate size", self.intermediate, MOST_INPUTS),
            ("number of layers", self.blocks, MOST_BLOCKS),
            ("number of attention heads", self.heads, MOST_INPUTS),
            ("number of key-value heads", self.kv_heads, self.heads),
            ("head size", self.head_dim, MOST_HEAD_DIM),
            ("width of all heads", self.heads.saturating_mul(self.head_dim), MOST_INPUTS),
            ("context length", self.context, MOST_CONTEXT),
        ];
        let windows = self.windows.iter().flatten().map(|&window| ("sliding window", window, MOST_CONTEXT));
        check_sizes(sizes.into_iter().chain(windows))?;
        if !self.heads.is_multiple_of(self.kv_heads) {
            return Err(format!(
                "{} attention heads cannot share {} key-value heads evenly",
                self.heads, self.kv_heads
            ));
        }
        if !self.windows.is_empty() && self.windows.len() != self.blocks {
            return Err(format!("{} layer types are given for {} layers", self.windows.len(), self.blocks));
        }
        if !(self.norm_epsilon.is_finite() && self.norm_epsilon >= 0.0) {
            return Err(format!(
                "the norm's epsilon is {}; it must be a small positive number",
                self.norm_epsilon
            ));
        }
        self.delta_net.iter().try_for_each(|delta_net| self.check_delta_net(delta_net))?;
        self.experts.iter().try_for_each(|experts| self.check_experts(experts))?;
        match &self.positions {
            Positions::Learned => Ok(()),
            Positions::Rotary { theta, scaling } => self.check_rope(*theta, scaling.as_ref()),
        }
    }

    fn check_delta_net(&self, delta_net: &DeltaNetConfig) -> Result<(), String> {
        let DeltaNetConfig { key_heads, value_heads, key_dim, value_dim, taps, .. } = *delta_net;
        check_sizes([
            ("number of DeltaNet's value heads", value_heads, MOST_INPUTS),
            ("number of DeltaNet's key heads", key_heads, value_heads),
            ("size of DeltaNet's key heads", key_dim, MOST_HEAD_DIM),
            ("size of DeltaNet's value heads", value_dim, MOST_HEAD_DIM),
            ("width of DeltaNet's keys", delta_net.keys(), MOST_INPUTS),
            ("width of DeltaNet's values", delta_net.values(), MOST_INPUTS),
            ("length of DeltaNet's convolution", taps, MOST_TAPS),
        ])?;
        let state = value_heads * key_dim * value_dim.next_multiple_of(STRIP);
        check_sizes([(
            "size of DeltaNet's state in a layer",
            state,
            MOST_STATE_VALUES / delta_net.blocks.len().max(1),
        )])?;
        if !value_heads.is_multiple_of(key_heads) {
            return Err(format!(
                "DeltaNet's {value_heads} value heads cannot share {key_heads} key heads evenly"
            ));
        }
        self.check_blocks("DeltaNet", &delta_net.blocks)
    }

    fn check_experts(&self, experts: &ExpertsConfig) -> Result<(), String> {
        check_sizes([
            ("number of experts in a layer", experts.count, MOST_EXPERTS / experts.blocks.len().max(1)),
            ("number of experts per token", experts.per_token, experts.count),
            ("intermediate size of an expert", experts.intermediate, MOST_INPUTS),
        ])?;
        if !self.gated || self.mlp_bias || self.sub_norms {
            return Err("experts must have a gate, and neither biases nor norms".into());
        }
        self.check_blocks("experts", &experts.blocks)
    }

    fn check_blocks(&self, what: &str, blocks: &[usize]) -> Result<(), String> {
        if blocks.is_sorted_by(|a, b| a < b) && blocks.iter().all(|&block| block < self.blocks) {
            return Ok(());
        }
        Err(format!("the layers with {what} must be listed in order, and lie below {}", self.blocks))
    }

    fn check_rope(&self, theta: f64, scaling: Option<&RopeScaling>) -> Result<(), String> {
        let turned = self.rotary_dim();
        check_sizes([("rotary part of a head", turned, self.head_dim)])?;
        if !turned.is_multiple_of(2) {
            let what = if turned == self.head_dim { "head size" } else { "rotary part of a head" };
            return Err(format!("the {what} is {turned}; rotary positions need an even one"));
        }
        let sound = match scaling {
            None => true,
            Some(RopeScaling::Divisors(divisors)) => {
                divisors.len() == turned / 2
                    && divisors.iter().all(|&divisor| divisor > 0.0 && divisor.is_finite())
            }
            Some(&RopeScaling::Linear { factor }) => factor > 0.0,
            Some(&RopeScaling::Llama3 { factor, low, high, .. }) => factor > 0.0 && low > 0.0 && high >= low,
            Some(&RopeScaling::Yarn(Yarn {
                factor, original_context, fast_turns, slow_turns, gain, ..
            })) => {
                let numbers = [factor, original_context as f64, fast_turns, slow_turns, gain];
                numbers.iter().all(|&number| number > 0.0 && number.is_finite()) && theta > 1.0
            }
        };
        if sound && theta > 0.0 {
            return Ok(());
        }
        Err("RoPE's theta and factors must be positive, and its high-frequency factor at least its low one"
            .into())
    }

    /// The widths of Q and of K or V.
    pub fn attention_widths(&self) -> (usize, usize) {
        (self.heads * self.head_dim, self.kv_heads * self.head_dim)
    }

    /// How many of a head's dimensions RoPE turns.
    pub fn rotary_dim(&self) -> usize {
        self.rotary_dim.unwrap_or(self.head_dim)
    }

    /// The blocks that have DeltaNet, in order.
    pub fn delta_net_blocks(&self) -> &[usize] {
        self.delta_net.as_ref().map_or(&[], |delta_net| &delta_net.blocks)
    }
}

/// Each size comes with its name and its limit.
fn check_sizes<'a>(sizes: impl IntoIterator<Item = (&'a str, usize, usize)>) -> Result<(), String> {
    match sizes.into_iter().find(|&(_, found, most)| !(1..=most).contains(&found)) {
        Some((what, found, most)) => Err(format!("the {what} is {found}; it must be from 1 to {most}")),
        None => Ok(()),
    }
}
