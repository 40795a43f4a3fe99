//! The dense feed-forward part.

use super::{BlockSource, Pass};
use crate::error::Result;
use crate::format::{Activation, MlpSpec};
use crate::kernel::{Cpu, vector};
use crate::layer::{Executor, Norm, Operation};
use crate::os::Grain;

pub(super) struct Mlp<P> {
    pub up: P,
    pub down: P,
    sub_norm: Option<Norm>,
    activation: Activation,
    hidden: usize,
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
            hidden: spec.up.inputs(),
            up_width: spec.up.outputs(),
            intermediate: spec.down.inputs(),
        })
    }

    /// Replaces each row of `x` by its output.
    pub fn apply(&self, pass: &mut Pass<'_, P>, x: &mut [f32]) {
        let Pass { executor, projector, scratch } = pass;
        let tokens = x.len() / self.hidden;
        let wide = scratch.wide.resize(tokens * self.up_width);
        let mixed = scratch.mixed.resize(tokens * self.intermediate);

        projector.project(executor, &self.up, x, wide);
        scratch.stopwatch.lap(Operation::Up);
        activate_rows(executor, self.activation, wide, mixed, self.intermediate);
        scratch.stopwatch.lap(Operation::Activation);
        if let Some(norm) = &self.sub_norm {
            norm.apply_to_rows(executor, mixed);
        }
        projector.project(executor, &self.down, mixed, x);
        scratch.stopwatch.lap(Operation::Down);
    }
}

/// [`activate`] for each row of `out`, which are `width` long.
pub(super) fn activate_rows(
    executor: &Executor,
    activation: Activation,
    up: &[f32],
    out: &mut [f32],
    width: usize,
) {
    let up_width = up.len() / (out.len() / width);
    executor.team.for_chunks(out, width, Grain::for_cost(2 * width), |row, out| {
        activate(executor.cpu, activation, &up[row * up_width..][..up_width], out);
    });
}

/// Sets `out` to the activation of the start of `up`. If `up` goes on, that was a gate, and the rest multiplies it.
pub(crate) fn activate(cpu: Cpu, activation: Activation, up: &[f32], out: &mut [f32]) {
    const GELU: f32 = std::f32::consts::FRAC_2_SQRT_PI * std::f32::consts::SQRT_2;
    let (gate, values) = up.split_at(out.len());
    let values = Some(values).filter(|values| !values.is_empty());
    match activation {
        Activation::Silu => vector::activate(cpu, [1.0, 0.0], gate, values, out),
        Activation::GeluTanh => vector::activate(cpu, [GELU, GELU * 0.044_715], gate, values, out),
        Activation::ReluSquared => vector::relu_squared(cpu, gate, values, out),
    }
}
