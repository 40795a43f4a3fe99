//! What a batch has computed for some tokens, and can hand to another sequence that starts with them.

use super::Scored;
use crate::layer::Cache;
use crate::model::SequenceCore;

pub(super) struct Prefix {
    pub core: SequenceCore,
    /// Of the second token and those after it, as far as anyone asked for them.
    pub scores: Vec<Scored>,
}

/// What one sequence hands to another. The pages of the cache are shared, not copied.
pub(super) struct Start {
    pub cache: Cache,
    pub scores: Vec<Scored>,
}

impl Prefix {
    pub fn computed(&self) -> usize {
        self.core.computed()
    }

    /// The memory that the cache adds to that of the `others`, once all the tokens are computed. So many positions are
    /// `promised` to it by one of them.
    pub fn bytes_beside<'a>(&self, others: impl Iterator<Item = &'a Self>, promised: usize) -> usize {
        let (cache, positions) = (&self.core.cache, self.core.with_drafts().len());
        let shared = others.map(|other| cache.shared_with(&other.core.cache)).fold(promised, usize::max);
        cache.bytes_for(positions) - cache.shareable_bytes(shared)
    }

    /// Readies the cache for all the tokens. What that makes wrong is forgotten.
    pub fn aim(&mut self) {
        if self.core.aim() {
            self.scores.clear();
        }
    }

    /// How many tokens the two have in common at their start, and compute alike.
    pub fn common(&self, other: &Self) -> usize {
        let are_alike = self.core.cache.is_long() == other.core.cache.is_long();
        if are_alike { self.core.common(other.core.tokens()) } else { 0 }
    }

    /// Whether it has all that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        self.common(other) == other.core.tokens().len() && self.scores.len() >= other.scores.len()
    }

    pub fn start(&self, count: usize) -> Start {
        let mut cache = self.core.cache.clone();
        cache.truncate(count);
        Start { cache, scores: self.scores.iter().take(count).cloned().collect() }
    }

    /// Frees all that was computed.
    pub fn forget(&mut self) {
        self.core.forget();
        self.scores.clear();
    }

    pub fn without_pending(mut self) -> Self {
        self.core.truncate(self.computed());
        self
    }
}
