//! What a batch may hold.

use crate::kernel::KernelSet;
use crate::model::Model;

/// What a [`Batch`](super::Batch) may hold. Further sequences wait.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Capacity {
    /// Sequences in a step; 16 by default, and at least one.
    pub sequences: usize,
    /// Bytes of keys and values, and of recurrent states and their snapshots; 4 GiB by default. A prefix that sequences
    /// share counts once, but for its windows and states.
    pub cache_bytes: usize,
}

impl Default for Capacity {
    fn default() -> Self {
        Self { sequences: 16, cache_bytes: 4 << 30 }
    }
}

impl Capacity {
    /// The most tokens that a sequence can have.
    pub fn tokens<K: KernelSet>(self, model: &Model<K>) -> usize {
        let cache = model.core.cache();
        // Memory never falls as tokens are added, so the answer can be found a bit at a time.
        let with_bit = |tokens: usize, bit: u32| {
            let more = tokens | 1 << bit;
            if more <= model.context_length() && cache.bytes_for(more) <= self.cache_bytes {
                more
            } else {
                tokens
            }
        };
        (0..=model.context_length().ilog2()).rev().fold(0, with_bit)
    }
}
