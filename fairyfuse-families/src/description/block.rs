//! One block: a *mixer*, which lets a token see earlier ones, and a *feed-forward* part, which works on it alone.

use serde::{Deserialize, Serialize};

use super::RopeConfig;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BlockConfig {
    pub mixer: MixerConfig,
    pub feed_forward: FeedForwardConfig,
    /// Whether the outputs of those two are normalised, as their inputs always are.
    pub output_norms: bool,
    /// What they are multiplied by as they join the residual stream.
    pub branch_factor: f32,
    /// Whether a learned number multiplies the stream at the block's end.
    pub output_scale: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MixerConfig {
    Attention(AttentionConfig),
    DeltaNet(DeltaNetConfig),
    Convolution(ConvolutionConfig),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FeedForwardConfig {
    Mlp(MlpConfig),
    Experts(ExpertsConfig),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AttentionConfig {
    pub heads: usize,
    pub kv_heads: usize,
    pub head_dim: usize,
    pub keys: Keys,
    pub rope: Option<RopeConfig>,
    /// Whether a token sees later ones too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub both_ways: bool,
    /// How many positions a token sees in a direction, itself included.
    pub window: Option<usize>,
    /// What scores are multiplied by, unless that is one over the root of `head_dim`.
    pub scale: Option<f32>,
    pub growth: Option<Growth>,
    /// Whether each head of Q and K is normalised.
    pub qk_norms: bool,
    /// Whether each head of V is, without weights.
    pub value_norm: bool,
    /// Whether each head has a learned score that takes part in the softmax, and has no value.
    pub sinks: bool,
    /// The sigmoid of a gate multiplies the heads' outputs.
    pub gate: Option<Gate>,
    /// Whether the input of the output projection is normalised.
    pub sub_norm: bool,
    pub input_bias: bool,
    pub output_bias: bool,
}

/// Where attention's keys and values come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keys {
    /// Q, K and V are three matrices.
    #[default]
    Own,
    /// They are one.
    Fused,
    /// The values are the keys, before their norm and RoPE.
    AreValues,
    /// From the cache of this earlier block.
    Borrowed(usize),
    /// From the last cache of its kind in the model that it assists.
    Lent,
}

/// Multiplies scores by `1 + factor · ln(1 + ⌊position / period⌋)`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Growth {
    pub factor: f32,
    pub period: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Gate {
    PerValue,
    PerHead,
}

/// Gated DeltaNet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeltaNetConfig {
    pub key_heads: usize,
    /// Each key head serves a run of these.
    pub value_heads: usize,
    pub key_dim: usize,
    pub value_dim: usize,
    /// The positions that the convolution sees, its own included.
    pub taps: usize,
}

/// Projects to B, C and x, and gives `C · convolution(B · x)`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConvolutionConfig {
    pub taps: usize,
    pub bias: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MlpConfig {
    pub intermediate: usize,
    pub activation: Activation,
    /// Whether it has a gate beside its up projection.
    pub gated: bool,
    pub bias: bool,
    /// Whether the input of `down` is normalised.
    pub sub_norm: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Activation {
    Silu,
    Gelu,
    GeluTanh,
    ReluSquared,
    /// `(up + 1) · g · sigmoid(slope · g)`, where the gate `g` and the size of `up` are cut off at `limit`.
    Clamped {
        slope: f32,
        limit: f32,
    },
}

/// A mixture of experts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExpertsConfig {
    pub count: usize,
    pub per_token: usize,
    /// Each of them.
    pub expert: MlpConfig,
    pub router: RouterConfig,
    /// An MLP that every token goes through.
    pub shared: Option<(MlpConfig, Sharing)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterConfig {
    pub scoring: Scoring,
    /// Whether the weights of a token's experts are scaled to add up to one.
    pub normalised: bool,
    /// What they are then multiplied by.
    pub factor: f32,
    /// Whether each expert has a learned factor too.
    pub expert_scales: bool,
    /// Whether the router's matrix has a bias.
    pub bias: bool,
    /// Whether each expert has one that is added to its weight, for the choice alone.
    pub selection_bias: bool,
}

/// How the router's scores become weights.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scoring {
    Softmax,
    Sigmoid,
}

/// How the output of a shared MLP joins that of the experts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sharing {
    Added,
    /// Times the sigmoid of a score of its own.
    Gated,
    /// Each of the two is normalised first. The router and the experts have their own norms of the stream.
    NormedApart,
}

impl BlockConfig {
    /// With norms before its two parts only, and no factors.
    pub fn plain(mixer: MixerConfig, feed_forward: FeedForwardConfig) -> Self {
        Self { mixer, feed_forward, output_norms: false, branch_factor: 1.0, output_scale: false }
    }

    pub fn attention(&self) -> Option<&AttentionConfig> {
        if let MixerConfig::Attention(attention) = &self.mixer { Some(attention) } else { None }
    }

    pub fn delta_net(&self) -> Option<DeltaNetConfig> {
        if let MixerConfig::DeltaNet(delta_net) = self.mixer { Some(delta_net) } else { None }
    }

    pub fn experts(&self) -> Option<ExpertsConfig> {
        if let FeedForwardConfig::Experts(experts) = self.feed_forward { Some(experts) } else { None }
    }

    /// The MLP that every token takes, or else that of each expert.
    pub fn mlp(&self) -> MlpConfig {
        match self.feed_forward {
            FeedForwardConfig::Mlp(mlp) => mlp,
            FeedForwardConfig::Experts(experts) => {
                experts.shared.map_or(experts.expert, |(shared, _)| shared)
            }
        }
    }

    /// The block whose keys and values it reads, if that is another.
    pub fn lender(&self) -> Option<usize> {
        if let Keys::Borrowed(lender) = self.attention()?.keys { Some(lender) } else { None }
    }
}

impl AttentionConfig {
    pub fn q_width(&self) -> usize {
        self.heads.saturating_mul(self.head_dim)
    }

    /// The width of K, or of V.
    pub fn kv_width(&self) -> usize {
        self.kv_heads.saturating_mul(self.head_dim)
    }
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

impl MlpConfig {
    pub fn gated(intermediate: usize, activation: Activation) -> Self {
        Self { intermediate, activation, gated: true, bias: false, sub_norm: false }
    }
}

impl RouterConfig {
    /// A softmax over the experts that were chosen.
    pub const USUAL: Self = Self {
        scoring: Scoring::Softmax,
        normalised: true,
        factor: 1.0,
        expert_scales: false,
        bias: false,
        selection_bias: false,
    };
}

impl ExpertsConfig {
    pub fn sharing(&self) -> Option<Sharing> {
        self.shared.map(|(_, sharing)| sharing)
    }
}
