//! Guesses with a model's drafting head or its assistant, which follow on from its hidden state.

use super::shortlist::Shortlist;
use crate::cancel::Cancel;
use crate::layer::Cache;
use crate::model::{ModelCore, RunState, SequenceCore};

pub(super) struct Follower {
    state: RunState,
    /// While a draft is made: the sequence's cache, and the tokens that have gone through the head.
    ahead: Option<(Cache, usize)>,
    /// The hidden state before the next of those.
    hidden: Vec<f32>,
}

impl Follower {
    pub fn new(model: &ModelCore, cancel: &Cancel) -> Self {
        let state = RunState { cancel: cancel.clone(), ..model.run_state() };
        Self { state, ahead: None, hidden: vec![0.0; model.config().hidden] }
    }

    /// Lets go of the sequence's pages, which its pass would otherwise have to copy.
    pub fn end_draft(&mut self) {
        self.ahead = None;
    }

    /// Its logits after the pending token and the drafts of `sequence`, and how many tokens it had to run for them.
    pub fn logits(
        &mut self,
        model: &ModelCore,
        sequence: &SequenceCore,
        shortlist: &Shortlist,
    ) -> Option<(&[f32], usize)> {
        let head = model.drafting_head.as_ref()?;
        if self.ahead.is_none() {
            // That there is one also shows that the cache still has the whole window of its last position.
            self.hidden.copy_from_slice(sequence.cache.hidden_state_before(sequence.computed())?);
            self.ahead = Some((sequence.cache.for_drafts(head.is_own()), sequence.computed()));
        }
        let (cache, done) = self.ahead.as_mut()?;
        let new = &sequence.with_drafts()[*done..];
        for &token in new {
            head.step(model, &mut self.state, cache, token, &mut self.hidden).ok()?;
            *done += 1;
        }
        head.head(model).score(&mut self.state, model.decoding(), shortlist.runs());
        Some((&self.state.logits, new.len()))
    }
}
