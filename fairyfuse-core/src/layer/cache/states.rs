//! The states of a sequence's recurrent blocks, and a few earlier copies of them.
//!
//! A state sums up all positions so far, so it cannot be cut short as keys and values can. To go back, a sequence
//! takes up the last *snapshot* from before that point, and computes the rest again.
//!
//! Drafts are taken back too often for that. They stay out of the state, and each block keeps their inputs in a
//! *backlog*, which the next pass takes in first.

use std::sync::Arc;

use crate::error::Result;
use crate::format::{ConvolutionConfig, DeltaNetConfig};
use crate::kernel::delta_net::{STRIP, StripRow};
use crate::os::Pages;

const MOST_SNAPSHOTS: usize = 4;
/// Positions between two snapshots, while tokens come one at a time.
const INTERVAL: usize = 256;

/// The bytes that one block keeps.
#[derive(Clone, Copy)]
pub(super) struct StateShape {
    /// Of the first two parts of a [`BlockState`].
    summary: usize,
    history: usize,
    /// Of one position in its backlog.
    input: usize,
}

impl StateShape {
    pub fn of_delta_net(sizes: &DeltaNetConfig) -> Self {
        Self {
            summary: sizes.value_heads
                * sizes.value_dim.div_ceil(STRIP)
                * sizes.key_dim
                * size_of::<StripRow>(),
            history: (sizes.taps - 1) * sizes.channels() * size_of::<f32>(),
            input: sizes.inputs() * size_of::<f32>(),
        }
    }

    pub fn of_convolution(sizes: &ConvolutionConfig, channels: usize) -> Self {
        let input = channels * size_of::<f32>();
        Self { summary: 0, history: (sizes.taps - 1) * input, input }
    }

    /// Each block's state starts on a cache line.
    fn padded(&self) -> usize {
        (self.summary + self.history).next_multiple_of(64).max(64)
    }
}

/// A clone shares its memory until either side writes to it.
#[derive(Clone)]
pub(crate) struct States {
    /// The earliest first. The last is the present, and the others are snapshots.
    versions: Vec<Version>,
    /// Whether the last pass had several tokens.
    follows_prompt: bool,
    /// By block.
    backlogs: Vec<Vec<f32>>,
    /// The positions in the backlogs that still count. They follow the present version.
    drafted: usize,
    /// How many of those the running pass found.
    accepted: usize,
    /// By block.
    shapes: Arc<[StateShape]>,
}

#[derive(Clone)]
struct Version {
    /// The positions that it sums up.
    len: usize,
    memory: Arc<Pages>,
    /// Whether the pass that followed it had several tokens.
    opens_prompt: bool,
}

pub(crate) struct BlockState<'a> {
    /// What sums up all positions, in whatever form its mixer has.
    pub summary: &'a mut [u8],
    /// The convolution's inputs at the last positions, the earliest first.
    pub history: &'a mut [f32],
    /// Starts with the inputs of `accepted` positions that the state has yet to take in. The pass must leave
    /// those of its own `drafted` positions here.
    pub backlog: &'a mut Vec<f32>,
    pub accepted: usize,
    pub drafted: usize,
}

impl States {
    pub(super) fn new(shapes: Vec<StateShape>) -> Self {
        Self {
            versions: Vec::new(),
            follows_prompt: false,
            backlogs: vec![Vec::new(); shapes.len()],
            drafted: 0,
            accepted: 0,
            shapes: shapes.into(),
        }
    }

    /// The most memory that it takes with so many `positions`.
    pub fn bytes_for(&self, positions: usize) -> usize {
        positions.min(1 + MOST_SNAPSHOTS) * self.version_bytes()
            + positions.min(super::MOST_DRAFTED) * self.shapes.iter().map(|shape| shape.input).sum::<usize>()
    }

    #[cfg(test)]
    pub(super) fn held(&self) -> impl Iterator<Item = &[u8]> {
        self.versions.iter().map(|version| &version.memory[..])
    }

    /// The state after `len` positions, with which a pass of a prompt has just ended.
    pub(super) fn present(&self, len: usize) -> &[u8] {
        let present = self.versions.last().filter(|present| present.len == len);
        &present.expect("a prompt leaves no backlog").memory
    }

    /// Starts anew from such a state.
    pub(super) fn resume(&mut self, len: usize, memory: Pages) {
        self.versions = vec![Version { len, memory: Arc::new(memory), opens_prompt: false }];
        (self.follows_prompt, self.drafted) = (true, 0);
    }

    pub(super) fn version_bytes(&self) -> usize {
        self.shapes.iter().map(StateShape::padded).sum()
    }

    /// The most positions, up to `len`, that it can go back to.
    pub fn resumable(&self, len: usize) -> usize {
        match self.versions.last() {
            Some(present) if present.len <= len => len.min(present.len + self.drafted),
            _ => self.versions.iter().map(|version| version.len).rfind(|&held| held <= len).unwrap_or(0),
        }
    }

