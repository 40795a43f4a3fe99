//! Which sequences hold memory, and what they share of it.

use super::{Batch, Listener};
use crate::kernel::KernelSet;

/// Ended sequences that are kept, for later prompts that start alike.
const KEPT: usize = 32;

impl<L: Listener, K: KernelSet> Batch<'_, L, K> {
    /// Shared pages count for the oldest sequence that has them.
    pub(super) fn active_bytes(&self) -> usize {
        (0..self.active.len()).map(|at| self.bytes_of(at)).sum()
    }

    fn bytes_of(&self, at: usize) -> usize {
        self.active[at].bytes_beside(&self.active[..at])
    }

    /// What the kept sequences add to that.
    pub(super) fn kept_bytes(&self) -> usize {
        let active = || self.active.iter().map(|sequence| &sequence.prefix);
        self.kept
            .iter()
            .enumerate()
            .map(|(at, kept)| kept.bytes_beside(active().chain(self.kept.range(..at)), 0))
            .sum()
    }

    /// Lets go of the sequences that have ended, or that nobody listens to. What they have computed is kept.
    pub(super) fn retire(&mut self) {
        self.waiting.retain(|sequence| !sequence.is_over());
        for sequence in self.active.extract_if(.., |sequence| sequence.is_over()) {
            let prefix = sequence.prefix.without_pending();
            let known = self.kept.iter().position(|kept| kept.covers(&prefix));
            let prefix = known.and_then(|at| self.kept.remove(at)).unwrap_or(prefix);
            self.kept.retain(|kept| !prefix.covers(kept));
            self.kept.push_back(prefix);
        }
    }

    pub(super) fn trim_kept(&mut self) {
        let room = self.capacity.cache_bytes.saturating_sub(self.active_bytes());
        while self.kept.len() > KEPT || self.kept_bytes() > room {
            self.kept.pop_front();
        }
    }

    /// A reply's length is not known beforehand, so memory is not set aside for it. If replies outgrow the
    /// memory, the youngest goes back to the queue, and its keys and values are computed again later.
    pub(super) fn admit(&mut self) {
        let mut bytes = self.active_bytes();
        while bytes > self.capacity.cache_bytes {
            bytes -= self.bytes_of(self.active.len() - 1);
            self.send_back_youngest();
        }
        while self.active.len() < self.capacity.sequences
            && let Some(next) = self.waiting.pop_front()
        {
            // What it costs shows only once it has taken what it can from the others.
            let at = self.active.len();
            self.active.push(next);
            self.share_prefix(at);
            bytes += self.bytes_of(at);
            if bytes > self.capacity.cache_bytes {
                return self.send_back_youngest();
            }
            if self.model.prompts.is_some() {
                self.trim_kept();
                let (older, youngest) = self.active.split_at_mut(at);
                youngest[0].restore(&self.model, older);
            }
        }
    }

    fn send_back_youngest(&mut self) {
        let mut youngest = self.active.pop().expect("only sequences take memory");
        youngest.start_over();
        self.waiting.push_front(youngest);
    }

    /// Gives a prompt the longest start that any sequence has computed. Of two that are as long, it takes an active
    /// one's, which costs no further memory.
    pub(super) fn share_prefix(&mut self, at: usize) {
        let sequence = &self.active[at];
        if sequence.pending() <= 1 {
            return;
        }
        let others = self.kept.iter().chain(self.active.iter().map(|other| &other.prefix));
        let wanted = others.map(|other| (sequence.could_take(other).min(other.computed()), other));
        let fork = wanted.clone().map(|(count, _)| count).max().unwrap_or(0);
        let usable = wanted.map(|(count, other)| (other.core.cache.resumable(count), other));
        let best = usable.max_by_key(|(count, _)| *count);
        if let Some((count, other)) = best.filter(|(count, _)| *count > sequence.prefix.computed()) {
            let start = other.start(count);
            self.active[at].take(start);
        }
        self.active[at].prefix.core.cache.expect_fork(fork);
    }
}
