//! The forward pass, for every family, for one token or many, of one sequence or several.

use std::time::{Duration, Instant};

use super::{Block, Cancel, Model, Positions};
use crate::format::Activation;
use crate::kernel::vector;
use crate::layer::{Arithmetic, Executor, KvCache};
use crate::os::{Aligned, Grain};
use crate::{Error, KernelSet, Result};

/// The next tokens of one sequence.
pub(crate) struct Segment<'a> {
    pub cache: &'a mut KvCache,
    pub tokens: &'a [u32],
    /// How many of the last tokens need their logits.
    pub scored: usize,
}

/// What a pass writes. Each buffer has a row per token, and keeps its memory for the next pass.
pub(crate) struct RunState {
    pub executor: Executor,
    pub cancel: Cancel,
    pub stopwatch: Stopwatch,
    /// `[hidden]`: the residual stream.
    x: Aligned<f32>,
    /// `[hidden]`: a sublayer's input, then its output.
    branch: Aligned<f32>,
    /// `[Q, K, V]`, or `[gate, up]`.
    wide: Aligned<f32>,
    /// `[heads × head_dim]` or `[intermediate]`.
    mixed: Aligned<f32>,
    /// `[head_dim]`: cosines and sines.
    angles: Aligned<f32>,
    /// `[vocabulary]`, for the scored tokens alone.
    pub logits: Aligned<f32>,
}

