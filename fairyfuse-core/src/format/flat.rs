//! The form in which formats 1 and 2 describe a model: all blocks alike, with lists of those that differ.
//! It is also the summary that `inspect` gives.

use serde::{Deserialize, Serialize};

use super::*;

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FlatConfig {
    family: String,
    vocabulary: usize,
    hidden: usize,
    intermediate: usize,
    blocks: usize,
    heads: usize,
    kv_heads: usize,
    head_dim: usize,
    context: usize,
    positions: Positions,
    norm: NormKind,
    norm_epsilon: f32,
    activation: Activation,
    gated: bool,
    fused_qkv: bool,
    qk_norm: bool,
    #[serde(default)]
    sub_norms: bool,
    qkv_bias: bool,
    output_bias: bool,
    mlp_bias: bool,
    tied: bool,
    /// By block. It may be empty if none has one.
    windows: Vec<Option<usize>>,
    /// How many of a head's dimensions RoPE turns, unless it turns all.
    #[serde(default)]
    rotary_dim: Option<usize>,
    #[serde(default)]
    attention_gate: bool,
    #[serde(default)]
    delta_net: Option<FlatDeltaNet>,
    #[serde(default)]
    experts: Option<FlatExperts>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Positions {
    Learned,
    Rotary {
        theta: f64,
        scaling: Option<RopeScaling>,
    },
    /// Only in a summary.
    None,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FlatDeltaNet {
    blocks: Vec<usize>,
    key_heads: usize,
    value_heads: usize,
    key_dim: usize,
    value_dim: usize,
    taps: usize,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FlatExperts {
    blocks: Vec<usize>,
    count: usize,
    per_token: usize,
    intermediate: usize,
    normalised: bool,
    /// Whether they have a shared expert, of the size of the model's MLP.
    shared: bool,
}

impl FlatConfig {
    /// The same model as a list of blocks, which has yet to be checked.
    pub fn describe(&self) -> Result<Config, String> {
        check_block_count(self.blocks)?;
        let Self { intermediate, activation, gated, mlp_bias: bias, sub_norms: sub_norm, .. } = *self;
        let mlp = MlpConfig { intermediate, activation, gated, bias, sub_norm };
        let block = |index: usize| {
            let attention =
                AttentionConfig { window: self.windows.get(index).copied().flatten(), ..self.attention() };
            BlockConfig::plain(MixerConfig::Attention(attention), FeedForwardConfig::Mlp(mlp))
        };
        let mut config = Config {
            family: self.family.clone(),
            context: self.context,
            learned_positions: self.positions == Positions::Learned,
            norm: self.norm,
            norm_epsilon: self.norm_epsilon,
            tied: self.tied,
            ..Config::plain(self.vocabulary, self.hidden, (0..self.blocks).map(block).collect())
        };
        if let Some(FlatDeltaNet { ref blocks, key_heads, value_heads, key_dim, value_dim, taps }) =
            self.delta_net
        {
            let sizes = DeltaNetConfig { key_heads, value_heads, key_dim, value_dim, taps };
            config.give_mixer(&MixerConfig::DeltaNet(sizes), |index| blocks.contains(&index));
        }
        if let Some(FlatExperts { ref blocks, count, per_token, intermediate, normalised, shared }) =
            self.experts
        {
            let experts = ExpertsConfig {
                count,
                per_token,
                expert: MlpConfig { intermediate, ..mlp },
                router: RouterConfig { normalised, ..RouterConfig::USUAL },
                shared: shared.then_some((mlp, Sharing::Gated)),
            };
            config.give_experts(experts, |index| blocks.contains(&index));
        }
        Ok(config)
    }

    fn attention(&self) -> AttentionConfig {
        let rope = match &self.positions {
            Positions::Rotary { theta, scaling } => Some(RopeConfig {
                turned: self.rotary_dim.unwrap_or(self.head_dim),
                theta: *theta,
                scaling: scaling.clone(),
            }),
            Positions::Learned | Positions::None => None,
        };
        AttentionConfig {
            heads: self.heads,
            kv_heads: self.kv_heads,
            head_dim: self.head_dim,
            keys: if self.fused_qkv { Keys::Fused } else { Keys::Own },
            rope,
            qk_norms: self.qk_norm,
            gate: self.attention_gate.then_some(Gate::PerValue),
            sub_norm: self.sub_norms,
            input_bias: self.qkv_bias,
            output_bias: self.output_bias,
            ..AttentionConfig::default()
        }
    }

    /// Where blocks differ, it has the sizes of the first of each kind.
    pub fn summary(config: &Config) -> Self {
        let attention = config.attentions().next().cloned().unwrap_or_default();
        let dense = config.blocks.iter().find(|block| block.experts().is_none());
        let mlp = dense.unwrap_or(&config.blocks[0]).mlp();
        let windows: Vec<_> = config.blocks.iter().map(|block| block.attention()?.window).collect();
        let those_with = |has: fn(&BlockConfig) -> bool| {
            (0..config.blocks.len()).filter(|&at| has(&config.blocks[at])).collect()
        };
        let rope = config.ropes().first().copied();
        Self {
            family: config.family.clone(),
            vocabulary: config.vocabulary,
            hidden: config.hidden,
            intermediate: mlp.intermediate,
            blocks: config.blocks.len(),
            heads: attention.heads,
            kv_heads: attention.kv_heads,
            head_dim: attention.head_dim,
            context: config.context,
            positions: match rope {
                Some(rope) => Positions::Rotary { theta: rope.theta, scaling: rope.scaling.clone() },
                None if config.learned_positions => Positions::Learned,
                None => Positions::None,
            },
            norm: config.norm,
            norm_epsilon: config.norm_epsilon,
            activation: mlp.activation,
            gated: mlp.gated,
            fused_qkv: attention.keys == Keys::Fused,
            qk_norm: attention.qk_norms,
            sub_norms: attention.sub_norm,
            qkv_bias: attention.input_bias,
            output_bias: attention.output_bias,
            mlp_bias: mlp.bias,
            tied: config.tied,
            windows: if windows.iter().any(Option::is_some) { windows } else { Vec::new() },
            rotary_dim: rope.map(|rope| rope.turned).filter(|&turned| turned != attention.head_dim),
            attention_gate: attention.gate.is_some(),
            delta_net: config.blocks.iter().find_map(BlockConfig::delta_net).map(|sizes| {
                let DeltaNetConfig { key_heads, value_heads, key_dim, value_dim, taps } = sizes;
                let blocks = those_with(|block| block.delta_net().is_some());
                FlatDeltaNet { blocks, key_heads, value_heads, key_dim, value_dim, taps }
            }),
            experts: config.blocks.iter().find_map(BlockConfig::experts).map(|experts| FlatExperts {
                blocks: those_with(|block| block.experts().is_some()),
                count: experts.count,
                per_token: experts.per_token,
                intermediate: experts.expert.intermediate,
                normalised: experts.router.normalised,
                shared: experts.shared.is_some(),
            }),
        }
    }
}
