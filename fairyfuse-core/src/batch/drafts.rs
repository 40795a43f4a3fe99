//! Drafts for the replies of a step.

use std::cmp::Reverse;

use super::{Batch, Listener, Sequence};
use crate::kernel::KernelSet;
use crate::model::Drafting;

/// More replies than this share the reading of the weights well enough, which is all that drafts could gain.
pub(super) const MOST_DRAFTING: usize = 3;

impl<L: Listener, K: KernelSet> Batch<'_, L, K> {
    /// Gives drafts to the sequences, which are to run these `counts` of tokens, and returns how many. It is `None` unless
    /// the step is of a few replies alone, and will go on so: a prompt changes the arithmetic of the tokens beside it, and
    /// drafts must not change which those are.
    pub(super) fn add_drafts(&mut self, counts: &[usize]) -> Option<usize> {
        let is_alone = self.active.len() == 1;
        let is_settled = self.waiting.is_empty() && !self.active.iter().any(Sequence::is_costly);
        let are_few = is_alone || (2..=MOST_DRAFTING).contains(&self.active.len()) && is_settled;
        let keep_their_arithmetic = self.model.shared_arithmetic(self.active.len()) == self.model.decoding();
        let all_run = counts.iter().all(|&count| count == 1) && self.active.iter().all(Sequence::is_decoding);
        if !(are_few && all_run && keep_their_arithmetic) {
            return None;
        }
        self.match_drafters();
        let mut parts: Vec<_> = self.active.iter_mut().map(Sequence::for_drafts).collect();
        let replies = parts.iter_mut().zip(&mut self.drafters);
        let mut replies: Vec<_> = replies
            .map(|((sequence, understudy), drafter)| Drafting { sequence, drafter, understudy })
            .collect();
        self.model.add_drafts(&mut replies);
        let drafted = replies.iter().map(|reply| reply.sequence.drafts().len()).sum();
        drop(parts);
        // Each sequence has room for its own drafts, but together they may outgrow the memory.
        if self.active_bytes() > self.capacity.cache_bytes {
            self.active.iter_mut().for_each(|sequence| sequence.prefix.core.keep_drafts(0));
            return Some(0);
        }
        Some(drafted)
    }

    /// Puts the drafters in the order of the sequences. Each gets the one that has seen most of its tokens.
    fn match_drafters(&mut self) {
        for (at, sequence) in self.active.iter().enumerate() {
            let seen = |&other: &usize| Reverse(sequence.prefix.core.common(self.drafters[other].seen()));
            let best = (at..MOST_DRAFTING).min_by_key(seen).unwrap_or(at);
            self.drafters.swap(at, best);
        }
    }
}