    /// Goes back to what [`resumable`](Self::resumable) finds.
    pub fn truncate(&mut self, len: usize) {
        let present = self.versions.last().map_or(0, |present| present.len);
        self.drafted = self.drafted.min(len.saturating_sub(present));
        if present > len {
            self.versions.retain(|version| version.len <= len);
            // A sequence that came back here may do so again.
            self.follows_prompt = true;
        }
    }

    /// Adds `count` positions, of which the last are `drafted`. Every block must then take them in.
    pub fn grow(&mut self, count: usize, drafted: usize) -> Result<()> {
        let certain = count - drafted;
        self.advance(self.drafted + certain, certain > 1)?;
        self.accepted = std::mem::replace(&mut self.drafted, drafted);
        Ok(())
    }

    /// Readies a present version for `count` more positions.
    ///
    /// Sequences most often part where a prompt starts or ends, so snapshots are left there.
    fn advance(&mut self, count: usize, is_prompt: bool) -> Result<()> {
        let len = self.versions.last().map_or(0, |present| present.len);
        let last_snapshot = self.resumable(len.saturating_sub(1));
        let leaves_snapshot = is_prompt || self.follows_prompt || len - last_snapshot >= INTERVAL;
        self.follows_prompt = is_prompt;
        if let Some(present) = self.versions.last_mut()
            && !leaves_snapshot
            && Arc::get_mut(&mut present.memory).is_some()
        {
            present.len += count;
            return Ok(());
        }

        if leaves_snapshot && self.versions.len() > MOST_SNAPSHOTS {
            self.versions.remove(self.least_useful(count, is_prompt));
        }
        let mut memory = Pages::zeroed(self.version_bytes())?;
        if let Some(present) = self.versions.last_mut() {
            memory.copy_from_slice(&present.memory);
            present.opens_prompt = is_prompt;
        }
        if !leaves_snapshot {
            self.versions.pop();
        }
        self.versions.push(Version { len: len + count, memory: Arc::new(memory), opens_prompt: false });
        Ok(())
    }

    /// The snapshot to give up before a pass of `count` tokens.
    ///
    /// A reply moves its last snapshot along, so that however long it gets, those of its prompt stay. Else it is the
    /// one that leaves the smallest gap for its age, so that snapshots thin out with age.
    fn least_useful(&self, count: usize, is_prompt: bool) -> usize {
        let newest = self.versions.len() - 2;
        if !is_prompt && !self.versions[newest].opens_prompt {
            return newest;
        }
        let now = self.versions[newest + 1].len + count;
        let worth = |at: usize| {
            let before = at.checked_sub(1).map_or(0, |before| self.versions[before].len);
            (self.versions[at + 1].len - before) as f64 / (now - self.versions[at].len) as f64
        };
        (0..newest).min_by(|&a, &b| worth(a).total_cmp(&worth(b))).unwrap_or(0)
    }

    /// The state of a block, after [`grow`](Self::grow).
    pub fn block_mut(&mut self, block: usize) -> BlockState<'_> {
        let present = self.versions.last_mut().and_then(|present| Arc::get_mut(&mut present.memory));
        let memory = present.expect("`grow` leaves a present version that is not shared");
        let (start, shape) = (self.shapes[..block].iter().map(StateShape::padded).sum(), self.shapes[block]);
        let (summary, rest) = memory[start..].split_at_mut(shape.summary);
        BlockState {
            summary,
            history: bytemuck::cast_slice_mut(&mut rest[..shape.history]),
            backlog: &mut self.backlogs[block],
            accepted: self.accepted,
            drafted: self.drafted,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn states() -> States {
        let sizes = DeltaNetConfig { key_heads: 1, value_heads: 1, key_dim: 1, value_dim: 1, taps: 2 };
        States::new(vec![StateShape::of_delta_net(&sizes)])
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(64))]

        #[test]
        fn memory_is_bounded_and_the_last_pass_of_a_prompt_can_be_undone(
            counts in prop::collection::vec(prop_oneof![Just(1_usize), 2..300_usize], 1..60),
        ) {
            let mut states = states();
            let mut len = 0;
            for count in counts {
                states.grow(count, 0)?;
                prop_assert!(count == 1 || states.resumable(len) == len);
                len += count;
                prop_assert!(states.versions.len() * states.version_bytes() <= states.bytes_for(len));
            }
        }
    }

    #[test]
    fn drafts_are_taken_back_one_by_one_and_leave_no_snapshot() {
        let mut states = states();
        let mut len = 0;
        for accepted in [0, 3, 7, 1, 7, 7] {
            states.grow(8, 7).unwrap();
            len += 1 + accepted;
            states.truncate(len);
            assert_eq!(states.resumable(usize::MAX), len);
        }
        assert!(states.versions.len() <= 2);
    }

    /// A chat template may change the last tokens of a prompt once they are history.
    #[test]
    fn a_long_reply_can_be_taken_back_to_near_its_end_and_to_just_before_its_start() {
        for passes in 2..9 {
            let mut states = states();
            let prompt = passes * 250;
            vec![250; passes].into_iter().chain([1; 3000]).for_each(|count| states.grow(count, 0).unwrap());
            assert_eq!(states.resumable(prompt - 2), prompt - 250);
            assert!(states.resumable(prompt + 2999) >= prompt + 2999 - INTERVAL);
        }
    }
}
