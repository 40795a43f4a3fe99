//! One sequence of tokens on a shared model.

use std::sync::Arc;

use super::{ContextCore, Handle, Model};
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::kernel::{Builtin, KernelSet, vector};

/// A sequence of tokens, with its KV cache and the scratch memory to extend it.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = fairyfuse::unstable::example_model();
/// let mut context = model.context();
/// let after_two = context.feed(&[1, 2])?.to_vec();
/// context.feed(&[3, 4])?;
/// context.rewind(1);
/// assert_eq!(context.feed(&[2])?, after_two);
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Context<'m, K = Builtin> {
    model: Handle<'m, K>,
    pub(crate) core: ContextCore,
}

impl<'m, K: KernelSet> Context<'m, K> {
    pub(super) fn new(model: Handle<'m, K>) -> Self {
        Self { core: ContextCore::new(Arc::clone(&model.core)), model }
    }

    /// The model that it runs.
    pub fn model(&self) -> &Model<K> {
        &self.model
    }

    /// The tokens that it holds.
    pub fn tokens(&self) -> &[u32] {
        self.core.tokens()
    }

    /// Appends `tokens`, and returns the logits of the token that follows them. After an error the
    /// context holds the tokens that it held before.
    pub fn feed(&mut self, tokens: &[u32]) -> Result<&[f32]> {
        self.core.feed(tokens)
    }

    /// Appends `tokens`, and returns the log-probability of each but the first, given all before it.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// # let model = fairyfuse::unstable::example_model();
    /// let logprobs = model.context().score(&[1, 2, 3, 4])?;
    /// let perplexity = (-logprobs.iter().sum::<f32>() / 3.0).exp();
    /// assert!(perplexity > 1.0);
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn score(&mut self, tokens: &[u32]) -> Result<Vec<f32>> {
        let cpu = self.model.core.cpu;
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
        self.core.feed_each(tokens, &mut visit)
    }

    /// The logits that follow the last token, unless the context was rewound since it was fed.
    pub fn logits(&self) -> Option<&[f32]> {
        self.core.logits()
    }

    /// Forgets all but the first `len` tokens, and frees their memory.
    ///
    /// A model with recurrent blocks or windows goes back to the last place for which it has kept all that it needs,
    /// and computes the tokens from there to `len` again when it is next fed. The results are the same.
    pub fn rewind(&mut self, len: usize) {
        self.core.rewind(len);
    }

    /// A handle with which any thread can stop this context's work.
    pub fn cancel_handle(&self) -> Cancel {
        self.core.state.cancel.clone()
    }
}
