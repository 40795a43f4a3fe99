//! A branch that lets in a block's own input, which depends on the token alone.
//!
//! That input is the mean of two halves, times √2: the block's columns of a table, and a projection of the embedding.
//! A gate on the stream decides how much of it gets through.

use std::f32::consts::FRAC_1_SQRT_2;

use super::mlp::activate_columns;
use super::{BlockSource, BlockWeights, Pass};
use crate::error::Result;
use crate::format::{OwnInputsConfig, Role};
use crate::kernel::vector;
use crate::layer::{Input, Norm, Operation};

pub(super) struct OwnInput<P> {
    from_embedding: P,
    norm: Norm,
    gate: P,
    output: P,
    sizes: OwnInputsConfig,
    hidden: usize,
    /// Its block's first column in the table.
    column: usize,
}

impl<P> OwnInput<P> {
    pub fn load(
        weights: &BlockWeights<'_, impl BlockSource<Projection = P>>,
        sizes: OwnInputsConfig,
        block: usize,
    ) -> Result<Self> {
        let hidden = weights.config().hidden;
        // The projection is to be divided by the root of `hidden`. Before a norm, that shows only in the epsilon.
        let epsilon = weights.config().norm_epsilon * hidden as f32;
        Ok(Self {
            from_embedding: weights.projection(Role::OwnProjection)?,
            norm: Norm::new(weights.floats(Role::OwnNorm)?, None, epsilon),
            gate: weights.projection(Role::OwnGate)?,
            output: weights.projection(Role::OwnOutput)?,
            sizes,
            hidden,
            column: block * sizes.width,
        })
    }

    pub fn projections(&self) -> [&P; 3] {
        [&self.from_embedding, &self.gate, &self.output]
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, stream: &[f32], out: &mut [f32]) {
        let Pass { executor, projector, scratch } = pass;
        let OwnInputsConfig { width, activation, .. } = self.sizes;
        let (cpu, tokens) = (executor.cpu, stream.len() / self.hidden);
        let inputs = scratch.mixed.resize(tokens * width);
        let gates = scratch.wide.resize(tokens * width);

        projector.project(
            executor,
            &self.from_embedding,
            Input::stored(&scratch.embedded, self.hidden),
            inputs,
        );
        self.norm.apply_to_rows(executor, inputs);
        for (input, row) in
            inputs.chunks_mut(width).zip(scratch.looked_up.chunks(scratch.looked_up.len() / tokens))
        {
            vector::join(cpu, input, &row[self.column..], (width as f32).sqrt(), FRAC_1_SQRT_2);
        }
        projector.project(executor, &self.gate, Input::stored(stream, self.hidden), gates);
        scratch.stopwatch.lap(Operation::Up);
        let fill = |token: usize, column: usize, out: &mut [f32]| {
            let row = token * width..(token + 1) * width;
            activate_columns(cpu, activation, (&gates[row.clone()], &inputs[row]), column, out);
        };
        projector.project(executor, &self.output, Input::computed(tokens, width, &fill), out);
        scratch.stopwatch.lap(Operation::Down);
    }
}
