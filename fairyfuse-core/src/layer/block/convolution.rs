//! A gated short convolution: a mixer that sees only the last few positions.
//!
//! Its input projection gives each token a row of B, C and x. Its output is `C · convolution(B · x)`, channel by channel.

use super::{BlockSource, BlockWeights, Pass, Segment};
use crate::error::Result;
use crate::format::{ConvolutionConfig, Role};
use crate::kernel::vector;
use crate::layer::cache::BlockState;
use crate::layer::{Executor, Input, Operation, Slot};
use crate::os::{Aligned, Grain};

pub(super) struct Convolution<P> {
    pub input: P,
    pub output: P,
    filter: Filter,
}

/// All that lies between the two projections.
struct Filter {
    slot: Slot,
    channels: usize,
    /// `[tap][channel]`, the earliest position first.
    weights: Vec<f32>,
    bias: Vec<f32>,
}

impl<P> Convolution<P> {
    pub fn load(
        weights: &BlockWeights<'_, impl BlockSource<Projection = P>>,
        sizes: ConvolutionConfig,
        slot: Slot,
    ) -> Result<Self> {
        let channels = weights.config().hidden;
        let filter = Filter {
            slot,
            channels,
            weights: weights.by_tap(Role::Convolution, sizes.taps)?,
            bias: weights.optional_bias(Role::Convolution)?.unwrap_or(vec![0.0; channels]),
        };
        Ok(Self {
            input: weights.projection(Role::ConvolutionInput)?,
            output: weights.projection(Role::ConvolutionOutput)?,
            filter,
        })
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32], segments: &mut [Segment<'_>]) {
        let Pass { executor, projector, scratch } = pass;
        let Filter { slot, channels, .. } = self.filter;
        let inputs = scratch.wide.resize(x.rows * 3 * channels);
        let outputs = scratch.mixed.resize(x.rows * channels);

        projector.project(executor, &self.input, x, inputs);
        scratch.stopwatch.lap(Operation::Qkv);
        let mut first = 0;
        for Segment { cache, tokens, .. } in segments {
            let own = first * channels..(first + tokens.len()) * channels;
            let inputs = &inputs[3 * own.start..3 * own.end];
            self.filter.apply(executor, cache.state_mut(slot), inputs, &mut scratch.inner, &mut outputs[own]);
            first += tokens.len();
        }
        scratch.stopwatch.lap(Operation::Attention);
        projector.project(executor, &self.output, Input::stored(outputs, channels), out);
        scratch.stopwatch.lap(Operation::Output);
    }
}

impl Filter {
    /// Runs one sequence's `inputs`. Its history and its backlog hold products of B and x.
    fn apply(
        &self,
        executor: &Executor,
        state: BlockState<'_>,
        inputs: &[f32],
        room: &mut Aligned<f32>,
        out: &mut [f32],
    ) {
        let (cpu, channels) = (executor.cpu, self.channels);
        let part = |token: usize, part: usize| &inputs[(3 * token + part) * channels..][..channels];
        let accepted = &state.backlog[..state.accepted * channels];
        let products = room.resize(state.history.len() + accepted.len() + out.len());
        let (earlier, new) = products.split_at_mut(state.history.len() + accepted.len());
        earlier[..state.history.len()].copy_from_slice(state.history);
        earlier[state.history.len()..].copy_from_slice(accepted);
        executor.team.for_chunks(new, channels, Grain::for_cost(channels), |token, product| {
            product.copy_from_slice(part(token, 0));
            vector::multiply(cpu, product, part(token, 2));
        });

        executor.team.for_chunks(out, channels, Grain::for_cost(self.weights.len()), |token, out| {
            out.copy_from_slice(&self.bias);
            let seen = products[(state.accepted + token) * channels..].chunks(channels);
            self.weights
                .chunks(channels)
                .zip(seen)
                .for_each(|(weights, x)| vector::add_products(cpu, out, weights, x));
            vector::multiply(cpu, out, part(token, 1));
        });
        let (certain, drafts) = products.split_at(products.len() - state.drafted * channels);
        state.history.copy_from_slice(&certain[certain.len() - state.history.len()..]);
        drafts.clone_into(state.backlog);
    }
}
