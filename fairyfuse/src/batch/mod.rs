//! Many replies at once. They share each pass over the weights, and join and leave between two passes.

#![forbid(unsafe_code)]

mod prefix;
mod sequence;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Instant;

use self::prefix::Prefix;
pub(crate) use self::prefix::Scored;
pub(crate) use self::sequence::{Event, Listener, Sequence};
use crate::kernel::KernelSet;
use crate::layer::{Arithmetic, Cache};
use crate::model::{Drafter, Model, RunState};

/// Prompt tokens in a step, while no reply waits for its next token. More would be little faster.
const CHUNK: usize = 64;
/// Prompt tokens in a step that replies wait for.
const SHARED_CHUNK: usize = 32;
/// Ended sequences that are kept, for later prompts that start alike.
const KEPT: usize = 32;

/// What a batch may hold.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    /// Sequences in a step.
    pub sequences: usize,
    /// Bytes of keys and values, and of DeltaNet's states and snapshots. What sequences share counts for each.
    pub cache_bytes: usize,
}

impl Capacity {
    /// The most tokens that a sequence can have.
    pub fn tokens<K: KernelSet>(self, model: &Model<K>) -> usize {
        let cache = Cache::new(model.config());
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

pub(crate) struct Batch<'m, K, L> {
    model: &'m Model<K>,
    capacity: Capacity,
    state: RunState,
    drafter: Drafter<'m, K>,
    /// The oldest first, in all three.
    waiting: VecDeque<Sequence<L>>,
    active: Vec<Sequence<L>>,
    kept: VecDeque<Prefix>,
}

impl<'m, K: KernelSet, L: Listener> Batch<'m, K, L> {
    pub fn new(model: &'m Model<K>, capacity: Capacity) -> Self {
        let (waiting, active, kept) = Default::default();
        let state = model.run_state();
        Self { model, capacity, drafter: Drafter::new(model, &state.cancel), state, waiting, active, kept }
    }

    /// Queues a sequence that can never have more than [`Capacity::tokens`].
    pub fn add(&mut self, sequence: Sequence<L>) {
        self.waiting.push_back(sequence);
    }

