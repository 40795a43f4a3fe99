//! One block of a transformer: the same steps for every family, and for inference and calibration alike.

use super::{Attention, Executor, KvCache, Norm, Operation, Stopwatch};
use crate::error::Result;
use crate::format::{Activation, Config, NormSpec, Positions, ProjectionSpec};
use crate::kernel::vector;
use crate::os::{Aligned, Grain};

/// The next tokens of one sequence.
pub(crate) struct Segment<'a> {
    pub cache: &'a mut KvCache,
    pub tokens: &'a [u32],
    /// How many of the last tokens need their logits.
    pub scored: usize,
}

/// What a pass writes. Each buffer has a row per token, and keeps its memory for the next pass.
#[derive(Default)]
pub(crate) struct Activations {
    /// `[hidden]`: the residual stream.
    pub x: Aligned<f32>,
    /// `[hidden]`: a sublayer's input, then its output.
    pub branch: Aligned<f32>,
    /// `[Q, K, V]`, or `[gate, up]`.
    wide: Aligned<f32>,
    /// `[heads × head_dim]` or `[intermediate]`.
    mixed: Aligned<f32>,
    /// `[head_dim]`: cosines and sines.
    pub angles: Aligned<f32>,
    pub stopwatch: Stopwatch,
}

/// `P` is what stands for linear layers that share an input.
pub(crate) struct TransformerBlock<P> {
    attention_norm: Norm,
    attention: Attention,
    attention_sub_norm: Option<Norm>,
    mlp_norm: Norm,
    mlp_sub_norm: Option<Norm>,
    /// Q, K and V; the output; the gate, if there is one, and up; down.
    pub projections: [P; 4],
}

impl<P> TransformerBlock<P> {
    /// Block `index` of a model, which uses block `slot` of a cache.
    pub fn load(
        config: &Config,
        (index, slot): (usize, usize),
        norm: impl Fn(&NormSpec) -> Result<Norm>,
        projection: impl Fn(&ProjectionSpec) -> Result<P>,
    ) -> Result<Self> {
        let spec = config.block(index);
        let attention = Attention {
            block: slot,
            heads: config.heads,
            kv_heads: config.kv_heads,
            head_dim: config.head_dim,
            window: config.windows.get(index).copied().flatten(),
            qk_norms: match &spec.qk_norms {
                Some([q, k]) => Some([norm(q)?, norm(k)?]),
                None => None,
            },
        };
        let projections = [
            projection(&spec.qkv)?,
            projection(&spec.output)?,
            projection(&spec.up)?,
            projection(&spec.down)?,
        ];
        Ok(Self {
            attention_norm: norm(&spec.attention_norm)?,
            attention,
            attention_sub_norm: spec.attention_sub_norm.as_ref().map(&norm).transpose()?,
            mlp_norm: norm(&spec.mlp_norm)?,
            mlp_sub_norm: spec.mlp_sub_norm.as_ref().map(&norm).transpose()?,
            projections,
        })
    }

    /// Adds attention and then the MLP to the residual stream. `project` applies a `P` to rows of inputs.
    pub fn apply(
        &self,
        config: &Config,
        executor: &mut Executor,
        activations: &mut Activations,
        segments: &mut [Segment<'_>],
        mut project: impl FnMut(&P, &mut Executor, &[f32], &mut [f32]),
    ) {
        let Activations { x, branch, wide, mixed, angles, stopwatch } = activations;
        let [qkv, output, up, down] = &self.projections;
        let tokens = x.len() / config.hidden;
        let qkv_width = self.attention.row_width();
        let q_width = config.attention_widths().0;

        self.attention_norm.apply(executor, x, branch.resize(x.len()));
        stopwatch.lap(Operation::Norms);
        project(qkv, executor, branch, wide.resize(tokens * qkv_width));
        stopwatch.lap(Operation::Qkv);
        self.attention.position(executor, wide, (config.positions != Positions::Learned).then_some(angles));
        let mut first = 0;
        let heads = mixed.resize(tokens * q_width);
        for Segment { cache, tokens, .. } in segments {
            self.attention.apply(
                executor,
                cache,
                &wide[first * qkv_width..][..tokens.len() * qkv_width],
                &mut heads[first * q_width..],
            );
            first += tokens.len();
        }
        stopwatch.lap(Operation::Attention);
        sub_norm(executor, self.attention_sub_norm.as_ref(), mixed, q_width);
        project(output, executor, mixed, branch);
        stopwatch.lap(Operation::Output);
        add(executor, x, branch);

        self.mlp_norm.apply(executor, x, branch);
        stopwatch.lap(Operation::Norms);
        project(up, executor, branch, wide.resize(tokens * up_width(config)));
        stopwatch.lap(Operation::Up);
        activate(executor, config, wide, mixed.resize(tokens * config.intermediate));
        stopwatch.lap(Operation::Activation);
        sub_norm(executor, self.mlp_sub_norm.as_ref(), mixed, config.intermediate);
        project(down, executor, mixed, branch);
        stopwatch.lap(Operation::Down);
        add(executor, x, branch);
    }
}

fn up_width(config: &Config) -> usize {
    config.intermediate * (1 + usize::from(config.gated))
}

fn sub_norm(executor: &Executor, norm: Option<&Norm>, x: &mut [f32], width: usize) {
    if let Some(norm) = norm {
        executor
            .team
            .for_chunks(x, width, Grain::for_cost(width), |_, x| norm.apply_in_place(executor.cpu, x));
    }
}

fn add(executor: &Executor, x: &mut [f32], branch: &[f32]) {
    const CHUNK: usize = 1 << 14;
    executor
        .team
        .for_chunks(x, CHUNK, Grain::ONE, |at, x| vector::add(executor.cpu, x, &branch[at * CHUNK..]));
}

fn activate(executor: &Executor, config: &Config, up: &[f32], out: &mut [f32]) {
    const GELU: f32 = std::f32::consts::FRAC_2_SQRT_PI * std::f32::consts::SQRT_2;
    let cpu = executor.cpu;
    executor.team.for_chunks(
        out,
        config.intermediate,
        Grain::for_cost(2 * config.intermediate),
        |token, out| {
            let (gate, values) =
                up[token * up_width(config)..][..up_width(config)].split_at(config.intermediate);
            let values = config.gated.then_some(values);
            match config.activation {
                Activation::Silu => vector::activate(cpu, [1.0, 0.0], gate, values, out),
                Activation::GeluTanh => vector::activate(cpu, [GELU, GELU * 0.044_715], gate, values, out),
                Activation::ReluSquared => vector::relu_squared(cpu, gate, values, out),
            }
        },
    );
}
