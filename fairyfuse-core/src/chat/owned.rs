//! A turn that owns its context.

use super::{Delta, Message, Prompt, ReplyReader, Role};
use crate::error::Result;
use crate::generate::OwnedGeneration;
use crate::kernel::{Builtin, KernelSet};
use crate::model::Context;
use crate::progress::Progress;

/// The reply to a [`Prompt`], made a token at a time as it is iterated. Unlike a [`Turn`](super::Turn) it owns its context,
/// and leaves the messages to the caller.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = std::sync::Arc::new(fairyfuse::unstable::example_model());
/// use fairyfuse::chat::{ChatOptions, ChatTemplate, InProcess, Message, OwnedTurn, Role};
///
/// let template = ChatTemplate::new(&model, "{{ messages[0].content }}", InProcess)?;
/// let prompt = template.prompt(&model, &[Message::new(Role::User, "Hello")], &ChatOptions::default())?;
/// let mut turn = OwnedTurn::new(model.owned_context(), prompt)?;
/// let first = turn.next().unwrap()?;
/// assert_eq!(turn.message().content, first.text);
/// let context = turn.into_context(); // The next turn computes only what is new.
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[must_use = "nothing is generated until it is iterated"]
pub struct OwnedTurn<'m, K = Builtin> {
    generation: OwnedGeneration<'m, K>,
    reader: ReplyReader,
    message: Message,
}

impl<'m, K: KernelSet> OwnedTurn<'m, K> {
    /// Starts the reply. What the `context` shares with the start of the `prompt` is not computed again.
    pub fn new(context: Context<'m, K>, prompt: Prompt) -> Result<Self> {
        let generation = context.into_generation(&prompt.tokens, &prompt.options)?;
        Ok(Self { generation, reader: prompt.reader, message: Message::new(Role::Assistant, "") })
    }

    /// As [`Generation::read_prompt`](crate::Generation::read_prompt).
    pub fn read_prompt(&mut self, report: impl FnMut(Progress<'_>)) -> Result<()> {
        self.generation.read_prompt(report)
    }

    /// As much of the reply as was written.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// The generation behind it, which counts its tokens.
    pub fn generation(&self) -> &OwnedGeneration<'m, K> {
        &self.generation
    }

    /// Ends the reply, and gives the context back.
    pub fn into_context(self) -> Context<'m, K> {
        self.generation.into_context()
    }
}

impl<K: KernelSet> Iterator for OwnedTurn<'_, K> {
    type Item = Result<Delta>;

    fn next(&mut self) -> Option<Self::Item> {
        let delta = self.generation.next()?.map(|piece| self.reader.read(&piece));
        Some(delta.inspect(|delta| self.message.append(delta)))
    }
}

impl<K: KernelSet> std::iter::FusedIterator for OwnedTurn<'_, K> {}