    pub fn active(&self) -> usize {
        self.active.len()
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// The memory that the keys and values can take by the end of the next step.
    pub fn cache_bytes(&self) -> usize {
        self.active_bytes() + self.kept.iter().map(Prefix::bytes).sum::<usize>()
    }

    /// Makes one pass over the weights, and returns how many tokens took part.
    pub fn step(&mut self) -> usize {
        self.retire();
        self.admit();
        self.share_prefixes();
        let mut counts = self.plan();
        // Several sequences share the reading of the weights already, which is all that drafts could gain.
        let drafted = match &mut self.active[..] {
            [alone] if counts[0] == 1 && alone.is_decoding() => {
                Some(alone.add_drafts(self.model, &mut self.drafter))
            }
            _ => None,
        };
        if let Some(drafted) = drafted {
            counts[0] += drafted;
        }
        while self.kept.len() > KEPT || self.cache_bytes() > self.capacity.cache_bytes {
            self.kept.pop_front().expect("the active sequences fit by themselves");
        }
        let start = Instant::now();
        self.run(&counts);
        if let Some(drafted) = drafted {
            self.model.pass_times.record(drafted, start.elapsed());
        }
        self.retire();
        counts.iter().sum()
    }

    fn active_bytes(&self) -> usize {
        self.active.iter().map(|sequence| sequence.prefix.bytes()).sum()
    }

    /// Lets go of the sequences that have ended, or that nobody listens to.
    fn retire(&mut self) {
        self.waiting.retain(|sequence| !sequence.is_over());
        for sequence in self.active.extract_if(.., |sequence| sequence.is_over()) {
            let prefix = sequence.prefix.without_pending();
            let known = self.kept.iter().position(|kept| kept.covers(&prefix));
            let prefix = known.and_then(|at| self.kept.remove(at)).unwrap_or(prefix);
            self.kept.retain(|kept| !prefix.covers(kept));
            self.kept.push_back(prefix);
        }
    }

    /// A reply's length is not known beforehand, so memory is not set aside for it. If replies outgrow the
    /// memory, the youngest goes back to the queue, and its keys and values are computed again later.
    fn admit(&mut self) {
        while self.active_bytes() > self.capacity.cache_bytes {
            let mut youngest = self.active.pop().expect("only sequences take memory");
            youngest.prefix.forget();
            self.waiting.push_front(youngest);
        }
        while self.active.len() < self.capacity.sequences
            && let Some(next) = self.waiting.front()
            && self.active_bytes() + next.prefix.bytes() <= self.capacity.cache_bytes
        {
            self.active.extend(self.waiting.pop_front());
        }
    }

    /// Gives each prompt the longest start that any sequence has computed.
    fn share_prefixes(&mut self) {
        for at in 0..self.active.len() {
            let sequence = &self.active[at];
            if sequence.pending() > 1 {
                let others = self.active.iter().map(|other| &other.prefix).chain(&self.kept);
                let usable = |other: &Prefix| other.cache.resumable(sequence.could_take(other));
                let best = others.map(|other| (usable(other), other)).max_by_key(|(count, _)| *count);
                if let Some((count, other)) = best.filter(|(count, _)| *count > sequence.prefix.computed()) {
                    let start = other.start(count);
                    self.active[at].take(start);
                }
            }
        }
    }

    /// How many tokens each active sequence runs in this step. Every reply gets its one, and prompts get
    /// equal parts of a chunk, so that a long one holds up neither the replies nor a short one.
    fn plan(&self) -> Vec<usize> {
        let mut counts = vec![0; self.active.len()];
        let mut prompts = Vec::new();
        for (at, sequence) in self.active.iter().enumerate().filter(|(_, sequence)| !sequence.is_paused()) {
            if sequence.pending() == 1 {
                counts[at] = 1;
            } else if !self.active[..at].iter().any(|older| sequence.follows(older)) {
                prompts.push(at);
            }
        }
        let mut left = if counts.contains(&1) { SHARED_CHUNK } else { CHUNK };
        prompts.sort_by_key(|&at| self.active[at].pending());
        for (served, &at) in prompts.iter().enumerate() {
            counts[at] = self.active[at].pending().min(left.div_ceil(prompts.len() - served));
            left -= counts[at];
        }
        counts
    }

    fn run(&mut self, counts: &[usize]) {
        let mut running: Vec<_> =
            self.active.iter_mut().zip(counts.iter().copied()).filter(|(_, count)| *count > 0).collect();
        if running.is_empty() {
            return;
        }
        let arithmetic = arithmetic(self.model, running.iter().map(|(sequence, _)| &**sequence));
        let mut segments: Vec<_> =
            running.iter_mut().map(|(sequence, count)| sequence.segment(*count)).collect();
        let outcome = self.model.forward(&mut self.state, &mut segments, arithmetic);
        let scored: Vec<_> = segments.iter().map(|segment| segment.scored).collect();
        let mut rows = self.state.logits.chunks(self.model.vocabulary_size());
        for ((sequence, _), scored) in running.into_iter().zip(scored) {
            match &outcome {
                Ok(()) => sequence.advance(self.model, &rows.by_ref().take(scored).collect::<Vec<_>>()),
                Err(error) => sequence.fail(error),
            }
        }
    }
}

/// A pass has one arithmetic. A prompt that is scored decides it; otherwise the faster one is taken if the
/// model's options allow it for any one prompt, or for this many sequences.
fn arithmetic<'a, K: KernelSet, L: Listener + 'a>(
    model: &Model<K>,
    sequences: impl ExactSizeIterator<Item = &'a Sequence<L>> + Clone,
) -> Arithmetic {
    let longest = sequences.clone().map(Sequence::run_length).max().unwrap_or(1);
    let scored = sequences.clone().any(Sequence::is_scoring);
    match model.arithmetic(longest, scored) {
        Arithmetic::Exact if !scored => model.shared_arithmetic(sequences.len()),
        arithmetic => arithmetic,
    }
}
