//! A tensor whose place a family is asked for.

use crate::Placement;
use crate::description::{AttentionConfig, BlockConfig, Config, Role, TensorSpec};

pub(super) struct Wanted<'a> {
    pub role: Role,
    pub config: &'a Config,
    pub spec: &'a TensorSpec,
    /// What the names of its block's tensors start with.
    pub start: String,
}

impl<'a> Wanted<'a> {
    pub fn new(config: &'a Config, spec: &'a TensorSpec, blocks: &str) -> Self {
        let start = spec.id.block.map_or(String::new(), |block| format!("{blocks}.{block}."));
        Self { role: spec.id.role, config, spec, start }
    }

    /// The full name of a `tensor` of its block.
    pub fn name(&self, tensor: &str) -> String {
        format!("{}{tensor}", self.start)
    }

    /// The `tensor` of just this name in its block.
    pub fn tensor(&self, tensor: &str) -> Placement {
        Placement::whole(self.name(tensor), &self.spec.shape)
    }

    /// The weight or the bias of a `layer` in its block.
    pub fn layer(&self, layer: &str) -> Placement {
        self.tensor(&format!("{layer}.{}", self.spec.suffix()))
    }

    /// The same for one that lies outside the blocks.
    pub fn outer_layer(&self, layer: &str) -> Placement {
        Placement::whole(format!("{layer}.{}", self.spec.suffix()), &self.spec.shape)
    }

    /// Its block's rows of such a `layer`, which has those of all blocks.
    pub fn share_of(&self, layer: &str) -> Placement {
        let rows = self.spec.shape[0];
        self.outer_layer(layer)
            .within(self.spec.id.block.unwrap_or(0) * rows, self.config.blocks.len() * rows)
    }

    /// A `layer` of its expert, where each of the `experts` has its own.
    pub fn expert_layer(&self, experts: &str, layer: &str) -> Placement {
        self.layer(&format!("{experts}.{}.{layer}", self.spec.id.expert.unwrap_or(0)))
    }

    /// Its expert's part of a tensor that has one `placement` for each.
    pub fn in_stack(&self, placement: Placement) -> Placement {
        let count = self.block().experts().map_or(1, |experts| experts.count);
        placement.stacked(self.spec.id.expert.unwrap_or(0), count)
    }

    /// Whether it comes second, where a gate and up are joined.
    pub fn is_up(&self) -> bool {
        matches!(self.role, Role::Up | Role::SharedUp | Role::ExpertUp)
    }

    /// Q, K or V in a tensor that has all three. Q takes the room of so many `copies`.
    pub fn in_qkv(&self, alone: Placement, copies: usize) -> Placement {
        let (q, kv) = (copies * self.attention().q_width(), self.attention().kv_width());
        let first = match self.role {
            Role::K => q,
            Role::V => q + kv,
            _ => 0,
        };
        alone.within(first, q + 2 * kv)
    }

    pub fn block(&self) -> &BlockConfig {
        self.config.block_config(self.spec.id.block.unwrap_or(0))
    }

    pub fn attention(&self) -> &AttentionConfig {
        self.block().attention().expect("only a block with attention has its tensors")
    }
}
