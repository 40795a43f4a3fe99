//! The dense feed-forward part.

use super::pass::project_normed;
use super::{BlockSource, BlockWeights, Pass};
use crate::error::Result;
use crate::format::{Activation, MlpConfig, Role};
use crate::kernel::{Cpu, vector};
use crate::layer::{Input, Norm, Operation};

pub(super) struct Mlp<P> {
    /// The gate, if there is one, and up.
    pub up: P,
    pub down: P,
    sub_norm: Option<Norm>,
    sizes: MlpConfig,
}

impl<P> Mlp<P> {
    pub fn load(
        weights: &BlockWeights<'_, impl BlockSource<Projection = P>>,
        sizes: MlpConfig,
        [up, down]: [Role; 2],
    ) -> Result<Self> {
        Ok(Self {
            up: weights.projection(up)?,
            down: weights.projection(down)?,
            sub_norm: weights.optional_norm(Role::MlpSubNorm)?,
            sizes,
        })
    }

    pub fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32]) {
        let Pass { executor, projector, scratch } = pass;
        let MlpConfig { activation, intermediate, gated, .. } = self.sizes;
        let (cpu, up_width) = (executor.cpu, intermediate * (1 + usize::from(gated)));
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
        let activated = (Input::computed(x.rows, intermediate, &fill), self.sub_norm.as_ref());
        project_normed(executor, *projector, &self.down, activated, &mut scratch.mixed, out);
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
        Activation::Gelu => vector::gelu(cpu, gate, values, out),
        Activation::GeluTanh => vector::activate(cpu, [GELU, GELU * 0.044_715], gate, values, out),
        Activation::ReluSquared => vector::relu_squared(cpu, gate, values, out),
        Activation::Clamped { slope, limit } => {
            vector::activate_clamped(cpu, [slope, limit], gate, values.expect("it comes with a gate"), out);
        }
    }
}
