//! What the blocks remember of one sequence: keys and values for attention, and states for DeltaNet.

mod kv;
mod states;

use std::ops::Range;

pub(super) use self::kv::KvCache;
pub(super) use self::states::BlockState;
use self::states::States;
use crate::error::Result;
use crate::format::Config;

/// The most positions that a pass can add as *drafts*, which cost nothing to take back.
pub(crate) const MOST_DRAFTED: usize = 7;

/// A clone shares its memory until either side writes to it.
#[derive(Clone)]
pub(crate) struct Cache {
    pub(super) kv: KvCache,
    states: Option<States>,
}

impl Cache {
    pub fn new(config: &Config) -> Self {
        Self::for_blocks(config, 0..config.blocks)
    }

    /// For some of a model's blocks. Each has a *slot*: its place among those of them that have its kind of mixer.
    pub fn for_blocks(config: &Config, blocks: Range<usize>) -> Self {
        let with_state = config.delta_net_blocks().iter().filter(|block| blocks.contains(block)).count();
        let sizes = config.delta_net.as_ref().filter(|_| with_state > 0);
        Self {
            kv: KvCache::new(config, blocks.len() - with_state),
            states: sizes.map(|sizes| States::new(sizes, with_state)),
        }
    }

    /// Positions held.
    pub fn len(&self) -> usize {
        self.kv.len()
    }

    /// The most memory that `positions` take.
    pub fn bytes_for(&self, positions: usize) -> usize {
        self.kv.bytes_for(positions) + self.states.as_ref().map_or(0, |states| states.bytes_for(positions))
    }

    /// Adds `count` positions, of which the last few may be `drafted`. Every block must then write them.
    /// After an error it must be truncated.
    pub fn grow(&mut self, count: usize, drafted: usize) -> Result<()> {
        assert!(drafted < count && drafted <= MOST_DRAFTED);
        self.kv.grow(count)?;
        self.states.as_mut().map_or(Ok(()), |states| states.grow(count, drafted))
    }

    /// The positions that would be left if it were truncated to `len`. With DeltaNet, they may be fewer.
    pub fn resumable(&self, len: usize) -> usize {
        self.states.as_ref().map_or(len.min(self.len()), |states| states.resumable(len))
    }

    /// Keeps at most `len` positions. The caller must compute again what [`resumable`](Self::resumable) lacks.
    pub fn truncate(&mut self, len: usize) {
        self.kv.truncate(self.resumable(len));
        if let Some(states) = &mut self.states {
            states.truncate(len);
        }
    }

    pub(super) fn state_mut(&mut self, slot: usize) -> BlockState<'_> {
        self.states.as_mut().expect("a cache is made for the blocks that use it").block_mut(slot)
    }
}
