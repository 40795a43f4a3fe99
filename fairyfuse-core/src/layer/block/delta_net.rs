//! Gated DeltaNet: a mixer that keeps a state of fixed size, in place of every key and value.
//!
//! Its input projection gives each token a row of Q, K, V, a gate, and for each value head a beta and an alpha.
//! Q, K and V go through a short convolution over the positions, and then through the
//! [delta rule](crate::kernel::delta_net).

use std::cell::RefCell;

use super::{BlockSource, BlockWeights, Pass, Segment};
use crate::error::Result;
use crate::format::{DeltaNetConfig, Role};
use crate::kernel::delta_net::{self, STRIP, Step, StripRow};
use crate::kernel::{Cpu, vector};
use crate::layer::cache::BlockState;
use crate::layer::{Executor, Input, Norm, Operation, Slot};
use crate::os::{Aligned, Grain, SharedRows};

/// What is added to the squared length of a query or key, before it is divided by that length.
const LENGTH_EPSILON: f32 = 1e-6;

thread_local! {
    /// A copy of a strip, which drafts may change.
    static SPARE_STRIP: RefCell<Aligned<StripRow>> = RefCell::default();
    /// The channels of one head.
    static HEAD: RefCell<Aligned<f32>> = RefCell::default();
}

pub(super) struct DeltaNet<P> {
    pub input: P,
    pub output: P,
    heads: Heads,
}

/// All that lies between the two projections.
struct Heads {
    sizes: DeltaNetConfig,
    slot: Slot,
    /// `[tap][channel]`, the earliest position first.
    convolution: Vec<f32>,
    rates: Vec<f32>,
    norm: Norm,
}

impl<P> DeltaNet<P> {
    pub fn load(
        weights: &BlockWeights<'_, impl BlockSource<Projection = P>>,
        sizes: DeltaNetConfig,
        slot: Slot,
    ) -> Result<Self> {
        let heads = Heads {
            sizes,
            slot,
            convolution: weights.by_tap(Role::DeltaConvolution, sizes.taps)?,
            rates: weights.floats(Role::DeltaRates)?,
            norm: weights.norm(Role::DeltaNorm)?,
        };
        Ok(Self {
            input: weights.projection(Role::DeltaQkv)?,
            output: weights.projection(Role::DeltaOutput)?,
            heads,
        })
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32], segments: &mut [Segment<'_>]) {
        let Pass { executor, projector, scratch } = pass;
        let heads = &self.heads;
        let values = heads.sizes.values();
        let cpu = executor.cpu;
        let inputs = scratch.wide.resize(x.rows * heads.sizes.inputs());
        let outputs = scratch.mixed.resize(x.rows * values);

        projector.project(executor, &self.input, x, inputs);
        scratch.stopwatch.lap(Operation::Qkv);
        let mut first = 0;
        for Segment { cache, tokens, .. } in segments {
            let state = cache.state_mut(heads.slot);
            let inputs = &inputs[first * heads.sizes.inputs()..][..tokens.len() * heads.sizes.inputs()];
            let out = SharedRows::new(&mut outputs[first * values..], values);
            heads.apply(executor, state, inputs, &mut scratch.inner, out);
            first += tokens.len();
        }
        scratch.stopwatch.lap(Operation::Attention);
        let gated = |token, column, out: &mut [f32]| heads.gate(cpu, inputs, outputs, (token, column), out);
        projector.project(executor, &self.output, Input::computed(x.rows, values, &gated), out);
        scratch.stopwatch.lap(Operation::Output);
    }
}

impl Heads {
    /// A row of *steps* has Q, K and V as the delta rule takes them, the betas and the decays.
    fn step_width(&self) -> usize {
        self.sizes.channels() + 2 * self.sizes.value_heads
    }

    /// Runs the rule on one sequence's backlog, and then on `inputs`. Drafts leave the state as it was.
    fn apply(
        &self,
        executor: &Executor,
        mut state: BlockState<'_>,
        inputs: &[f32],
        steps: &mut Aligned<f32>,
        out: SharedRows<'_>,
    ) {
        let width = self.sizes.inputs();
        let count = state.accepted + inputs.len() / width;
        let steps = steps.resize(count * self.step_width());
        let input = |position: usize| match position.checked_sub(state.accepted) {
            Some(token) => &inputs[token * width..][..width],
            None => &state.backlog[position * width..][..width],
        };
        self.convolve(executor, state.history, input, steps);
        self.remember(state.history, input, count - state.drafted);
        self.recur(executor, &mut state, steps, out);
        inputs[inputs.len() - state.drafted * width..].clone_into(state.backlog);
    }

