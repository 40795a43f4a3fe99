//! Sample inputs for the `down` of each expert, also for one that no sample token chose.
//!
//! An expert is given the tokens that its router favours most, whether it won them or not. So a rare expert
//! sees those that come closest to its own.

use ndarray::{Array2, ArrayView2, Axis};

use super::dense_pass::{DenseBlock, DensePass};
use super::dense_weights::DenseProjection;
use crate::kernel::{Cpu, vector};
use crate::layer::{Experts, activate};

pub(crate) struct ExpertSamples {
    /// What the experts take, with a row for each token.
    inputs: Array2<f32>,
    /// `[token][expert]`: the logarithm of the router's weight.
    preferences: Array2<f32>,
}

impl ExpertSamples {
    /// For a `block` that has experts, whose feed-forward part the stream of `pass` is about to enter.
    pub fn new(pass: &DensePass<'_>, block: &DenseBlock) -> Option<Self> {
        let experts = block.layers.experts()?;
        let [for_router, inputs] = block.layers.norms_before_experts().map(|norm| pass.normed(norm));
        let width = experts.router.spec.outputs();
        let mut scores = vec![0.0; inputs.nrows() * width];
        experts.router.apply(values(&for_router), &mut scores);
        let mut preferences = Array2::zeros((inputs.nrows(), experts.sizes.count));
        for (scores, mut row) in scores.chunks(width).zip(preferences.rows_mut()) {
            let scores = &scores[..experts.sizes.count];
            row.assign(&(&ndarray::aview1(scores) - vector::log_sum_exp(Cpu::best(), scores)));
        }
        Some(Self { inputs, preferences })
    }

    /// The inputs of every expert's gate and up.
    pub fn up_inputs(&self) -> ArrayView2<'_, f32> {
        self.inputs.view()
    }

    /// The inputs of one expert's `down`, for a fair share of the tokens, and no fewer than `least`.
    pub fn down_inputs(
        &self,
        experts: &Experts<DenseProjection>,
        expert: usize,
        least: usize,
    ) -> Array2<f32> {
        let preferences = self.preferences.column(expert);
        let mut tokens: Vec<_> = (0..preferences.len()).collect();
        tokens.sort_by(|&a, &b| preferences[b].total_cmp(&preferences[a]));
        tokens.truncate(least.max(tokens.len() * experts.sizes.per_token / experts.sizes.count));

        let width = experts.sizes.expert.intermediate;
        let mut up = vec![0.0; tokens.len() * 2 * width];
        let x: Vec<_> =
            tokens.iter().flat_map(|&token| self.inputs.index_axis(Axis(0), token)).copied().collect();
        experts.up.apply_expert(expert, &x, &mut up);
        let mut mixed = vec![0.0; tokens.len() * width];
        for (up, mixed) in up.chunks(2 * width).zip(mixed.chunks_mut(width)) {
            activate(Cpu::best(), experts.sizes.expert.activation, up, mixed);
        }
        Array2::from_shape_vec((tokens.len(), width), mixed).expect("a row per token")
    }
}

fn values(rows: &Array2<f32>) -> &[f32] {
    rows.as_slice().expect("recorded inputs lie row after row")
}
