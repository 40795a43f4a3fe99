//! The end of an *encoder*: a model that gives one vector or one score for a whole text, and has no head.

use fairyfuse_shapes::limits::MOST_INPUTS;
use serde::{Deserialize, Serialize};

use super::*;

const DENSE_ROLES: [Role; 2] = [Role::FirstDense, Role::SecondDense];
/// BERT has two, and some checkpoints of it keep room for sixteen.
const MOST_TOKEN_TYPES: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolingConfig {
    pub mode: Pooling,
    /// The layers that the pooled vector goes through.
    pub dense: Vec<DenseConfig>,
    pub outcome: Outcome,
    /// The most tokens in a text, if the checkpoint was meant for fewer than its context.
    pub most_tokens: Option<usize>,
}

/// Which hidden states make the vector.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pooling {
    First,
    Last,
    Mean,
    /// The largest of each value.
    Max,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DenseConfig {
    pub outputs: usize,
    pub bias: bool,
    pub tanh: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Vector,
    /// A vector of length one.
    UnitVector,
    /// How well the second text of a pair answers the first.
    Score,
}

impl PoolingConfig {
    pub fn plain(mode: Pooling, outcome: Outcome) -> Self {
        Self { mode, dense: Vec::new(), outcome, most_tokens: None }
    }
}

impl Config {
    /// Puts `pooling` in the place of the head.
    pub fn pooled(self, pooling: PoolingConfig) -> Self {
        Self { pooling: Some(pooling), tied: false, ..self }
    }

    /// A row for each type of token, which is added to the token's own. The second text of a pair has the second type.
    pub fn type_table(&self) -> Option<TensorSpec> {
        self.token_types.map(|types| TensorSpec::weight(Id::outer(Role::TokenTypes), &[types, self.hidden]))
    }

    /// The layers after the pooling, in their order.
    pub fn dense_layers(&self) -> Vec<ProjectionSpec> {
        let layers = self.pooling.iter().flat_map(|pooling| &pooling.dense);
        let mut width = self.hidden;
        let spec = |(dense, role): (&DenseConfig, Role)| {
            let matrix =
                MatrixSpec::new(Id::outer(role), dense.outputs, std::mem::replace(&mut width, dense.outputs));
            ProjectionSpec::of(MatrixSpec { bias: dense.bias, stays_dense: true, ..matrix })
        };
        layers.zip(DENSE_ROLES).map(spec).collect()
    }

    /// Says what is wrong with these parts, if anything is.
    pub(super) fn check_pooling(&self) -> Result<(), String> {
        check::check_sizes([("number of token types", self.token_types.unwrap_or(1), MOST_TOKEN_TYPES)])?;
        let Some(pooling) = &self.pooling else {
            let looks_ahead = self.attentions().any(|attention| attention.both_ways);
            return if looks_ahead {
                Err("attention in both directions needs a pooling".into())
            } else {
                Ok(())
            };
        };
        // All blocks take turns in one block's cache.
        let size = |block: &BlockConfig| {
            let attention =
                block.attention().filter(|it| !matches!(it.keys, Keys::Borrowed(_) | Keys::Lent))?;
            Some((attention.kv_heads, attention.head_dim))
        };
        let first = size(&self.blocks[0]);
        if first.is_none()
            || self.blocks.iter().any(|block| size(block) != first)
            || self.drafting_head
            || self.tied
        {
            return Err(
                "embeddings are implemented only where every layer has attention of its own, of one size"
                    .into(),
            );
        }
        check::check_sizes([("longest text", pooling.most_tokens.unwrap_or(1), self.context)])?;
        if pooling.dense.len() > DENSE_ROLES.len() {
            return Err(format!(
                "{} dense layers follow the pooling, and at most two may",
                pooling.dense.len()
            ));
        }
        pooling.dense.iter().try_for_each(|dense| {
            check::check_sizes([("width of a dense layer", dense.outputs, MOST_INPUTS)])
        })?;
        match pooling.dense.last().map_or(self.hidden, |dense| dense.outputs) {
            labels @ 2.. if pooling.outcome == Outcome::Score => Err(format!(
                "this classifier has {labels} labels, and only rerankers are implemented, which have one"
            )),
            _ => Ok(()),
        }
    }
}
