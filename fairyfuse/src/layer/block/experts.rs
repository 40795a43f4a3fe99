//! A mixture of experts: many small MLPs, of which a router picks a few for each token.

use super::mlp::{Mlp, activate_columns};
use super::{BlockSource, Pass};
use crate::error::Result;
use crate::format::{Activation, ExpertsConfig, ExpertsSpec};
use crate::kernel::vector;
use crate::layer::{Input, Operation};
use crate::os::Grain;

pub(crate) struct Experts<P> {
    pub sizes: ExpertsConfig,
    pub router: P,
    /// The gate and up of one expert after the other.
    pub up: P,
    pub downs: Vec<P>,
    pub(super) shared: Option<Mlp<P>>,
    pub activation: Activation,
    hidden: usize,
    /// The router's outputs: one for each expert, and then one for a shared expert.
    scores: usize,
}

impl<P> Experts<P> {
    pub(super) fn load(source: &impl BlockSource<Projection = P>, spec: &ExpertsSpec) -> Result<Self> {
        Ok(Self {
            sizes: spec.sizes.clone(),
            router: source.projection(&spec.router)?,
            up: source.projection(&spec.up)?,
            downs: spec.downs.iter().map(|down| source.projection(down)).collect::<Result<_>>()?,
            shared: spec.shared.as_ref().map(|shared| Mlp::load(source, shared)).transpose()?,
            activation: source.config().activation,
            hidden: spec.router.inputs(),
            scores: spec.router.outputs(),
        })
    }

    pub(super) fn apply(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32]) {
        self.run_chosen(pass, x);
        if let Some(shared) = &self.shared {
            shared.apply(pass, x, out);
        }
        self.combine(pass, out);
        pass.scratch.stopwatch.lap(Operation::Down);
    }

    /// Routes the rows of `x`, and leaves the output of each choice in the scratch memory.
    fn run_chosen(&self, pass: &mut Pass<'_, P>, x: Input<'_>) {
        let Pass { executor, projector, scratch } = pass;
        let (cpu, activation) = (executor.cpu, self.activation);
        let choices = x.rows * self.sizes.per_token;
        let intermediate = self.sizes.intermediate;
        let scores = scratch.scores.resize(x.rows * self.scores);
        let wide = scratch.wide.resize(choices * 2 * intermediate);
        let outputs = scratch.inner.resize(choices * self.hidden);

        projector.project(executor, &self.router, x, scores);
        scratch.routes.choose(executor, &self.sizes, scores, self.scores);
        projector.project_up(executor, &self.up, &scratch.routes, x, wide);
        scratch.stopwatch.lap(Operation::Up);
        let fill = |row: usize, column: usize, out: &mut [f32]| {
            let up = &wide[2 * row * intermediate..][..2 * intermediate];
            activate_columns(cpu, activation, up.split_at(intermediate), column, out);
        };
        let activated = Input::computed(choices, intermediate, &fill);
        projector.project_down(executor, &self.downs, &scratch.routes, activated, outputs);
        scratch.stopwatch.lap(Operation::Down);
    }

    /// Sets each row of `x` to the weighted sum of its experts' outputs. It holds the shared one's, if there is one.
    fn combine(&self, pass: &Pass<'_, P>, x: &mut [f32]) {
        const PIECE: usize = 512;
        let cpu = pass.executor.cpu;
        let scratch = &*pass.scratch;
        let has_shared = self.shared.is_some();
        let Self { hidden, scores, .. } = *self;
        let piece = if hidden.is_multiple_of(PIECE) { PIECE } else { hidden };
        pass.executor.team.for_chunks(x, piece, Grain::for_cost(self.sizes.per_token * piece), |at, x| {
            let (token, column) = (at * piece / hidden, at * piece % hidden);
            if has_shared {
                let weight = vector::sigmoid(scratch.scores[(token + 1) * scores - 1]);
                x.iter_mut().for_each(|x| *x *= weight);
            } else {
                x.fill(0.0);
            }
            for choice in scratch.routes.of_token(token) {
                vector::add_scaled(cpu, x, &scratch.inner[choice.row * hidden + column..], choice.weight);
            }
        });
    }
}
