//! One sequence of tokens on a shared model.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::{Drafter, Handle, Model, RunState};
use crate::error::{Error, Result};
use crate::kernel::{Builtin, KernelSet, vector};
use crate::layer::{Arithmetic, Cache, Segment};

/// Tokens in a pass. More would not be faster, and their activations take memory.
const BATCH: usize = 256;
/// Logits in a pass that scores every token.
const SCORED_LOGITS: usize = 1 << 23;

type Visit<'a> = &'a mut dyn FnMut(usize, &[f32]);

/// A sequence of tokens, with its KV cache and the scratch memory to extend it.
///
/// ```
/// # let model = fairyfuse::unstable::example_model();
/// let mut context = model.context();
/// let after_two = context.feed(&[1, 2])?.to_vec();
/// context.feed(&[3, 4])?;
/// context.rewind(1);
/// assert_eq!(context.feed(&[2])?, after_two);
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Context<'m, K = Builtin> {
    pub(crate) model: Handle<'m, K>,
    pub(crate) cache: Cache,
    /// With DeltaNet, the cache may hold fewer after a rewind.
    tokens: Vec<u32>,
    /// Drafts that the cache holds beyond those. The last rows of logits are theirs.
    ahead: VecDeque<u32>,
    pub(super) drafter: Drafter<'m, K>,
    /// How each token was computed, so that it can be computed again to the bit.
    arithmetics: Vec<Arithmetic>,
    pub(crate) state: RunState,
    /// Whether `state` has the logits of the last token.
    has_logits: bool,
}

impl<'m, K: KernelSet> Context<'m, K> {
    pub(super) fn new(model: Handle<'m, K>) -> Self {
        let state = model.run_state();
        Self {
            cache: Cache::new(model.config()),
            tokens: Vec::new(),
            ahead: VecDeque::new(),
            drafter: Drafter::new(&model, &state.cancel),
            arithmetics: Vec::new(),
            state,
            has_logits: false,
            model,
        }
    }

    /// The model that it runs.
    pub fn model(&self) -> &Model<K> {
        &self.model
    }

