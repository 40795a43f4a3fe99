//! The forward pass, for one token or many, of one sequence or several.

use super::{Cancel, Model, Positions};
use crate::error::{Error, Result};
use crate::kernel::{KernelSet, vector};
use crate::layer::{Activations, Arithmetic, Executor, Half, Inference, Operation, Pass, Segment};
use crate::os::{Aligned, Grain, Team};

/// All that a pass needs beside the model and the caches.
pub(crate) struct RunState {
    pub executor: Executor,
    pub cancel: Cancel,
    pub activations: Activations,
    /// `[vocabulary]`, for each token that is scored.
    pub logits: Aligned<f32>,
}

impl<K: KernelSet> Model<K> {
    pub(crate) fn run_state(&self) -> RunState {
        // The team's other threads were pinned the same way, so this is not expected to fail, and a failure
        // would cost only speed.
        let _ = self.team.seat_caller();
        let executor = Executor::new(self.tuned, self.team.clone());
        RunState {
            executor,
            cancel: Cancel::default(),
            activations: Activations::default(),
            logits: Aligned::default(),
        }
    }

    /// Appends each segment to its cache, and leaves the logits in `state`. After an error the caches
    /// hold unfinished positions, which the caller must truncate.
    pub(crate) fn forward(
        &self,
        state: &mut RunState,
        segments: &mut [Segment<'_>],
        arithmetic: Arithmetic,
    ) -> Result<()> {
        self.check_file()?;
        state.activations.scratch.stopwatch.start();
        self.embed(&state.executor.team, &mut state.activations, segments)?;
        let Activations { x, branch, scratch } = &mut state.activations;
        let branch = branch.resize(x.len());
        let mut pass =
            Pass { executor: &mut state.executor, projector: &mut Inference::<K>::new(arithmetic), scratch };
        for block in &self.blocks {
            if state.cancel.is_cancelled() {
                return Err(Error::Cancelled);
            }
            block.apply(Half::Mixer, &mut pass, x, branch, segments);
            block.apply(Half::FeedForward, &mut pass, x, branch, segments);
        }
        self.score(state, segments, arithmetic);
        Ok(())
    }

    /// Checks that `tokens` can follow `held` others.
    pub(crate) fn check_tokens(&self, held: usize, tokens: &[u32]) -> Result<()> {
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

    fn embed(&self, team: &Team, activations: &mut Activations, segments: &mut [Segment<'_>]) -> Result<()> {
        let Activations { x, branch, scratch } = activations;
        let hidden = self.config().hidden;
        segments.iter().try_for_each(|segment| self.check_tokens(segment.cache.len(), segment.tokens))?;
        let tokens = segments.iter().flat_map(|segment| segment.tokens.iter().zip(segment.cache.len()..));
        let values = tokens.clone().count() * hidden;
        if let Positions::Rotary(rope) = &self.positions {
            rope.fill(team, tokens.clone().map(|(_, position)| position), &mut scratch.angles);
        }
        let rows = x.resize(values).chunks_mut(hidden).zip(branch.resize(values).chunks_mut(hidden));
        team.for_each(tokens.zip(rows), Grain::for_cost(4 * hidden), |((&token, position), (x, spare))| {
            self.embedding.read_row(self.cpu, token as usize, x);
            if let Positions::Learned(table) = &self.positions {
                table.read_row(position, spare);
                vector::add(self.cpu, x, spare);
            }
        });
        segments.iter_mut().try_for_each(|segment| segment.cache.grow(segment.tokens.len(), segment.drafted))
    }

    fn score(&self, state: &mut RunState, segments: &[Segment<'_>], arithmetic: Arithmetic) {
        let Activations { x, scratch, .. } = &mut state.activations;
        let config = self.config();
        let mut end = 0;
        let mut scored = 0;
        for segment in segments {
            end += segment.tokens.len();
            x.copy_within(
                (end - segment.scored) * config.hidden..end * config.hidden,
                scored * config.hidden,
            );
            scored += segment.scored;
        }
        let logits = state.logits.resize(scored * config.vocabulary);
        let arithmetic = if arithmetic == Arithmetic::Int8 { self.decoding() } else { arithmetic };
        if scored > 0 {
            self.norm.with(self.cpu, &x[..scored * config.hidden], |normed| {
                self.head.all().apply::<K>(&mut state.executor, arithmetic, normed, logits);
            });
        }
        scratch.stopwatch.lap(Operation::Head);
    }
}
