//! Many replies at once. They share each pass over the weights, and join and leave between two passes.
//!
//! ```
//! # use fairyfuse_core as fairyfuse;
//! # let model = fairyfuse::unstable::example_model();
//! use fairyfuse::batch::{Batch, Capacity, Event, Sequence};
//!
//! let mut batch = Batch::new(&model, Capacity::default());
//! let mut replies = Vec::new();
//! for prompt in ["Once upon a time", "The history of"] {
//!     let (sender, events) = std::sync::mpsc::channel();
//!     batch.add(Sequence::new(&model, &model.encode_prompt(prompt)?, &Default::default(), sender)?);
//!     replies.push(events);
//! }
//! while !batch.is_empty() {
//!     batch.step();
//! }
//! for event in replies.into_iter().flatten() {
//!     match event {
//!         Event::Piece(piece) => print!("{}", piece.text),
//!         Event::Failed(error) => return Err(error),
//!         _ => {}
//!     }
//! }
//! # Ok::<(), fairyfuse::Error>(())
//! ```

#![forbid(unsafe_code)]

mod capacity;
mod choice;
mod drafts;
mod in_order;
mod listener;
mod memory;
mod plan;
mod prefix;
mod sequence;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::capacity::Capacity;
use self::drafts::MOST_DRAFTING;
pub use self::listener::{Event, Listener, MOST_EVENTS_PER_STEP, Scored};
use self::prefix::Prefix;
pub use self::sequence::Sequence;
use crate::cancel::Cancel;
use crate::error::Error;
use crate::kernel::{Builtin, KernelSet};
use crate::layer::Arithmetic;
use crate::model::{Drafter, Model, ModelCore, RunState};
use crate::os::Grain;

/// Grammars may take this share of the time of the passes. Past it, the costly ones sit out steps.
const GRAMMAR_SHARE: f64 = 0.25;

/// Sequences that run together. A prompt that starts like another, running or ended, computes only the rest.
pub struct Batch<'m, L, K = Builtin> {
    model: Arc<ModelCore>,
    capacity: Capacity,
    most_tokens: usize,
    /// The time that grammars have taken beyond their share.
    grammar_debt: Duration,
    /// The steps that replies still get to themselves, before a long prompt goes on.
    reply_steps: usize,
    state: RunState,
    drafters: [Drafter; MOST_DRAFTING],
    /// The oldest first, in all three.
    waiting: VecDeque<Sequence<L>>,
    active: Vec<Sequence<L>>,
    kept: VecDeque<Prefix>,
    kernels: PhantomData<(&'m ModelCore, K)>,
}

impl<L: Listener, K: KernelSet> Batch<'static, L, K> {
    /// An empty batch that keeps the model alive, so that it can be stored, or move into a thread.
    pub fn owned(model: &Arc<Model<K>>, capacity: Capacity) -> Self {
        Self::of(model, capacity)
    }
}

impl<'m, L: Listener, K: KernelSet> Batch<'m, L, K> {
    /// An empty batch.
    pub fn new(model: &'m Model<K>, capacity: Capacity) -> Self {
        Self::of(model, capacity)
    }

    fn of(model: &Model<K>, capacity: Capacity) -> Self {
        let (most_tokens, model) = (capacity.tokens(model), &model.core);
        let state = model.run_state();
        Self {
            model: Arc::clone(model),
            capacity: Capacity { sequences: capacity.sequences.max(1), ..capacity },
            most_tokens,
            grammar_debt: Duration::ZERO,
            reply_steps: 0,
            drafters: std::array::from_fn(|_| Drafter::new(model, &state.cancel)),
            state,
            waiting: VecDeque::new(),
            active: Vec::new(),
            kept: VecDeque::new(),
            kernels: PhantomData,
        }
    }

    /// Queues a sequence, whose reply ends at [`Capacity::tokens`] if not before. It fails at once if its prompt
    /// leaves no room, or if it was made for another model.
    pub fn add(&mut self, mut sequence: Sequence<L>) {
        match sequence.fit(&self.model, self.most_tokens) {
            Ok(()) => self.waiting.push_back(sequence),
            Err(error) => sequence.fail(error),
        }
    }

    /// A handle with which any thread can stop a step. The sequences in that step fail.
    pub fn cancel_handle(&self) -> Cancel {
        self.state.cancel.clone()
    }

