//! A model as a list of blocks, in terms that every family shares, and the tensors that follow from that.

mod block;
mod check;
mod drafting;
mod parts;
mod pooling;
mod role;
mod rope;
mod spec;

use serde::{Deserialize, Serialize};

pub use self::block::*;
pub use self::check::{MOST_CONTEXT, check_block_count};
pub use self::parts::*;
pub use self::pooling::*;
pub use self::role::{Id, Role};
pub use self::rope::*;
pub use self::spec::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The checkpoint's `model_type`. No pass depends on it.
    pub family: String,
    pub vocabulary: usize,
    pub hidden: usize,
    pub context: usize,
    /// Whether a table has a row for each position, which is added to the token's.
    pub learned_positions: bool,
    pub norm: NormKind,
    pub norm_epsilon: f32,
    /// Whether the head's weights are the embedding's.
    pub tied: bool,
    /// What a row of the embedding is multiplied by.
    pub embedding_factor: f32,
    pub logit_divisor: f32,
    /// The bound that a tanh then keeps the logits within.
    pub logit_cap: Option<f32>,
    pub own_inputs: Option<OwnInputsConfig>,
    pub blocks: Vec<BlockConfig>,
    /// Whether one more block follows the last norm, and drafts. It is like the last that has attention.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub drafting_head: bool,
    /// If this is an *assistant*, which can only draft, the hidden size of the model that it drafts for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assists: Option<usize>,
    /// Whether the norm before each half of a block replaces the residual stream, as in BERT. That is the same as a norm
    /// after each half, with one more after the embedding.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub norms_stream: bool,
    /// The rows of its [table of types](Self::type_table).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_types: Option<usize>,
    /// What an encoder has in the place of the head.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pooling: Option<PoolingConfig>,
}

/// Gives each block an input of its own, which depends on the token alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OwnInputsConfig {
    /// Rows of their table, which has one for each token at least.
    pub rows: usize,
    /// Columns of that for each block.
    pub width: usize,
    pub activation: Activation,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NormKind {
    Rms,
    /// Takes out the mean, and has a bias.
    Layer,
}

impl Config {
    /// With RMS norms, a head of its own and no factors. Its family, context and epsilon are yet to be set.
    pub fn plain(vocabulary: usize, hidden: usize, blocks: Vec<BlockConfig>) -> Self {
        Self {
            family: String::new(),
            vocabulary,
            hidden,
            context: 0,
            learned_positions: false,
            norm: NormKind::Rms,
            norm_epsilon: 0.0,
            tied: false,
            embedding_factor: 1.0,
            logit_divisor: 1.0,
            logit_cap: None,
            own_inputs: None,
            blocks,
            drafting_head: false,
            assists: None,
            norms_stream: false,
            token_types: None,
            pooling: None,
        }
    }

    /// Puts `mixer` into each block that `has_it`.
    pub fn give_mixer(&mut self, mixer: &MixerConfig, has_it: impl Fn(usize) -> bool) {
        let blocks = self.blocks.iter_mut().enumerate().filter(|&(index, _)| has_it(index));
        blocks.for_each(|(_, block)| block.mixer = mixer.clone());
    }

    /// Puts `experts` in the place of the MLP, in each block that `has_them`.
    pub fn give_experts(&mut self, experts: ExpertsConfig, has_them: impl Fn(usize) -> bool) {
        let blocks = self.blocks.iter_mut().enumerate().filter(|&(index, _)| has_them(index));
        blocks.for_each(|(_, block)| block.feed_forward = FeedForwardConfig::Experts(experts));
    }

    pub fn attentions(&self) -> impl Iterator<Item = &AttentionConfig> {
        self.blocks.iter().filter_map(BlockConfig::attention)
    }

    /// Each with the number of its block.
    pub fn attentions_mut(&mut self) -> impl Iterator<Item = (usize, &mut AttentionConfig)> {
        self.blocks.iter_mut().enumerate().filter_map(|(index, block)| match &mut block.mixer {
            MixerConfig::Attention(attention) => Some((index, attention)),
            MixerConfig::DeltaNet(_) | MixerConfig::Convolution(_) => None,
        })
    }

    /// Those of the blocks that have no experts.
    pub fn mlps_mut(&mut self) -> impl Iterator<Item = &mut MlpConfig> {
        self.blocks.iter_mut().filter_map(|block| match &mut block.feed_forward {
            FeedForwardConfig::Mlp(mlp) => Some(mlp),
            FeedForwardConfig::Experts(_) => None,
        })
    }

    /// Each RoPE of its blocks, once.
    pub fn ropes(&self) -> Vec<&RopeConfig> {
        let mut ropes = Vec::new();
        for rope in self.attentions().filter_map(|attention| attention.rope.as_ref()) {
            if !ropes.contains(&rope) {
                ropes.push(rope);
            }
        }
        ropes
    }

    /// The most tokens of a short sequence, if it has [`LongRope`].
    pub fn short_context(&self) -> Option<usize> {
        self.attentions().find_map(|attention| match &attention.rope.as_ref()?.scaling {
            Some(RopeScaling::Long(long)) => Some(long.original_context),
            _ => None,
        })
    }

    /// How many blocks a token must go through when its logits are not needed. The later ones remember nothing of it.
    pub fn remembering_blocks(&self) -> usize {
        self.blocks.iter().rposition(|block| block.lender().is_none()).map_or(0, |last| last + 1)
    }
}
