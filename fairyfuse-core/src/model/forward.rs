//! The forward pass, for one token or many, of one sequence or several.

use super::ModelCore;
use super::drafting_head::{DraftInput, DraftingHead};
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::kernel::Tuned;
use crate::layer::{
    Activations, Arithmetic, Executor, Inference, Pass, Projection, Segment, TransformerBlock,
};
use crate::os::{Aligned, Team};

/// All that a pass needs beside the model and the caches.
pub(crate) struct RunState {
    pub executor: Executor,
    pub cancel: Cancel,
    pub activations: Activations,
    /// `[vocabulary]`, for each token that is scored.
    pub logits: Aligned<f32>,
    pub draft_input: DraftInput,
}

impl RunState {
    pub(super) fn new(tuned: Tuned, team: &Team) -> Self {
        // The team's other threads were pinned the same way, so this is not expected to fail, and a failure
        // would cost only speed.
        let _ = team.seat_caller();
        Self {
            executor: Executor::new(tuned, team.clone()),
            cancel: Cancel::default(),
            activations: Activations::default(),
            logits: Aligned::default(),
            draft_input: DraftInput::default(),
        }
    }

    /// Takes the residual stream through `blocks`, once an embedder has readied the scratch memory for its tokens.
    pub(super) fn run(
        &mut self,
        blocks: &[TransformerBlock<Projection>],
        segments: &mut [Segment<'_>],
        arithmetic: Arithmetic,
    ) -> Result<()> {
        let Activations { x, branch: out, scratch } = &mut self.activations;
        let out = out.resize(x.len());
        let mut pass = Pass { executor: &mut self.executor, projector: &mut Inference(arithmetic), scratch };
        for block in blocks {
            self.cancel.check()?;
            block.branches().iter().for_each(|&branch| block.apply(branch, &mut pass, x, out, segments));
        }
        Ok(())
    }
}

impl ModelCore {
    /// A whole pass: the [`trunk`](Self::trunk), and then the head.
    pub fn forward(
        &self,
        state: &mut RunState,
        segments: &mut [Segment<'_>],
        arithmetic: Arithmetic,
    ) -> Result<()> {
        self.trunk(state, segments, arithmetic).map(|()| self.score(state, arithmetic))
    }

    /// Appends each segment to its cache. It leaves only the scored tokens in the segments, and their *hidden states* in
    /// `x`: what the last norm gives. After an error the caches hold unfinished positions, which the caller must truncate.
    pub fn trunk(
        &self,
        state: &mut RunState,
        segments: &mut [Segment<'_>],
        arithmetic: Arithmetic,
    ) -> Result<()> {
        self.watch.check()?;
        state.activations.scratch.stopwatch.start();
        let (remembering, others) = self.blocks.split_at(self.config().remembering_blocks());
        self.embed(state, segments)?;
        self.run(remembering, state, segments, arithmetic)?;
        // The model's own drafting head needs every hidden state.
        if !self.drafting_head.as_ref().is_some_and(DraftingHead::is_own) {
            self.keep_scored(&mut state.activations.x, segments);
        }
        self.run(others, state, segments, arithmetic)?;
        self.norm.apply_to_rows(&state.executor, &mut state.activations.x);
        if let Some(head) = &self.drafting_head {
            head.remember(self, state, segments, arithmetic);
            self.keep_scored(&mut state.activations.x, segments);
        }
        Ok(())
    }

    fn embed(&self, state: &mut RunState, segments: &mut [Segment<'_>]) -> Result<()> {
        segments.iter().try_for_each(|segment| self.check_tokens(segment.cache.len(), segment.tokens))?;
        segments
            .iter_mut()
            .try_for_each(|segment| segment.cache.grow(segment.tokens.len(), segment.drafted))?;
        let places = segments.iter().flat_map(Segment::places);
        let x = state.activations.x.resize(places.clone().count() * self.config().hidden);
        self.embedder.embed(&state.executor, places, x);
        Ok(())
    }

    fn run(
        &self,
        blocks: &[TransformerBlock<Projection>],
        state: &mut RunState,
        segments: &mut [Segment<'_>],
        arithmetic: Arithmetic,
    ) -> Result<()> {
        if blocks.is_empty() || state.activations.x.is_empty() {
            return Ok(());
        }
        let places = segments.iter().flat_map(Segment::places);
        self.embedder.prepare(&state.executor, places, &mut state.activations.scratch);
        state.run(blocks, segments, arithmetic)
    }

    /// Drops the tokens whose logits nobody needs, and their rows of `x`.
    fn keep_scored(&self, x: &mut Aligned<f32>, segments: &mut [Segment<'_>]) {
        let hidden = self.config().hidden;
        let (mut end, mut kept) = (0, 0);
        for segment in segments {
            end += segment.tokens.len();
            x.copy_within((end - segment.scored) * hidden..end * hidden, kept * hidden);
            kept += segment.scored;
            segment.tokens = &segment.tokens[segment.tokens.len() - segment.scored..];
        }
        x.resize(kept * hidden);
    }

    /// Turns those hidden states into logits.
    pub fn score(&self, state: &mut RunState, arithmetic: Arithmetic) {
        let arithmetic = if arithmetic == Arithmetic::Int8 { self.decoding() } else { arithmetic };
        self.head.score(state, arithmetic, None);
    }

    pub fn run_state(&self) -> RunState {
        RunState::new(self.tuned, &self.team)
    }

    /// Checks that `tokens` can follow `held` others.
    pub fn check_tokens(&self, held: usize, tokens: &[u32]) -> Result<()> {
        let vocabulary = self.config().vocabulary;
        let context = self.config().context;
        if held + tokens.len() > context {
            return Err(Error::ContextFull { tokens: held + tokens.len(), context });
        }
        tokens
            .iter()
            .find(|&&id| id as usize >= vocabulary)
            .map_or(Ok(()), |&id| Err(Error::UnknownToken { id, vocabulary }))
    }
}
