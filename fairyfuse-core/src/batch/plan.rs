//! How many tokens each active sequence runs in a step.

use std::time::Duration;

use super::{Batch, Listener, Sequence};
use crate::kernel::KernelSet;

/// Prompt tokens in a step, while no reply waits for its next token. More would be little faster.
pub(super) const CHUNK: usize = 64;
/// Prompt tokens in a step that replies wait for.
pub(super) const SHARED_CHUNK: usize = 32;
/// A prompt that has more tokens to run would slow replies for long.
pub(super) const LONG_PROMPT: usize = 256;
/// The steps that replies get between two chunks of such a prompt. A chunk takes about twice as long as all of them.
pub(super) const REPLY_STEPS: usize = 3;

impl<L: Listener, K: KernelSet> Batch<'_, L, K> {
    /// Every reply gets its one token, and prompts get equal parts of a chunk, so that a long one holds up neither the
    /// replies nor a short one.
    pub(super) fn plan(&mut self) -> Vec<usize> {
        let mut counts = vec![0; self.active.len()];
        let mut prompts = Vec::new();
        for (at, sequence) in self.active.iter().enumerate().filter(|(_, sequence)| !sequence.is_paused()) {
            if sequence.pending() == 1 {
                counts[at] = 1;
            } else if sequence.follows_any(&self.active[..at]).is_none() {
                prompts.push(at);
            }
        }
        let has_replies = counts.contains(&1);
        if !has_replies {
            self.reply_steps = 0;
        } else if self.reply_steps == 0 {
            self.reply_steps = REPLY_STEPS;
        } else {
            self.reply_steps -= 1;
            prompts.retain(|&at| self.active[at].pending() <= LONG_PROMPT);
        }

        let mut left = if has_replies { SHARED_CHUNK } else { CHUNK };
        prompts.sort_by_key(|&at| self.active[at].pending());
        for (served, &at) in prompts.iter().enumerate() {
            counts[at] = self.most_in_a_pass(at).min(left.div_ceil(prompts.len() - served));
            left -= counts[at];
        }
        self.rest_costly_grammars(&mut counts);
        counts
    }

    /// A prompt's pass ends wherever its state is wanted: by a prompt that follows it, or for the disk.
    fn most_in_a_pass(&self, at: usize) -> usize {
        let sequence = &self.active[at];
        let younger = if sequence.prefix.core.cache.has_states() { &self.active[at + 1..] } else { &[] };
        let ends = younger.iter().filter_map(|younger| younger.follows(sequence));
        ends.map(|end| end - sequence.prefix.computed())
            .fold(sequence.prefix.core.most_in_a_pass(), usize::min)
    }

    /// Takes the sequences with costly grammars out of a step, if they have had their share and others can run.
    fn rest_costly_grammars(&mut self, counts: &mut [usize]) {
        let is_cheap = |(sequence, &count): (&Sequence<L>, &usize)| count > 0 && !sequence.is_costly();
        if !self.active.iter().zip(&*counts).any(is_cheap) {
            self.grammar_debt = Duration::ZERO;
        }
        if !self.grammar_debt.is_zero() {
            let costly = self.active.iter().zip(counts).filter(|(sequence, _)| sequence.is_costly());
            costly.for_each(|(_, count)| *count = 0);
        }
    }
}
