//! One block of a transformer: the same steps for every family, and for inference and calibration alike.
//!
//! A block is a few *branches*, each of which reads the residual stream and adds to it. Its *mixer* lets a token see
//! earlier ones, and its *feed-forward* part works on each token alone. In every type here, `P` is what stands for
//! linear layers that share an input.

mod attend;
mod attention;
mod convolution;
mod delta_net;
mod experts;
mod mlp;
mod own_input;
mod pass;
mod source;

use self::attention::Attention;
use self::convolution::Convolution;
use self::delta_net::DeltaNet;
pub(crate) use self::experts::Experts;
use self::mlp::Mlp;
pub(crate) use self::mlp::activate;
use self::own_input::OwnInput;
pub(super) use self::pass::Scratch;
pub(crate) use self::pass::{Activations, Pass, Projector, Segment};
pub(crate) use self::source::BlockSource;
use self::source::BlockWeights;
use super::{Input, Norm, Operation, Slot};
use crate::error::Result;
use crate::format::{FeedForwardConfig, MixerConfig, Role};
use crate::kernel::vector;
use crate::os::Grain;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Branch {
    Mixer,
    FeedForward,
    OwnInput,
}

pub(crate) struct TransformerBlock<P> {
    mixer_norm: Norm,
    mixer: Mixer<P>,
    feed_forward_norm: Norm,
    feed_forward: FeedForward<P>,
    own_input: Option<OwnInput<P>>,
    /// By branch.
    output_norms: [Option<Norm>; 3],
    norms_stream: bool,
    branch_factor: f32,
    output_scale: f32,
}

enum Mixer<P> {
    Attention(Box<Attention<P>>),
    DeltaNet(DeltaNet<P>),
    Convolution(Convolution<P>),
}

enum FeedForward<P> {
    Mlp(Mlp<P>),
    Experts(Box<Experts<P>>),
}

impl<P> TransformerBlock<P> {
    /// Block `index` of a model, which has this `slot` in a cache.
    pub fn load(source: &impl BlockSource<Projection = P>, index: usize, slot: Slot) -> Result<Self> {
        let config = source.config();
        let (block, weights) = (config.block_config(index), &BlockWeights::new(source, index));
        Ok(Self {
            mixer_norm: weights.norm(Role::MixerNorm)?,
            mixer: match &block.mixer {
                MixerConfig::Attention(sizes) => {
                    Mixer::Attention(Box::new(Attention::load(weights, sizes, slot)?))
                }
                MixerConfig::DeltaNet(sizes) => Mixer::DeltaNet(DeltaNet::load(weights, *sizes, slot)?),
                MixerConfig::Convolution(sizes) => {
                    Mixer::Convolution(Convolution::load(weights, *sizes, slot)?)
                }
            },
            feed_forward_norm: weights.norm(Role::MlpNorm)?,
            feed_forward: match block.feed_forward {
                FeedForwardConfig::Mlp(sizes) => {
                    FeedForward::Mlp(Mlp::load(weights, sizes, [Role::Up, Role::Down])?)
                }
                FeedForwardConfig::Experts(sizes) => {
                    FeedForward::Experts(Box::new(Experts::load(weights, sizes)?))
                }
            },
            own_input: config.own_inputs.map(|sizes| OwnInput::load(weights, sizes, index)).transpose()?,
            output_norms: [
                weights.optional_norm(Role::MixerOutputNorm)?,
                weights.optional_norm(Role::MlpOutputNorm)?,
                weights.optional_norm(Role::OwnOutputNorm)?,
            ],
            norms_stream: config.norms_stream,
            branch_factor: block.branch_factor,
            output_scale: weights.optional_floats(Role::OutputScale)?.map_or(1.0, |scale| scale[0]),
        })
    }

