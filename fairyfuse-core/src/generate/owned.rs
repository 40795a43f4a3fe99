//! A reply that owns its context.

use super::steps::Steps;
use super::{GenerateOptions, Piece};
use crate::error::Result;
use crate::kernel::{Builtin, KernelSet};
use crate::model::Context;
use crate::progress::Progress;

impl<'m, K: KernelSet> Context<'m, K> {
    /// As [`generate`](Self::generate), but the reply takes the context. That of an
    /// [`owned_context`](crate::Model::owned_context) borrows nothing, so it can be returned, stored or sent to a thread.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// # let model = fairyfuse::unstable::example_model();
    /// let reply = std::sync::Arc::new(model).owned_context().into_generation(&[1, 2], &Default::default())?;
    /// let thread = std::thread::spawn(|| reply.map(|piece| Ok(piece?.text)).collect::<fairyfuse::Result<String>>());
    /// println!("{}", thread.join().unwrap()?);
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn into_generation(
        mut self,
        prompt: &[u32],
        options: &GenerateOptions,
    ) -> Result<OwnedGeneration<'m, K>> {
        Ok(OwnedGeneration { steps: Steps::new(&mut self.core, prompt, options)?, context: self })
    }
}

/// A [`Generation`](super::Generation) that owns its context.
#[must_use = "nothing is generated until it is iterated"]
pub struct OwnedGeneration<'m, K = Builtin> {
    steps: Steps,
    context: Context<'m, K>,
}

impl<'m, K> OwnedGeneration<'m, K> {
    /// The tokens that the reply follows.
    pub fn prompt(&self) -> &[u32] {
        self.steps.prompt()
    }

    /// As [`Generation::read_prompt`](super::Generation::read_prompt).
    pub fn read_prompt(&mut self, mut report: impl FnMut(Progress<'_>)) -> Result<()> {
        self.steps.read_prompt(&mut self.context.core, &mut report)
    }

    /// As [`Generation::reused`](super::Generation::reused).
    pub fn reused(&self) -> usize {
        self.steps.reused
    }

    /// As [`Generation::drafted`](super::Generation::drafted).
    pub fn drafted(&self) -> usize {
        self.steps.drafted
    }

    /// Ends the reply, and gives the context back with what it has computed.
    pub fn into_context(self) -> Context<'m, K> {
        self.context
    }
}

impl<K: KernelSet> Iterator for OwnedGeneration<'_, K> {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        self.steps.next_piece(&mut self.context.core)
    }
}

impl<K: KernelSet> std::iter::FusedIterator for OwnedGeneration<'_, K> {}
