//! Generation: from a context's logits to a stream of text.

#![forbid(unsafe_code)]

mod guide;
mod options;
mod reply;
mod sampler;
mod stop;
mod utf8;

pub use options::GenerateOptions;
pub(crate) use reply::Reply;
pub use reply::{FinishReason, Piece, Token};
pub(crate) use stop::Shelter;

use crate::error::Result;
use crate::kernel::{Builtin, KernelSet};
use crate::model::Context;

impl<'m, K: KernelSet> Context<'m, K> {
    /// Continues `prompt`, which takes the place of the context's tokens. What the two share at their
    /// start is not computed again. An empty prompt starts from the BOS token.
    ///
    /// ```
    /// # let model = fairyfuse::unstable::example_model();
    /// let mut options = fairyfuse::GenerateOptions::default();
    /// options.max_tokens = 16;
    /// let prompt = model.tokenizer().encode("Once upon a time")?;
    /// for piece in model.context().generate(&prompt, &options)? {
    ///     print!("{}", piece?.text);
    /// }
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn generate(&mut self, prompt: &[u32], options: &GenerateOptions) -> Result<Generation<'_, 'm, K>> {
        let reply = Reply::new(&self.model, prompt, options)?;
        let pending = self.rewind_for(reply.prompt()).to_vec();
        let reused = self.cache.len().min(self.tokens().len());
        Ok(Generation { context: self, reply, pending, reused, drafted: 0 })
    }
}

/// A reply, made a token at a time as it is iterated. It ends after an error, or after the [`Piece`] that
/// has a reason to finish. Drop it to stop sooner.
#[must_use = "nothing is generated until it is iterated"]
pub struct Generation<'c, 'm, K = Builtin> {
    context: &'c mut Context<'m, K>,
    reply: Reply,
    /// The tokens to run next. There are none once the reply has ended.
    pending: Vec<u32>,
    reused: usize,
    drafted: usize,
}

impl<K> Generation<'_, '_, K> {
    /// The tokens that the reply follows.
    pub fn prompt(&self) -> &[u32] {
        self.reply.prompt()
    }

    /// How many of those the context held already, and does not compute again.
    pub fn reused(&self) -> usize {
        self.reused
    }

    /// How many tokens of the reply so far needed no pass of their own, since a [`Draft`](crate::Draft) had them.
    pub fn drafted(&self) -> usize {
        self.drafted
    }
}

impl<K: KernelSet> Generation<'_, '_, K> {
    /// Runs the pending tokens, and chooses the next one.
    fn step(&mut self) -> Result<Piece> {
        match self.pending[..] {
            [token] => {
                self.drafted += usize::from(self.context.has_drafted(token));
                self.context.decode(token, self.reply.room_for_drafts())?
            }
            _ => self.context.feed(&self.pending)?,
        };
        let logits = self.context.logits().expect("a token has just run");
        self.reply.advance(self.context.model.tokenizer(), logits)
    }
}

impl<K: KernelSet> Iterator for Generation<'_, '_, K> {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.pending.is_empty() {
            return None;
        }
        let piece = self.reply.without_room().map_or_else(|| self.step(), Ok);
        self.pending.clear();
        if let Ok(Piece { token: Some(token), finish: None, .. }) = &piece {
            self.pending.push(token.id);
        }
        Some(piece)
    }
}

impl<K: KernelSet> std::iter::FusedIterator for Generation<'_, '_, K> {}
