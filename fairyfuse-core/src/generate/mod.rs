//! Generation: from a context's logits to a stream of text.

#![forbid(unsafe_code)]

mod budget;
mod guide;
mod infill;
mod options;
mod reply;
mod sampler;
mod stop;
mod understudy;
mod utf8;

use std::marker::PhantomData;

pub(crate) use budget::Budget;
pub use infill::Infill;
pub use options::GenerateOptions;
pub(crate) use reply::Reply;
pub use reply::{FinishReason, Piece, Token};
pub(crate) use stop::Shelter;
pub(crate) use understudy::ReplyUnderstudy;

use crate::error::Result;
use crate::kernel::{Builtin, KernelSet};
use crate::model::{Context, ContextCore};
use crate::progress::{Progress, Report};

impl<'m, K: KernelSet> Context<'m, K> {
    /// Continues `prompt`, which takes the place of the context's tokens. What the two share at their
    /// start is not computed again. An empty prompt starts from the BOS token.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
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
    next: Next,
    reused: usize,
    drafted: usize,
}

/// What must run before a token can be chosen.
#[derive(Clone, Copy)]
enum Next {
    Prompt,
    Token(u32),
    /// Nothing, since the logits are there.
    Choice,
    Ended,
}

impl<K> Generation<'_, '_, K> {
    /// The tokens that the reply follows.
    pub fn prompt(&self) -> &[u32] {
        self.core.reply.prompt()
    }

    /// Runs the prompt, which the first piece otherwise does, and tells `report` how far a long one has come. After an error
    /// the reply has ended, and the context keeps what it has computed.
    pub fn read_prompt(&mut self, mut report: impl FnMut(Progress<'_>)) -> Result<()> {
        self.core.read_prompt(&mut report)
    }

    /// How many tokens of the prompt the context held already or found in a [`PromptCache`](crate::PromptCache), and does
    /// not compute again.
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
        context.start_prompt(reply.prompt());
        Ok(Self { reused: context.sequence.computed(), context, reply, next: Next::Prompt, drafted: 0 })
    }

    fn read_prompt(&mut self, report: Report<'_>) -> Result<()> {
        if let (Next::Prompt, None) = (self.next, self.reply.without_room()) {
            self.next = Next::Ended;
            self.context.read_prompt(report)?;
            self.next = Next::Choice;
        }
        Ok(())
    }

    /// Runs what is next, and chooses a token.
    fn step(&mut self) -> Result<Piece> {
        self.read_prompt(&mut |_| ())?;
        if let Next::Token(token) = self.next {
            if self.context.accept(token) {
                self.drafted += 1;
            } else {
                self.context.add_drafts(&mut self.reply.understudy());
                self.context.check()?;
            }
        }
        let logits = self.context.logits().expect("a token has just run");
        self.reply.advance(&self.context.model.tokenizer, logits)
    }

    fn next_piece(&mut self) -> Option<Result<Piece>> {
        if matches!(self.next, Next::Ended) {
            return None;
        }
        let piece = self.reply.without_room().map_or_else(|| self.step(), Ok);
        self.next = match &piece {
            Ok(Piece { token: Some(token), finish: None, .. }) => Next::Token(token.id),
            _ => Next::Ended,
        };
        Some(piece)
    }
}