    /// Whether every sequence has ended.
    pub fn is_empty(&self) -> bool {
        self.active.is_empty() && self.waiting.is_empty()
    }

    /// The sequences that take part in the steps.
    pub fn active(&self) -> usize {
        self.active.len()
    }

    /// The sequences that wait for room.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// The memory that the keys and values can take by the end of the next step. What sequences share counts once.
    pub fn cache_bytes(&self) -> usize {
        self.active_bytes() + self.kept_bytes()
    }

    /// Makes one pass over the weights, and returns how many tokens took part. That is none while every listener is behind.
    pub fn step(&mut self) -> usize {
        self.retire();
        (0..self.active.len()).for_each(|at| self.share_prefix(at));
        self.admit();
        let counts = self.plan();
        let drafted = self.add_drafts(&counts);
        self.trim_kept();
        let start = Instant::now();
        let grammar_time = self.run(&counts);
        let pass_time = start.elapsed().saturating_sub(grammar_time);
        if let Some(drafted) = drafted {
            self.model.pass_times.record(counts.len(), drafted, pass_time);
        }
        self.grammar_debt =
            (self.grammar_debt + grammar_time).saturating_sub(pass_time.mul_f64(GRAMMAR_SHARE));
        self.retire();
        counts.iter().sum::<usize>() + drafted.unwrap_or(0)
    }

    /// Returns the time that grammars took.
    fn run(&mut self, counts: &[usize]) -> Duration {
        let mut running: Vec<_> =
            self.active.iter_mut().zip(counts.iter().copied()).filter(|(_, count)| *count > 0).collect();
        if running.is_empty() {
            return Duration::ZERO;
        }
        let arithmetic = arithmetic(&self.model, running.iter().map(|(sequence, _)| &**sequence));
        let mut segments: Vec<_> =
            running.iter_mut().map(|(sequence, count)| sequence.segment(*count)).collect();
        let outcome = self.model.forward(&mut self.state, &mut segments, arithmetic);
        let scored: Vec<_> = segments.iter().map(|segment| segment.scored).collect();
        if let Err(error) = outcome {
            // The tokens were checked before, so a pass that is not cancelled can only lack memory or its weights.
            let copy = || {
                if let Error::Cancelled = error {
                    Error::Cancelled
                } else {
                    Error::Exhausted(error.to_string())
                }
            };
            running.iter_mut().for_each(|(sequence, _)| sequence.fail(copy()));
            return Duration::ZERO;
        }
        let mut logits = self.state.logits.chunks(self.model.config().vocabulary);
        let rows: Vec<Vec<_>> = scored.iter().map(|&count| logits.by_ref().take(count).collect()).collect();
        let mut choices: Vec<_> =
            running.iter_mut().zip(&rows).map(|((sequence, _), rows)| sequence.choice(rows)).collect();
        let (tokenizer, start) = (&self.model.tokenizer, Instant::now());
        self.model.team.for_chunks(&mut choices, 1, Grain::ONE, |_, choice| choice[0].make(tokenizer));
        let choosing = start.elapsed();
        let chosen: Vec<_> = choices.into_iter().map(|choice| (choice.pieces, choice.time)).collect();
        for (((sequence, _), rows), chosen) in running.iter_mut().zip(&rows).zip(chosen) {
            sequence.advance(&self.model, rows, chosen);
        }
        choosing.min(running.iter().map(|(sequence, _)| sequence.grammar_time).sum())
    }
}

/// A pass has one arithmetic. A prompt that is scored decides it; otherwise the faster one is taken if the
/// model's options allow it for any one prompt, or for this many sequences.
fn arithmetic<'a, L: Listener + 'a>(
    model: &ModelCore,
    sequences: impl ExactSizeIterator<Item = &'a Sequence<L>> + Clone,
) -> Arithmetic {
    let longest = sequences.clone().map(Sequence::run_length).max().unwrap_or(1);
    let scored = sequences.clone().any(Sequence::is_scoring);
    match model.arithmetic(longest, scored) {
        Arithmetic::Exact | Arithmetic::Bytes if !scored => model.shared_arithmetic(sequences.len()),
        arithmetic => arithmetic,
    }
}
