//! Generation: from a context's logits to a stream of text.

#![forbid(unsafe_code)]

mod guide;
mod options;
mod reply;
mod sampler;
mod stop;
mod utf8;

use std::marker::PhantomData;

pub use options::GenerateOptions;
pub(crate) use reply::Reply;
pub use reply::{FinishReason, Piece, Token};
pub(crate) use stop::Shelter;

use crate::error::Result;
use crate::kernel::{Builtin, KernelSet};
use crate::model::{Context, ContextCore};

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
        Ok(Generation { core: GenerationCore::new(&mut self.core, prompt, options)?, context: PhantomData })
    }
}

/// A reply, made a token at a time as it is iterated. It ends after an error, or after the [`Piece`] that
/// has a reason to finish. Drop it to stop sooner.
#[must_use = "nothing is generated until it is iterated"]
pub struct Generation<'c, 'm, K = Builtin> {
    core: GenerationCore<'c>,
    context: PhantomData<&'c mut Context<'m, K>>,
}

/// A [`Generation`], whatever its set of kernels.
struct GenerationCore<'c> {
    context: &'c mut ContextCore,
    reply: Reply,
    /// The tokens to run next. There are none once the reply has ended.
    pending: Vec<u32>,
    reused: usize,
    drafted: usize,
}

impl<K> Generation<'_, '_, K> {
    /// The tokens that the reply follows.
    pub fn prompt(&self) -> &[u32] {
        self.core.reply.prompt()
    }

    /// How many of those the context held already, and does not compute again.
    pub fn reused(&self) -> usize {
        self.core.reused
    }

    /// How many tokens of the reply so far needed no pass of their own, since a [`Draft`](crate::Draft) had them.
    pub fn drafted(&self) -> usize {
        self.core.drafted
    }
}

impl<K: KernelSet> Iterator for Generation<'_, '_, K> {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        self.core.next_piece()
    }
}

impl<K: KernelSet> std::iter::FusedIterator for Generation<'_, '_, K> {}

impl<'c> GenerationCore<'c> {
    fn new(context: &'c mut ContextCore, prompt: &[u32], options: &GenerateOptions) -> Result<Self> {
        let reply = Reply::new(&context.model, prompt, options)?;
        let pending = context.rewind_for(reply.prompt()).to_vec();
        let reused = context.cache.len().min(context.tokens().len());
        Ok(Self { context, reply, pending, reused, drafted: 0 })
    }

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
        self.reply.advance(&self.context.model.tokenizer, logits)
    }

    fn next_piece(&mut self) -> Option<Result<Piece>> {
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
