//! What a cache has for a drafting head or an assistant: the last hidden states, and a copy to run ahead in.

use super::Cache;

/// The hidden states of the last few positions, as far as a pass has given them.
#[derive(Clone, Default)]
pub(super) struct HiddenStates {
    first: usize,
    width: usize,
    rows: Vec<f32>,
}

impl HiddenStates {
    pub(super) fn truncate(&mut self, len: usize) {
        self.rows.truncate(len.saturating_sub(self.first) * self.width);
    }
}

impl Cache {
    /// Keeps `rows` of this `width` as the hidden states of its last positions, in the place of any others.
    pub fn keep_hidden_states(&mut self, rows: &[f32], width: usize) {
        (self.hidden.first, self.hidden.width) = (self.len - rows.len() / width, width);
        rows.clone_into(&mut self.hidden.rows);
    }

    /// The hidden state before a `position`, if the last pass gave it.
    pub fn hidden_state_before(&self, position: usize) -> Option<&[f32]> {
        let HiddenStates { first, width, rows } = &self.hidden;
        rows.chunks((*width).max(1)).nth(position.checked_sub(first + 1)?)
    }

    /// A copy without its states. It has only the drafting head's pages if it is `for_head`, and can then grow.
    pub fn for_drafts(&self, for_head: bool) -> Self {
        let lists = if for_head { &self.lists[..1] } else { &self.lists };
        Self { lists: lists.to_vec(), states: None, hidden: HiddenStates::default(), ..*self }
    }
}
