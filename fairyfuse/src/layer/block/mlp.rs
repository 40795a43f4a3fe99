//! The dense feed-forward part.

use super::{BlockSource, Pass};
use crate::error::Result;
use crate::format::{Activation, MlpSpec};
use crate::kernel::{Cpu, vector};
use crate::layer::{Input, Norm, Operation};

pub(super) struct Mlp<P> {
    pub up: P,
    pub down: P,
    sub_norm: Option<Norm>,
    activation: Activation,
    /// The outputs of `up`, with those of a gate.
    up_width: usize,
    intermediate: usize,
}

impl<P> Mlp<P> {
    pub fn load(source: &impl BlockSource<Projection = P>, spec: &MlpSpec) -> Result<Self> {
        Ok(Self {
            up: source.projection(&spec.up)?,
            down: source.projection(&spec.down)?,
            sub_norm: spec.sub_norm.as_ref().map(|norm| source.norm(norm)).transpose()?,
            activation: source.config().activation,
            up_width: spec.up.outputs(),
            intermediate: spec.down.inputs(),
        })
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32]) {
        let Pass { executor, projector, scratch } = pass;
        let Self { activation, up_width, intermediate, .. } = *self;
        let cpu = executor.cpu;
        let wide = scratch.wide.resize(x.rows * up_width);

        projector.project(executor, &self.up, x, wide);
        scratch.stopwatch.lap(Operation::Up);
        let fill = |row: usize, column: usize, out: &mut [f32]| {
            activate_columns(
                cpu,
                activation,
                wide[row * up_width..][..up_width].split_at(intermediate),
                column,
                out,
            );
        };
        let activated = Input::computed(x.rows, intermediate, &fill);
        match &self.sub_norm {
            None => projector.project(executor, &self.down, activated, out),
            Some(norm) => {
                let activated = activated.values(&executor.team, &mut scratch.mixed);
                norm.with(cpu, activated, |normed| projector.project(executor, &self.down, normed, out));
            }
        }
        scratch.stopwatch.lap(Operation::Down);
    }
}

/// Sets `out` to the activation of the start of `up`. If `up` goes on, that was a gate, and the rest multiplies it.
pub(crate) fn activate(cpu: Cpu, activation: Activation, up: &[f32], out: &mut [f32]) {
    activate_columns(cpu, activation, up.split_at(out.len()), 0, out);
}

/// The same from a `column` on, with `up` in its two parts.
pub(super) fn activate_columns(
    cpu: Cpu,
    activation: Activation,
    (gate, values): (&[f32], &[f32]),
    column: usize,
    out: &mut [f32],
) {
    const GELU: f32 = std::f32::consts::FRAC_2_SQRT_PI * std::f32::consts::SQRT_2;
    let columns = column..column + out.len();
    let (gate, values) = (&gate[columns.clone()], values.get(columns));
    match activation {
        Activation::Silu => vector::activate(cpu, [1.0, 0.0], gate, values, out),
        Activation::GeluTanh => vector::activate(cpu, [GELU, GELU * 0.044_715], gate, values, out),
        Activation::ReluSquared => vector::relu_squared(cpu, gate, values, out),
    }
}
