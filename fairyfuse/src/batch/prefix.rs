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

    /// The memory of the cache, once all the tokens are computed.
    pub fn bytes(&self) -> usize {
        self.cache.bytes_for(self.tokens.len())
    }

    /// How many tokens the two have in common at their start.
    pub fn common(&self, other: &Self) -> usize {
        self.tokens.iter().zip(&other.tokens).take_while(|(ours, theirs)| ours == theirs).count()
    }

    /// Whether it has all that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        self.tokens.starts_with(&other.tokens) && self.scores.len() >= other.scores.len()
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
