//! What the parts of a block work with.

use super::attend::Bundle;
use crate::layer::{Arithmetic, Cache, Executor, Input, Norm, Place, Routes, Stopwatch};
use crate::os::Aligned;

/// The next tokens of one sequence.
pub(crate) struct Segment<'a> {
    pub cache: &'a mut Cache,
    pub tokens: &'a [u32],
    /// How many of the last tokens need their logits.
    pub scored: usize,
    /// How many of the last tokens are drafts, which may be taken back.
    pub drafted: usize,
}

impl Segment<'_> {
    /// Its tokens, once its cache has grown by them.
    pub fn places(&self) -> impl Iterator<Item = Place> + Clone {
        let (first, is_long) = (self.cache.len() - self.tokens.len(), self.cache.is_long());
        (first..).zip(self.tokens).map(move |(position, &token)| Place {
            token,
            position,
            is_long,
            token_type: 0,
        })
    }
}

/// Applies projections to rows of inputs. Inference and calibration each have their own way.
pub(crate) trait Projector<P> {
    fn arithmetic(&self) -> Arithmetic;

    fn project(&mut self, executor: &mut Executor, projection: &P, x: Input<'_>, out: &mut [f32]);

    /// Applies the gate and up of the chosen experts. `x` has a row for each token, and `out` for each choice.
    fn project_up(&mut self, executor: &mut Executor, up: &P, routes: &Routes, x: Input<'_>, out: &mut [f32]);

    /// Applies their `downs`. Both `x` and `out` have a row for each choice.
    fn project_down(
        &mut self,
        executor: &mut Executor,
        downs: &[P],
        routes: &Routes,
        x: Input<'_>,
        out: &mut [f32],
    );
}

/// Applies a `projection` to an input, after its norm if it has one. That needs `room` for the input.
pub(super) fn project_normed<P>(
    executor: &mut Executor,
    projector: &mut dyn Projector<P>,
    projection: &P,
    (x, norm): (Input<'_>, Option<&Norm>),
    room: &mut Aligned<f32>,
    out: &mut [f32],
) {
    match norm {
        None => projector.project(executor, projection, x, out),
        Some(norm) => {
            let x = x.values(&executor.team, room);
            norm.with(executor.cpu, x, |normed| projector.project(executor, projection, normed, out));
        }
    }
}

pub(crate) struct Pass<'a, P> {
    pub executor: &'a mut Executor,
    pub projector: &'a mut dyn Projector<P>,
    pub scratch: &'a mut Scratch,
}

/// What a pass writes. Each buffer has a row per token, and keeps its memory for the next pass.
#[derive(Default)]
pub(crate) struct Activations {
    /// `[hidden]`: the residual stream.
    pub x: Aligned<f32>,
    /// `[hidden]`: the output of a block's branch.
    pub branch: Aligned<f32>,
    pub scratch: Scratch,
}

#[derive(Default)]
pub(crate) struct Scratch {
    /// The outputs of a branch's first projection, such as `[Q, K, V]` or `[gate, up]`.
    pub(super) wide: Aligned<f32>,
    /// The inputs of its second, such as `[heads × head_dim]` or `[intermediate]`.
    pub(super) mixed: Aligned<f32>,
    /// What a convolution takes or gives, or the experts, or the spans of attention.
    pub(super) inner: Aligned<f32>,
    pub(super) bundles: Vec<Bundle>,
    /// The router's score for each expert.
    pub(super) scores: Aligned<f32>,
    pub(super) routes: Routes,
    /// For each of the model's RoPEs, the cosines and sines.
    pub(in crate::layer) angles: Vec<Aligned<f32>>,
    /// Where blocks have inputs of their own: the tokens' embeddings, and their rows of that table.
    pub(in crate::layer) embedded: Aligned<f32>,
    pub(in crate::layer) looked_up: Aligned<f32>,
    pub stopwatch: Stopwatch,
}