impl<K: KernelSet> Model<K> {
    pub(crate) fn run_state(&self) -> RunState {
        let [x, branch, wide, mixed, angles, logits] = Default::default();
        // The team's other threads were pinned the same way, so this is not expected to fail, and a failure
        // would cost only speed.
        let _ = self.team.seat_caller();
        let executor = Executor::new(self.cpu, self.team.clone());
        RunState {
            executor,
            cancel: Cancel::default(),
            stopwatch: Stopwatch::default(),
            x,
            branch,
            wide,
            mixed,
            angles,
            logits,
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
        state.stopwatch.start();
        let tokens = self.embed(state, segments)?;
        for block in &self.blocks {
            if state.cancel.is_cancelled() {
                return Err(Error::Cancelled);
            }
            self.attention(block, state, segments, tokens, arithmetic);
            self.mlp(block, state, tokens, arithmetic);
        }
        self.score(state, segments);
        Ok(())
    }

    /// Checks that `tokens` can follow `held` others.
    pub(crate) fn check_tokens(&self, held: usize, tokens: &[u32]) -> Result<()> {
        let (vocabulary, context) = (self.config().vocabulary, self.config().context);
        if held + tokens.len() > context {
            return Err(Error::ContextFull { tokens: held + tokens.len(), context });
        }
        tokens
            .iter()
            .find(|&&id| id as usize >= vocabulary)
            .map_or(Ok(()), |&id| Err(Error::UnknownToken { id, vocabulary }))
    }

    fn embed(&self, state: &mut RunState, segments: &mut [Segment<'_>]) -> Result<usize> {
        let (hidden, head_dim) = (self.config().hidden, self.config().head_dim);
        let count = segments.iter().map(|segment| segment.tokens.len()).sum();
        let mut rows = state
            .x
            .resize(count * hidden)
            .chunks_mut(hidden)
            .zip(state.angles.resize(count * head_dim).chunks_mut(head_dim));
        let position_row = state.branch.resize(hidden);
        for Segment { cache, tokens, .. } in segments {
            self.check_tokens(cache.len(), tokens)?;
            for ((&token, position), (x, angles)) in tokens.iter().zip(cache.len()..).zip(&mut rows) {
                self.embedding.read_row(token as usize, x);
                match &self.positions {
                    Positions::Rotary(rope) => rope.angles(position, angles),
                    Positions::Learned(table) => {
                        table.read_row(position, position_row);
                        vector::add(self.cpu, x, position_row);
                    }
                }
            }
            cache.grow(tokens.len())?;
        }
        state.branch.resize(count * hidden);
        Ok(count)
    }

    fn attention(
        &self,
        block: &Block,
        state: &mut RunState,
        segments: &mut [Segment<'_>],
        tokens: usize,
        arithmetic: Arithmetic,
    ) {
        let RunState { executor, stopwatch, x, branch, wide, mixed, angles, .. } = state;
        let (qkv_width, q_width) = (block.attention.row_width(), self.config().attention_widths().0);
        let (qkv, mixed) = (wide.resize(tokens * qkv_width), mixed.resize(tokens * q_width));

        block.attention_norm.apply(executor, x, branch);
        stopwatch.lap(Operation::Norms);
        block.qkv.apply::<K>(executor, arithmetic, branch, qkv);
        stopwatch.lap(Operation::Qkv);
        block.attention.position(
            executor,
            qkv,
            matches!(self.positions, Positions::Rotary(_)).then_some(angles),
        );
        let mut first = 0;
        for Segment { cache, tokens, .. } in segments {
            let (qkv, mixed) =
                (&qkv[first * qkv_width..][..tokens.len() * qkv_width], &mut mixed[first * q_width..]);
            block.attention.apply(executor, cache, qkv, mixed);
            first += tokens.len();
        }
        stopwatch.lap(Operation::Attention);
        block.output.apply::<K>(executor, arithmetic, mixed, branch);
        stopwatch.lap(Operation::Output);
        add(executor, x, branch);
    }

    fn mlp(&self, block: &Block, state: &mut RunState, tokens: usize, arithmetic: Arithmetic) {
        let RunState { executor, stopwatch, x, branch, wide, mixed, .. } = state;
        let (config, up_width) = (self.config(), block.up.outputs());
        let (up, mixed) = (wide.resize(tokens * up_width), mixed.resize(tokens * config.intermediate));

        block.mlp_norm.apply(executor, x, branch);
        stopwatch.lap(Operation::Norms);
        block.up.apply::<K>(executor, arithmetic, branch, up);
        stopwatch.lap(Operation::Up);
        activate(executor, config.activation, (up, up_width), (mixed, config.intermediate));
        stopwatch.lap(Operation::Activation);
        block.down.apply::<K>(executor, arithmetic, mixed, branch);
        stopwatch.lap(Operation::Down);
        add(executor, x, branch);
    }

    fn score(&self, state: &mut RunState, segments: &[Segment<'_>]) {
        let (hidden, mut end, mut scored) = (self.config().hidden, 0, 0);
        for segment in segments {
            end += segment.tokens.len();
            state.x.copy_within((end - segment.scored) * hidden..end * hidden, scored * hidden);
            scored += segment.scored;
        }
        let (normed, logits) =
            (state.branch.resize(scored * hidden), state.logits.resize(scored * self.config().vocabulary));
        if scored > 0 {
            self.norm.apply(&mut state.executor, &state.x, normed);
            self.head.apply::<K>(&mut state.executor, Arithmetic::Exact, normed, logits);
        }
        state.stopwatch.lap(Operation::Head);
    }
}

fn add(executor: &mut Executor, x: &mut [f32], branch: &[f32]) {
    const CHUNK: usize = 1 << 14;
    let cpu = executor.cpu;
    executor.team.for_chunks(x, CHUNK, Grain::ONE, |at, x| vector::add(cpu, x, &branch[at * CHUNK..]));
}

/// A row of `up` that is wider than one of `out` holds a gate and the values that it scales.
fn activate(
    executor: &mut Executor,
    activation: Activation,
    (up, up_width): (&[f32], usize),
    (out, width): (&mut [f32], usize),
) {
    const GELU: f32 = std::f32::consts::FRAC_2_SQRT_PI * std::f32::consts::SQRT_2;
    let cpu = executor.cpu;
    let slope = match activation {
        Activation::Silu => [1.0, 0.0],
        Activation::GeluTanh => [GELU, GELU * 0.044_715],
    };
    executor.team.for_chunks(out, width, Grain::for_cost(2 * width), |token, out| {
        let (gate, values) = up[token * up_width..][..up_width].split_at(width);
        vector::activate(cpu, slope, gate, (!values.is_empty()).then_some(values), out);
    });
}

/// What a pass spends its time on.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// The embedding, norms and residual additions.
    Norms,
    /// The Q, K and V projections.
    Qkv,
    /// RoPE, the cache and attention itself.
    Attention,
    /// The output projection.
    Output,
    /// The gate and up projections.
    Up,
    /// The activation function.
    Activation,
    /// The down projection.
    Down,
    /// The last norm and the head.
    Head,
}

/// Adds up time by operation, once it has totals to add to.
#[derive(Default)]
pub(crate) struct Stopwatch {
    pub totals: Option<[Duration; 8]>,
    last: Option<Instant>,
}

impl Stopwatch {
    fn start(&mut self) {
        self.last = self.totals.map(|_| Instant::now());
    }

    fn lap(&mut self, operation: Operation) {
        if let (Some(totals), Some(last)) = (&mut self.totals, &mut self.last) {
            let now = Instant::now();
            totals[operation as usize] += now - std::mem::replace(last, now);
        }
    }
}