    /// Turns each `input` into a row of `steps`.
    fn convolve<'x>(
        &self,
        executor: &Executor,
        history: &[f32],
        input: impl Fn(usize) -> &'x [f32] + Sync,
        steps: &mut [f32],
    ) {
        let cpu = executor.cpu;
        let channels = self.sizes.channels();
        let earlier = self.sizes.taps - 1;
        // Positions count from the start of the history.
        let channels_at = |position: usize| match position.checked_sub(earlier) {
            Some(token) => &input(token)[..channels],
            None => &history[position * channels..][..channels],
        };
        let DeltaNetConfig { key_heads, value_heads, key_dim, value_dim, .. } = self.sizes;
        let heads = 2 * key_heads + value_heads;
        let count = steps.len() / self.step_width();
        let steps = SharedRows::new(steps, self.step_width());
        let convolve_head = |token: usize, head: usize, room: &mut Aligned<f32>| {
            let value_head = head.checked_sub(2 * key_heads);
            let (first, width) = match value_head {
                Some(head) => (2 * self.sizes.keys() + head * value_dim, value_dim),
                None => (head * key_dim, key_dim),
            };
            let x = room.resize(width);
            x.fill(0.0);
            for (tap, weights) in self.convolution.chunks(channels).enumerate() {
                vector::add_products(cpu, x, &weights[first..], &channels_at(token + tap)[first..]);
            }
            vector::apply_sigmoid_gate(cpu, x, None);
            if let Some(head) = value_head {
                let (beta, decay) = self.gates(&input(token)[channels + self.sizes.values()..], head);
                steps.write(token, channels + head, &[beta]);
                steps.write(token, channels + value_heads + head, &[decay]);
            } else {
                // Keys get a length of one, and queries the scale that attention gives its scores.
                let length = if head < key_heads { (key_dim as f32).sqrt().recip() } else { 1.0 };
                vector::set_length(cpu, x, length, LENGTH_EPSILON);
            }
            steps.write(token, first, x);
        };
        executor.team.for_ranges(count * heads, Grain::for_cost(6 * key_dim), |taken| {
            HEAD.with_borrow_mut(|room| taken.for_each(|at| convolve_head(at / heads, at % heads, room)));
        });
    }

    /// Moves `history` on by so many `tokens`.
    fn remember<'x>(&self, history: &mut [f32], input: impl Fn(usize) -> &'x [f32], tokens: usize) {
        let channels = self.sizes.channels();
        let earlier = self.sizes.taps - 1;
        let new = tokens.min(earlier);
        history.copy_within(new * channels.., 0);
        for (token, kept) in (tokens - new..).zip(history[(earlier - new) * channels..].chunks_mut(channels))
        {
            kept.copy_from_slice(&input(token)[..channels]);
        }
    }

    /// The beta and the decay of the rule for one `head`, from the betas and alphas of the projection.
    fn gates(&self, projected: &[f32], head: usize) -> (f32, f32) {
        let alpha = projected[self.sizes.value_heads + head];
        // The softplus, in a form that cannot overflow.
        let time = alpha.max(0.0) + (-alpha.abs()).exp().ln_1p();
        (vector::sigmoid(projected[head]), (self.rates[head] * time).exp())
    }

    /// Takes `steps` into the state. Each strip is one task, for all tokens.
    fn recur(&self, executor: &Executor, state: &mut BlockState<'_>, steps: &[f32], out: SharedRows<'_>) {
        let DeltaNetConfig { key_heads, value_heads, key_dim, value_dim, .. } = self.sizes;
        let keys = self.sizes.keys();
        let strips_per_head = value_dim.div_ceil(STRIP);
        let count = steps.len() / self.step_width();
        let certain = count - state.drafted;
        let grain = Grain::for_cost(count * key_dim * STRIP / 4);
        executor.team.for_chunks(bytemuck::cast_slice_mut(state.summary), key_dim, grain, |index, strip| {
            let head = index / strips_per_head;
            let first_key = head / (value_heads / key_heads) * key_dim;
            let column = index % strips_per_head * STRIP;
            let first_value = head * value_dim + column;
            let columns = STRIP.min(value_dim - column);
            let advance = |strip: &mut [StripRow], position: usize| {
                let row = &steps[position * self.step_width()..][..self.step_width()];
                let (qkv, gates) = row.split_at(self.sizes.channels());
                let step = Step {
                    query: &qkv[first_key..][..key_dim],
                    key: &qkv[keys + first_key..][..key_dim],
                    value: &qkv[2 * keys + first_value..][..columns],
                    beta: gates[head],
                    decay: gates[value_heads + head],
                };
                let output = delta_net::advance(executor.cpu, strip, &step);
                if let Some(token) = position.checked_sub(state.accepted) {
                    out.write(token, first_value, &output[..columns]);
                }
            };
            (0..certain).for_each(|position| advance(strip, position));
            if certain < count {
                SPARE_STRIP.with_borrow_mut(|spare| {
                    spare.resize(strip.len()).copy_from_slice(strip);
                    (certain..count).for_each(|position| advance(spare, position));
                });
            }
        });
    }

    /// Sets `out` to a token's `outputs` from a column on, with each head normalised and multiplied by the SiLU of its gate.
    fn gate(
        &self,
        cpu: Cpu,
        inputs: &[f32],
        outputs: &[f32],
        (token, column): (usize, usize),
        out: &mut [f32],
    ) {
        let DeltaNetConfig { value_heads, value_dim, .. } = self.sizes;
        let (started, whole) = out.split_at_mut(out.len().min(value_dim - column % value_dim));
        let head = token * value_heads + column / value_dim;
        self.norm.apply(cpu, outputs, head, column % value_dim, started);
        for (head, out) in (head + 1..).zip(whole.chunks_mut(value_dim)) {
            self.norm.apply(cpu, outputs, head, 0, out);
        }
        let gate = &inputs[token * self.sizes.inputs() + self.sizes.channels() + column..][..out.len()];
        out.iter_mut().zip(gate).for_each(|(x, gate)| *x *= gate);
        vector::apply_sigmoid_gate(cpu, out, Some(gate));
    }
}
