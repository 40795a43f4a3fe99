//! What the parts of a block work with.

use super::attend::Bundle;
use crate::layer::{Arithmetic, Cache, Executor, Input, Routes, Stopwatch};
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
    /// `[hidden]`: the output of a block's half.
    pub branch: Aligned<f32>,
    pub scratch: Scratch,
}

#[derive(Default)]
pub(crate) struct Scratch {
    /// The outputs of a half's first projection, such as `[Q, K, V]` or `[gate, up]`.
    pub(super) wide: Aligned<f32>,
    /// The inputs of its second, such as `[heads × head_dim]` or `[intermediate]`.
    pub(super) mixed: Aligned<f32>,
    /// What DeltaNet's convolution gives, or the experts, or the spans of attention.
    pub(super) inner: Aligned<f32>,
    pub(super) bundles: Vec<Bundle>,
    /// The router's score for each expert.
    pub(super) scores: Aligned<f32>,
    pub(super) routes: Routes,
    /// `[rotary_dim]`: cosines and sines. Empty where positions are learned.
    pub angles: Aligned<f32>,
    pub stopwatch: Stopwatch,
}
