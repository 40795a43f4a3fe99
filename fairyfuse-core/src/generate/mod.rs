//! Generation: from a context's logits to a stream of text.

#![forbid(unsafe_code)]

mod budget;
mod guide;
mod infill;
mod options;
mod owned;
mod reply;
mod sampler;
#[cfg(feature = "schema")]
pub(crate) mod settings;
mod steps;
mod stop;
mod understudy;
mod utf8;

pub(crate) use budget::Budget;
pub use infill::Infill;
pub use options::GenerateOptions;
pub use owned::OwnedGeneration;
pub(crate) use reply::Reply;
pub use reply::{FinishReason, Piece, Token};
pub(crate) use stop::Shelter;
pub(crate) use understudy::ReplyUnderstudy;

use self::steps::Steps;
use crate::error::Result;
use crate::kernel::{Builtin, KernelSet};
use crate::model::Context;
use crate::progress::Progress;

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
        Ok(Generation { steps: Steps::new(&mut self.core, prompt, options)?, context: self })
    }
}

/// A reply, made a token at a time as it is iterated. It ends after an error, or after the [`Piece`] that
/// has a reason to finish. Drop it to stop sooner.
#[must_use = "nothing is generated until it is iterated"]
pub struct Generation<'c, 'm, K = Builtin> {
    steps: Steps,
    context: &'c mut Context<'m, K>,
}

impl<K> Generation<'_, '_, K> {
    /// The tokens that the reply follows.
    pub fn prompt(&self) -> &[u32] {
        self.steps.prompt()
    }

    /// Runs the prompt, which the first piece otherwise does, and tells `report` how far a long one has come. After an error
    /// the reply has ended, and the context keeps what it has computed.
    pub fn read_prompt(&mut self, mut report: impl FnMut(Progress<'_>)) -> Result<()> {
        self.steps.read_prompt(&mut self.context.core, &mut report)
    }

    /// How many tokens of the prompt the context held already or found in a [`PromptCache`](crate::PromptCache), and does
    /// not compute again.
    pub fn reused(&self) -> usize {
        self.steps.reused
    }

    /// How many tokens of the reply so far needed no pass of their own, since a [`Draft`](crate::Draft) had them.
    pub fn drafted(&self) -> usize {
        self.steps.drafted
    }
}

impl<K: KernelSet> Iterator for Generation<'_, '_, K> {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        self.steps.next_piece(&mut self.context.core)
    }
}

impl<K: KernelSet> std::iter::FusedIterator for Generation<'_, '_, K> {}