    /// The tokens that it holds.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens
    }

    /// Appends `tokens`, and returns the logits of the token that follows them. After an error the
    /// context holds the tokens that it held before.
    pub fn feed(&mut self, tokens: &[u32]) -> Result<&[f32]> {
        self.extend(tokens, None)?;
        Ok(&self.state.logits)
    }

    /// Appends `tokens`, and returns the log-probability of each but the first, given all before it.
    ///
    /// ```
    /// # let model = fairyfuse::unstable::example_model();
    /// let logprobs = model.context().score(&[1, 2, 3, 4])?;
    /// let perplexity = (-logprobs.iter().sum::<f32>() / 3.0).exp();
    /// assert!(perplexity > 1.0);
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn score(&mut self, tokens: &[u32]) -> Result<Vec<f32>> {
        let cpu = self.model.cpu;
        let mut logprobs = Vec::new();
        self.feed_each(tokens, |index, logits| {
            logprobs.extend(
                tokens.get(index + 1).map(|&next| logits[next as usize] - vector::log_sum_exp(cpu, logits)),
            );
        })?;
        if logprobs.iter().all(|logprob| logprob.is_finite()) { Ok(logprobs) } else { Err(Error::NotFinite) }
    }

    /// Appends `tokens`, and calls `visit` with the index of each and the logits that follow it.
    pub fn feed_each(&mut self, tokens: &[u32], mut visit: impl FnMut(usize, &[f32])) -> Result<()> {
        self.extend(tokens, Some(&mut visit))
    }

    /// The logits that follow the last token, unless the context was rewound since it was fed.
    pub fn logits(&self) -> Option<&[f32]> {
        self.state
            .logits
            .rchunks(self.model.vocabulary_size())
            .nth(self.ahead.len())
            .filter(|_| self.has_logits)
    }

    /// Forgets all but the first `len` tokens, and frees their memory.
    ///
    /// A model with DeltaNet goes back to a snapshot of its state, and computes the tokens from there to `len` again
    /// when it is next fed. The results are the same.
    pub fn rewind(&mut self, len: usize) {
        if len < self.tokens.len() {
            self.tokens.truncate(len);
            self.arithmetics.truncate(len);
            self.drop_unfinished();
        }
    }

    /// Keeps what it shares with the start of `prompt`, and returns the rest. That has the last token in any case,
    /// which must run again for its logits.
    pub(crate) fn rewind_for<'p>(&mut self, prompt: &'p [u32]) -> &'p [u32] {
        let pairs = self.tokens.iter().zip(&prompt[..prompt.len() - 1]);
        let shared = pairs.take_while(|(held, wanted)| held == wanted).count();
        self.rewind(shared);
        &prompt[shared..]
    }

    /// Whether the logits that follow `token` are there already.
    pub(crate) fn has_drafted(&self, token: u32) -> bool {
        self.ahead.front() == Some(&token)
    }

    /// As [`feed`](Self::feed) for one token of a reply, which has `room` for so many drafts.
    pub(crate) fn decode(&mut self, token: u32, room: usize) -> Result<&[f32]> {
        if self.has_drafted(token) && !self.state.cancel.is_cancelled() {
            self.ahead.pop_front();
            self.tokens.push(token);
        } else {
            self.drop_unfinished();
            self.catch_up()?;
            self.tokens.push(token);
            self.run_with_drafts(room).inspect_err(|_| {
                self.tokens.pop();
                self.drop_unfinished();
            })?;
        }
        self.arithmetics.push(self.model.decoding());
        self.has_logits = true;
        Ok(self.logits().unwrap_or_default())
    }

    /// Runs the last token, and drafts of those that follow.
    fn run_with_drafts(&mut self, room: usize) -> Result<()> {
        self.ahead.extend(self.tokens.last());
        self.ahead.extend(self.drafter.draft(&self.model, &self.tokens, room));
        let tokens = self.ahead.make_contiguous();
        let drafted = tokens.len() - 1;
        let segment = Segment { cache: &mut self.cache, scored: tokens.len(), drafted, tokens };
        let start = Instant::now();
        self.model.forward(&mut self.state, &mut [segment], self.model.decoding())?;
        self.model.pass_times.record(drafted, start.elapsed());
        self.ahead.pop_front();
        Ok(())
    }

    /// Forgets the logits, and the positions beyond its tokens: drafts, or what a `visit` left that panicked.
    fn drop_unfinished(&mut self) {
        self.has_logits = false;
        self.ahead.clear();
        self.cache.truncate(self.tokens.len());
    }

    /// A handle with which any thread can stop this context's work.
    pub fn cancel_handle(&self) -> Cancel {
        self.state.cancel.clone()
    }

    /// Without a `visit`, only the last token gets logits.
    fn extend(&mut self, tokens: &[u32], mut visit: Option<Visit<'_>>) -> Result<()> {
        if tokens.is_empty() {
            return Err(Error::InvalidArgument("there are no tokens to run; give at least one".into()));
        }
        let held = self.tokens.len();
        self.model.check_tokens(held, tokens)?;
        self.drop_unfinished();
        self.catch_up()?;
        let vocabulary = self.model.vocabulary_size();
        let arithmetic = self.model.arithmetic(tokens.len(), visit.is_some());
        let batch = if visit.is_some() { (SCORED_LOGITS / vocabulary).clamp(1, BATCH) } else { BATCH };
        let mut done = 0;
        // Passes of equal size, since a short last one would read all the weights for little.
        for pass in tokens.chunks(tokens.len().div_ceil(tokens.len().div_ceil(batch))) {
            let scored =
                if visit.is_some() { pass.len() } else { usize::from(done + pass.len() == tokens.len()) };
            let segment = Segment { cache: &mut self.cache, tokens: pass, scored, drafted: 0 };
            self.model
                .forward(&mut self.state, &mut [segment], arithmetic)
                .inspect_err(|_| self.cache.truncate(held))?;
            if let Some(visit) = &mut visit {
                (done..)
                    .zip(self.state.logits.chunks(vocabulary))
                    .for_each(|(index, logits)| visit(index, logits));
            }
            done += pass.len();
        }
        self.tokens.extend_from_slice(tokens);
        self.arithmetics.resize(self.tokens.len(), arithmetic);
        self.has_logits = true;
        Ok(())
    }

    /// Computes the tokens that the context holds and its cache lacks.
    pub(crate) fn catch_up(&mut self) -> Result<()> {
        while let Some(&arithmetic) = self.arithmetics.get(self.cache.len()) {
            let first = self.cache.len();
            let count =
                self.arithmetics[first..].iter().take(BATCH).take_while(|&&it| it == arithmetic).count();
            let segment = Segment {
                cache: &mut self.cache,
                tokens: &self.tokens[first..][..count],
                scored: 0,
                drafted: 0,
            };
            self.model
                .forward(&mut self.state, &mut [segment], arithmetic)
                .inspect_err(|_| self.cache.truncate(first))?;
        }
        Ok(())
    }
}

/// Stops a context's work from any thread, within one block of the model.
///
/// ```
/// # let model = fairyfuse::unstable::example_model();
/// let mut context = model.context();
/// let handle = context.cancel_handle();
/// handle.cancel();
/// assert!(matches!(context.feed(&[1]), Err(fairyfuse::Error::Cancelled)));
/// handle.reset();
/// assert!(context.feed(&[1]).is_ok());
/// ```
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// Makes the context's work fail with [`Error::Cancelled`], until [`reset`](Self::reset).
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Lets the context work again.
    pub fn reset(&self) {
        self.0.store(false, Ordering::Relaxed);
    }

    /// Whether the context is cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
