//! The parts that draft from a model's hidden state and the token after it.
//!
//! A *drafting head* lies in the model's own file, as the block after its last. It has keys and values of its own, and
//! shares the output matrix. An *assistant* is a file of its own: it reads the model's keys and values, and has its own
//! output matrix.

use super::*;

impl Config {
    /// Whether `id` is a part of its drafting head.
    pub fn is_drafting(&self, id: Id) -> bool {
        id.block == Some(self.blocks.len())
    }

    /// Block `index`, which may be that of the drafting head.
    pub fn block_config(&self, index: usize) -> &BlockConfig {
        self.blocks.get(index).or(self.last_with_attention()).expect("a drafting head has passed its check")
    }

    fn last_with_attention(&self) -> Option<&BlockConfig> {
        self.blocks.iter().rfind(|block| block.attention().is_some())
    }

    fn drafting_id(&self, role: Role) -> Id {
        Id { role, block: self.drafting_head.then_some(self.blocks.len()), expert: None }
    }

    /// From a token's embedding and the hidden state before it, side by side.
    pub fn draft_input(&self) -> ProjectionSpec {
        let inputs = 2 * self.assists.unwrap_or(self.hidden);
        ProjectionSpec::of(MatrixSpec::new(self.drafting_id(Role::DraftInput), self.hidden, inputs))
    }

    /// From an assistant's hidden state to what stands in for the model's.
    pub fn draft_output(&self) -> Option<ProjectionSpec> {
        Some(ProjectionSpec::of(MatrixSpec::new(Id::outer(Role::DraftOutput), self.assists?, self.hidden)))
    }

    /// Those of a drafting head: for the embedding, for the hidden state, and for its own output.
    pub fn draft_norms(&self) -> [NormSpec; 3] {
        [Role::DraftEmbeddingNorm, Role::DraftStateNorm, Role::DraftNorm]
            .map(|role| NormSpec { id: self.drafting_id(role), ..self.final_norm() })
    }

    pub(super) fn drafting_parts(&self) -> Vec<Part> {
        if let Some(output) = self.draft_output() {
            return [self.draft_input(), output].map(Part::Projection).into();
        }
        if !self.drafting_head {
            return Vec::new();
        }
        let norms = self.draft_norms().into_iter().flat_map(NormSpec::parts);
        norms
            .chain([Part::Projection(self.draft_input())])
            .chain(self.block(self.blocks.len()).parts)
            .collect()
    }

    /// Says what is wrong with these parts, if anything is.
    pub(super) fn check_drafting(&self) -> Result<(), String> {
        let are_lent = |block: &BlockConfig| block.attention().is_some_and(|it| it.keys == Keys::Lent);
        if self.blocks.iter().any(|block| are_lent(block) != self.assists.is_some()) {
            return Err(
                "every layer of an assistant reads another model's cache, and no other layer does".into()
            );
        }
        let keeps_all = |block: &BlockConfig| {
            block.attention().is_some_and(|it| it.keys == Keys::Own && it.window.is_none())
        };
        let is_sound = match self.assists {
            Some(_) => !self.drafting_head && self.own_inputs.is_none(),
            None if self.drafting_head => {
                self.own_inputs.is_none() && self.last_with_attention().is_some_and(keeps_all)
            }
            None => return Ok(()),
        };
        if !is_sound {
            return Err("a layer that drafts needs plain attention, and no input of its own".into());
        }
        let inputs = self.assists.unwrap_or(self.hidden).saturating_mul(2);
        check::check_sizes([("width of a draft's input", inputs, fairyfuse_shapes::limits::MOST_INPUTS)])
    }
}
