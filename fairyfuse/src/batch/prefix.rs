//! Tokens, and what has been computed for the first of them.

use super::Scored;
use crate::layer::Cache;

pub(super) struct Prefix {
    pub tokens: Vec<u32>,
    pub cache: Cache,
    /// Of the second token and those after it, as far as anyone asked for them.
    pub scores: Vec<Scored>,
}

/// What one sequence hands to another. The pages of the cache are shared, not copied.
pub(super) struct Start {
    pub cache: Cache,
    pub scores: Vec<Scored>,
}

impl Prefix {
    /// The tokens whose keys and values are known.
    pub fn computed(&self) -> usize {
        self.cache.len()
    }

    /// The memory that the cache adds to that of the `others`, once all the tokens are computed. So many positions are
    /// `promised` to it by one of them.
    pub fn bytes_beside<'a>(&self, others: impl Iterator<Item = &'a Self>, promised: usize) -> usize {
        let shared = others.map(|other| self.cache.shared_with(&other.cache)).fold(promised, usize::max);
        self.cache.bytes_for(self.tokens.len()) - self.cache.shareable_bytes(shared)
    }

    /// Readies the cache for all the tokens. What that makes wrong is forgotten.
    pub fn aim(&mut self) {
        if self.cache.aim_at(self.tokens.len()) {
            self.scores.clear();
        }
    }

    /// How many tokens the two have in common at their start, and compute alike.
    pub fn common(&self, other: &Self) -> usize {
        if self.cache.is_long() != other.cache.is_long() {
            return 0;
        }
        self.tokens.iter().zip(&other.tokens).take_while(|(ours, theirs)| ours == theirs).count()
    }

    /// Whether it has all that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        self.common(other) == other.tokens.len() && self.scores.len() >= other.scores.len()
    }

    pub fn start(&self, count: usize) -> Start {
        let mut cache = self.cache.clone();
        cache.truncate(count);
        Start { cache, scores: self.scores.iter().take(count).cloned().collect() }
    }

    /// Frees all that was computed.
    pub fn forget(&mut self) {
        self.cache.truncate(0);
        self.scores.clear();
    }

    pub fn without_pending(mut self) -> Self {
        self.tokens.truncate(self.computed());
        self
    }
}
