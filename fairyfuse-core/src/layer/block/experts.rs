//! A mixture of experts: many small MLPs, of which a router picks a few for each token.

use super::mlp::{Mlp, activate_columns};
use super::{BlockSource, BlockWeights, Pass};
use crate::error::Result;
use crate::format::{ExpertsConfig, MlpConfig, Role, Sharing};
use crate::kernel::vector;
use crate::layer::{Input, Norm, Operation, Ranking};
use crate::os::Grain;

pub(crate) struct Experts<P> {
    pub sizes: ExpertsConfig,
    pub router: P,
    ranking: Ranking,
    /// The gate and up of one expert after the other.
    pub up: P,
    pub downs: Vec<P>,
    pub(super) shared: Option<Mlp<P>>,
    own_norms: Option<OwnNorms>,
    hidden: usize,
}

/// For [`Sharing::NormedApart`].
struct OwnNorms {
    router_input: Norm,
    experts_input: Norm,
    experts_output: Norm,
    shared_output: Norm,
}

impl<P> Experts<P> {
    pub(super) fn load(
        weights: &BlockWeights<'_, impl BlockSource<Projection = P>>,
        sizes: ExpertsConfig,
    ) -> Result<Self> {
        let own_norms = match sizes.sharing() {
            Some(Sharing::NormedApart) => Some(OwnNorms {
                router_input: weights.norm(Role::RouterNorm)?,
                experts_input: weights.norm(Role::ExpertsNorm)?,
                experts_output: weights.norm(Role::ExpertsOutputNorm)?,
                shared_output: weights.norm(Role::SharedOutputNorm)?,
            }),
            Some(Sharing::Added | Sharing::Gated) | None => None,
        };
        let shared = sizes.shared.map(|(mlp, _)| Mlp::load(weights, mlp, [Role::SharedUp, Role::SharedDown]));
        Ok(Self {
            sizes,
            router: weights.projection(Role::Router)?,
            ranking: Ranking {
                sizes,
                selection_bias: weights.optional_floats(Role::SelectionBias)?,
                expert_scales: weights.optional_floats(Role::ExpertScales)?,
            },
            up: weights.projection(Role::ExpertUp)?,
            downs: weights.projections(Role::ExpertDown)?,
            shared: shared.transpose()?,
            own_norms,
            hidden: weights.config().hidden,
        })
    }

    /// The norms of the router's input and of the experts', unless they take the block's.
    pub(super) fn own_input_norms(&self) -> Option<[&Norm; 2]> {
        self.own_norms.as_ref().map(|norms| [&norms.router_input, &norms.experts_input])
    }

    /// The router's outputs: one for each expert, and then any for the shared one.
    fn scores(&self) -> usize {
        self.sizes.count + usize::from(self.sizes.sharing() == Some(Sharing::Gated))
    }

    /// `normed` is the `stream` after the block's own norm.
    pub(super) fn apply(&self, pass: &mut Pass<'_, P>, stream: &[f32], normed: Input<'_>, out: &mut [f32]) {
        let cpu = pass.executor.cpu;
        match self.own_input_norms() {
            None => self.run_chosen(pass, normed, normed),
            Some([router, experts]) => router.with(cpu, stream, |for_router| {
                experts.with(cpu, stream, |for_experts| self.run_chosen(pass, for_router, for_experts));
            }),
        }
        match &self.shared {
            Some(shared) => shared.apply(pass, normed, out),
            None => out.fill(0.0),
        }
        match &self.own_norms {
            None => self.combine(pass, out),
            Some(norms) => self.combine_apart(pass, norms, out),
        }
        pass.scratch.stopwatch.lap(Operation::Down);
    }

    /// Routes each token, and leaves the output of each choice in the scratch memory.
    fn run_chosen(&self, pass: &mut Pass<'_, P>, for_router: Input<'_>, x: Input<'_>) {
        let Pass { executor, projector, scratch } = pass;
        let (cpu, MlpConfig { intermediate, activation, .. }) = (executor.cpu, self.sizes.expert);
        let choices = x.rows * self.sizes.per_token;
        let scores = scratch.scores.resize(x.rows * self.scores());
        let wide = scratch.wide.resize(choices * 2 * intermediate);
        let outputs = scratch.inner.resize(choices * self.hidden);

        projector.project(executor, &self.router, for_router, scores);
        scratch.routes.choose(executor, &self.ranking, scores, self.scores());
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

    /// Adds the weighted outputs of each token's experts to its row of `x`, which holds the shared one's.
    fn combine(&self, pass: &Pass<'_, P>, x: &mut [f32]) {
        const PIECE: usize = 512;
        let (cpu, scratch) = (pass.executor.cpu, &*pass.scratch);
        let (hidden, scores, count) = (self.hidden, self.scores(), self.sizes.count);
        let piece = if hidden.is_multiple_of(PIECE) { PIECE } else { hidden };
        pass.executor.team.for_chunks(x, piece, Grain::for_cost(self.sizes.per_token * piece), |at, x| {
            let (token, column) = (at * piece / hidden, at * piece % hidden);
            if let [gate] = scratch.scores[token * scores..][count..scores] {
                let weight = vector::sigmoid(gate);
                x.iter_mut().for_each(|x| *x *= weight);
            }
            for choice in scratch.routes.of_token(token) {
                vector::add_scaled(cpu, x, &scratch.inner[choice.row * hidden + column..], choice.weight);
            }
        });
    }

    /// The same, with a norm of each of the two before they are added.
    fn combine_apart(&self, pass: &mut Pass<'_, P>, norms: &OwnNorms, x: &mut [f32]) {
        let mut room = std::mem::take(&mut pass.scratch.mixed);
        let chosen = room.resize(x.len());
        chosen.fill(0.0);
        self.combine(pass, chosen);
        norms.experts_output.apply_to_rows(pass.executor, chosen);
        norms.shared_output.apply_to_rows(pass.executor, x);
        vector::add(pass.executor.cpu, x, chosen);
        pass.scratch.mixed = room;
    }
}
