//! One block of a transformer: the same steps for every family, and for inference and calibration alike.
//!
//! A block has two halves. Its *mixer* lets a token see earlier ones, and its *feed-forward* part works on each
//! token alone. In every type here, `P` is what stands for linear layers that share an input.

mod attend;
mod attention;
mod delta_net;
mod experts;
mod mlp;
mod pass;

use self::attention::Attention;
use self::delta_net::DeltaNet;
pub(crate) use self::experts::Experts;
use self::mlp::Mlp;
pub(crate) use self::mlp::activate;
pub(crate) use self::pass::{Activations, Pass, Projector, Segment};
use super::{Norm, Operation};
use crate::error::Result;
use crate::format::{Config, FeedForwardSpec, MixerSpec, NormSpec, ProjectionSpec, TensorSpec};
use crate::kernel::vector;
use crate::os::Grain;

/// Where a block's weights come from: a model file, or a checkpoint.
pub(crate) trait BlockSource {
    type Projection;

    fn config(&self) -> &Config;
    fn floats(&self, spec: &TensorSpec) -> Result<Vec<f32>>;
    fn projection(&self, spec: &ProjectionSpec) -> Result<Self::Projection>;

    fn norm(&self, spec: &NormSpec) -> Result<Norm> {
        let bias = spec.bias_tensor().map(|bias| self.floats(&bias)).transpose()?;
        Ok(Norm::new(self.floats(&spec.weight_tensor())?, bias, self.config().norm_epsilon))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Half {
    Mixer,
    FeedForward,
}

impl Half {
    pub const BOTH: [Self; 2] = [Self::Mixer, Self::FeedForward];
}

pub(crate) struct TransformerBlock<P> {
    mixer_norm: Norm,
    mixer: Mixer<P>,
    feed_forward_norm: Norm,
    feed_forward: FeedForward<P>,
}

enum Mixer<P> {
    Attention(Attention<P>),
    DeltaNet(DeltaNet<P>),
}

enum FeedForward<P> {
    Mlp(Mlp<P>),
    Experts(Experts<P>),
}

impl<P> TransformerBlock<P> {
    /// Block `index` of a model, for a cache whose first block is `first`.
    pub fn load(source: &impl BlockSource<Projection = P>, index: usize, first: usize) -> Result<Self> {
        let config = source.config();
        let spec = config.block(index);
        let states_before = (first..index).filter(|block| config.delta_net_blocks().contains(block)).count();
        Ok(Self {
            mixer_norm: source.norm(&spec.mixer_norm)?,
            mixer: match &spec.mixer {
                MixerSpec::Attention(spec) => {
                    Mixer::Attention(Attention::load(source, spec, index - first - states_before)?)
                }
                MixerSpec::DeltaNet(spec) => Mixer::DeltaNet(DeltaNet::load(source, spec, states_before)?),
            },
            feed_forward_norm: source.norm(&spec.feed_forward_norm)?,
            feed_forward: match &spec.feed_forward {
                FeedForwardSpec::Mlp(spec) => FeedForward::Mlp(Mlp::load(source, spec)?),
                FeedForwardSpec::Experts(spec) => FeedForward::Experts(Experts::load(source, spec)?),
            },
        })
    }

    /// Adds one `half` to the residual stream `x`. `branch` has room for as much, and is left with what was added.
    pub fn apply(
        &self,
        half: Half,
        pass: &mut Pass<'_, P>,
        x: &mut [f32],
        branch: &mut [f32],
        segments: &mut [Segment<'_>],
    ) {
        let norm = if half == Half::Mixer { &self.mixer_norm } else { &self.feed_forward_norm };
        let cpu = pass.executor.cpu;
        norm.with(cpu, x, |normed| match (half, &self.mixer, &self.feed_forward) {
            (Half::Mixer, Mixer::Attention(attention), _) => attention.apply(pass, normed, branch, segments),
            (Half::Mixer, Mixer::DeltaNet(delta_net), _) => delta_net.apply(pass, normed, branch, segments),
            (Half::FeedForward, _, FeedForward::Mlp(mlp)) => mlp.apply(pass, normed, branch),
            (Half::FeedForward, _, FeedForward::Experts(experts)) => experts.apply(pass, normed, branch),
        });
        const CHUNK: usize = 1 << 13;
        pass.executor
            .team
            .for_chunks(x, CHUNK, Grain::ONE, |at, x| vector::add(cpu, x, &branch[at * CHUNK..]));
        pass.scratch.stopwatch.lap(Operation::Residual);
    }

    /// The two projections of a `half` that every token takes: the one that reads the stream, and the one that
    /// writes to it. Among experts, they are those of the shared one.
    pub fn reader_and_writer(&self, half: Half) -> Option<[&P; 2]> {
        match (half, &self.mixer, &self.feed_forward) {
            (Half::Mixer, Mixer::Attention(attention), _) => Some([&attention.input, &attention.output]),
            (Half::Mixer, Mixer::DeltaNet(delta_net), _) => Some([&delta_net.input, &delta_net.output]),
            (Half::FeedForward, _, FeedForward::Mlp(mlp)) => Some([&mlp.up, &mlp.down]),
            (Half::FeedForward, _, FeedForward::Experts(experts)) => {
                experts.shared.as_ref().map(|shared| [&shared.up, &shared.down])
            }
        }
    }

    /// The projection that makes the keys and values of attention.
    pub fn attention_input(&self) -> Option<&P> {
        if let Mixer::Attention(attention) = &self.mixer { Some(&attention.input) } else { None }
    }

    pub fn experts(&self) -> Option<&Experts<P>> {
        if let FeedForward::Experts(experts) = &self.feed_forward { Some(experts) } else { None }
    }
}