    /// In the order in which they run.
    pub fn branches(&self) -> &'static [Branch] {
        &[Branch::Mixer, Branch::FeedForward, Branch::OwnInput][..2 + usize::from(self.own_input.is_some())]
    }

    /// Adds one `branch` to the residual stream `x`. `out` has room for as much.
    pub fn apply(
        &self,
        branch: Branch,
        pass: &mut Pass<'_, P>,
        x: &mut [f32],
        out: &mut [f32],
        segments: &mut [Segment<'_>],
    ) {
        let cpu = pass.executor.cpu;
        match branch {
            Branch::Mixer => self.with_input(&self.mixer_norm, pass, x, |pass, _, normed| {
                self.mix(pass, normed, out, segments)
            }),
            Branch::FeedForward => self.with_input(&self.feed_forward_norm, pass, x, |pass, x, normed| {
                match &self.feed_forward {
                    FeedForward::Mlp(mlp) => mlp.apply(pass, normed, out),
                    FeedForward::Experts(experts) => experts.apply(pass, x, normed, out),
                }
            }),
            Branch::OwnInput => self.own_input.iter().for_each(|own| own.apply(pass, x, out)),
        }
        if let Some(norm) = &self.output_norms[branch as usize] {
            norm.apply_to_rows(pass.executor, out);
        }
        const CHUNK: usize = 1 << 13;
        let (factor, scale) = (self.branch_factor, self.scale_after(branch));
        pass.executor.team.for_chunks(x, CHUNK, Grain::ONE, |at, x| {
            vector::join(cpu, x, &out[at * CHUNK..], factor, scale)
        });
        pass.scratch.stopwatch.lap(Operation::Residual);
    }

    /// Calls `take` with the stream `x`, and with what a `norm` makes of it. In a BERT, that is the stream from then on.
    fn with_input<'p>(
        &self,
        norm: &Norm,
        pass: &mut Pass<'p, P>,
        x: &mut [f32],
        take: impl FnOnce(&mut Pass<'p, P>, &[f32], Input<'_>),
    ) {
        if self.norms_stream {
            norm.apply_to_rows(pass.executor, x);
            take(pass, x, Input::stored(x, norm.width()));
        } else {
            norm.with(pass.executor.cpu, x, |normed| take(pass, x, normed));
        }
    }

    /// Only adds the keys and values of `x` to the caches. That is all that later tokens need of a last block.
    pub fn remember(&self, pass: &mut Pass<'_, P>, x: &[f32], segments: &mut [Segment<'_>]) {
        if let Mixer::Attention(attention) = &self.mixer {
            self.mixer_norm.with(pass.executor.cpu, x, |normed| attention.remember(pass, normed, segments));
        }
    }

    fn mix(&self, pass: &mut Pass<'_, P>, x: Input<'_>, out: &mut [f32], segments: &mut [Segment<'_>]) {
        match &self.mixer {
            Mixer::Attention(attention) => attention.apply(pass, x, out, segments),
            Mixer::DeltaNet(delta_net) => delta_net.apply(pass, x, out, segments),
            Mixer::Convolution(convolution) => convolution.apply(pass, x, out, segments),
        }
    }

    /// What the stream is multiplied by once a `branch` has joined it.
    pub fn scale_after(&self, branch: Branch) -> f32 {
        if self.branches().last() == Some(&branch) { self.output_scale } else { 1.0 }
    }

    /// The projections of a `branch` that every token takes, a router's aside. The last writes to the stream. Among
    /// experts, they are those of the shared one.
    pub fn projections(&self, branch: Branch) -> Vec<&P> {
        match (branch, &self.mixer, &self.feed_forward) {
            (Branch::Mixer, Mixer::Attention(attention), _) => vec![&attention.input, &attention.output],
            (Branch::Mixer, Mixer::DeltaNet(delta_net), _) => vec![&delta_net.input, &delta_net.output],
            (Branch::Mixer, Mixer::Convolution(convolution), _) => {
                vec![&convolution.input, &convolution.output]
            }
            (Branch::FeedForward, _, FeedForward::Mlp(mlp)) => vec![&mlp.up, &mlp.down],
            (Branch::FeedForward, _, FeedForward::Experts(experts)) => {
                experts.shared.iter().flat_map(|shared| [&shared.up, &shared.down]).collect()
            }
            (Branch::OwnInput, ..) => self.own_input.iter().flat_map(OwnInput::projections).collect(),
        }
    }

    /// The projection that makes the keys and values of attention.
    pub fn attention_input(&self) -> Option<&P> {
        if let Mixer::Attention(attention) = &self.mixer { Some(&attention.input) } else { None }
    }

    pub fn experts(&self) -> Option<&Experts<P>> {
        if let FeedForward::Experts(experts) = &self.feed_forward { Some(experts) } else { None }
    }

    /// The norms that make the input of a router, and that of its experts.
    pub fn norms_before_experts(&self) -> [&Norm; 2] {
        self.experts().and_then(Experts::own_input_norms).unwrap_or([&self.feed_forward_norm; 2])
    }
}
