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

    /// Sets `out` to the hidden state before a `position`. It is zero before the first, and where the sequence was taken up
    /// in the middle of a pass. That can make a draft worse, and nothing else.
    pub fn hidden_state_before(&self, position: usize, out: &mut [f32]) {
        let row = position.checked_sub(self.hidden.first + 1);
        match row.and_then(|row| self.hidden.rows.chunks(out.len()).nth(row)) {
            Some(state) => out.copy_from_slice(state),
            None => out.fill(0.0),
        }
    }

    /// A copy without its states. It has only the drafting head's pages if it is `for_head`, and can then grow.
    pub fn for_drafts(&self, for_head: bool) -> Self {
        let lists = if for_head { &self.lists[..1] } else { &self.lists };
        Self { lists: lists.to_vec(), states: None, hidden: HiddenStates::default(), ..*self }
    }
}
