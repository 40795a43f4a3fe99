//! One sequence of tokens on a shared model, whatever its set of kernels. [`Context`](super::Context) is a shell around it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::{Drafter, ModelCore, RunState};
use crate::error::{Error, Result};
use crate::layer::{Arithmetic, Cache, MOST_TOKENS, Segment};

/// Logits in a pass that scores every token.
const SCORED_LOGITS: usize = 1 << 23;

type Visit<'a> = &'a mut dyn FnMut(usize, &[f32]);

pub(crate) struct ContextCore {
    pub model: Arc<ModelCore>,
    pub cache: Cache,
    /// With states or windows, the cache may hold fewer after a rewind.
    pub(super) tokens: Vec<u32>,
    /// Drafts that the cache holds beyond those. The last rows of logits are theirs.
    ahead: VecDeque<u32>,
    pub(super) drafter: Drafter,
    /// How each token was computed, so that it can be computed again to the bit.
    pub(super) arithmetics: Vec<Arithmetic>,
    pub state: RunState,
    /// Whether `state` has the logits of the last token.
    pub(super) has_logits: bool,
}

impl ContextCore {
    pub fn new(model: Arc<ModelCore>) -> Self {
        let state = model.run_state();
        Self {
            cache: model.cache(),
            tokens: Vec::new(),
            ahead: VecDeque::new(),
            drafter: Drafter::new(&model, &state.cancel),
            arithmetics: Vec::new(),
            state,
            has_logits: false,
            model,
        }
    }

    pub fn tokens(&self) -> &[u32] {
        &self.tokens
    }

    pub fn feed(&mut self, tokens: &[u32]) -> Result<&[f32]> {
        self.extend(tokens, None)?;
        Ok(&self.state.logits)
    }

    pub fn logits(&self) -> Option<&[f32]> {
        self.state
            .logits
            .rchunks(self.model.config().vocabulary)
            .nth(self.ahead.len())
            .filter(|_| self.has_logits)
    }

    pub fn rewind(&mut self, len: usize) {
        if len < self.tokens.len() {
            self.tokens.truncate(len);
            self.arithmetics.truncate(len);
            self.drop_unfinished();
            self.cache.expect_fork(len);
        }
    }

    /// Keeps what it shares with the start of `prompt`, and returns the rest. That has the last token in any case,
    /// which must run again for its logits.
    pub fn rewind_for<'p>(&mut self, prompt: &'p [u32]) -> &'p [u32] {
        let pairs = self.tokens.iter().zip(&prompt[..prompt.len() - 1]);
        let shared = pairs.take_while(|(held, wanted)| held == wanted).count();
        self.rewind(shared);
        self.cache.aim_at(prompt.len());
        &prompt[shared..]
    }

    /// Whether the logits that follow `token` are there already.
    pub fn has_drafted(&self, token: u32) -> bool {
        self.ahead.front() == Some(&token)
    }

    /// As [`feed`](Self::feed) for one token of a reply, which has `room` for so many drafts.
    pub fn decode(&mut self, token: u32, room: usize) -> Result<&[f32]> {
        if self.has_drafted(token) && !self.state.cancel.is_cancelled() {
            self.ahead.pop_front();
            self.tokens.push(token);
        } else {
            self.drop_unfinished();
            self.cache.aim_at(self.tokens.len() + 1);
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
        let room = room.min(self.cache.room_for_drafts(self.tokens.len()));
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
    pub(super) fn drop_unfinished(&mut self) {
        self.has_logits = false;
        self.ahead.clear();
        self.cache.truncate(self.tokens.len());
    }

    /// Without a `visit`, only the last token gets logits.
    pub(super) fn extend(&mut self, tokens: &[u32], mut visit: Option<Visit<'_>>) -> Result<()> {
        if tokens.is_empty() {
            return Err(Error::InvalidArgument("there are no tokens to run; give at least one".into()));
        }
        let held = self.tokens.len();
        self.model.check_tokens(held, tokens)?;
        self.drop_unfinished();
        self.cache.aim_at(held + tokens.len());
        self.catch_up()?;
        let vocabulary = self.model.config().vocabulary;
        let arithmetic = self.model.arithmetic(tokens.len(), visit.is_some());
        let batch =
            if visit.is_some() { (SCORED_LOGITS / vocabulary).clamp(1, MOST_TOKENS) } else { MOST_TOKENS };
        let mut done = 0;
        for pass in tokens.chunks(pass_size(tokens.len(), batch)) {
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
    pub fn catch_up(&mut self) -> Result<()> {
        while let Some(&arithmetic) = self.arithmetics.get(self.cache.len()) {
            let first = self.cache.len();
            let count = self.arithmetics[first..]
                .iter()
                .take(MOST_TOKENS)
                .take_while(|&&it| it == arithmetic)
                .count();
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

/// For `count` tokens, at `most` so many at a time. Passes are of equal size, since a short last one would read all the
/// weights for little.
pub(super) fn pass_size(count: usize, most: usize) -> usize {
    count.div_ceil(count.div_ceil(most))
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
