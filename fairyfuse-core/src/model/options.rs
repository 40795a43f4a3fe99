//! How a model is to run.

use std::path::PathBuf;
use std::sync::Arc;

use super::PromptCache;
use crate::error::{Error, Result};
use crate::format::PackedWeights;
use crate::kernel::attention::Format;
use crate::kernel::layout::Form;
use crate::kernel::{Cpu, Isa, Routines, Shape, Tuned, Tuning};
use crate::layer::Kernel;
use crate::os::Team;

/// How to run a model or a layer. The default is the fastest that the CPU allows.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// let mut options = fairyfuse::LoadOptions::default();
/// options.threads = Some(4);
/// options.unroll = fairyfuse::Unroll::Full;
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LoadOptions {
    /// Threads per context, the caller's included. By default, one for each performance core that affinity
    /// and quotas allow. With fewer than four of those, efficiency cores count too, and then SMT siblings.
    pub threads: Option<usize>,
    /// A pool to draw threads from, in place of a new one. The calling thread stands in for one of them.
    pub pool: Option<Arc<rayon::ThreadPool>>,
    /// Pins each thread to a CPU, and on a machine with several NUMA nodes keeps its rows on its own node.
    /// A thread that makes a context or a layer is pinned too, and stays so. Linux only.
    pub pin: bool,
    /// The kernel for packed layers.
    pub kernel: Kernel,
    /// An instruction set to force. One that the CPU lacks is an error.
    pub isa: Option<Isa>,
    /// Whether to use specialised kernels.
    pub unroll: Unroll,
    /// The arithmetic for prompts, and whether replies must be exact too.
    pub prefill: Prefill,
    /// How keys and values are kept.
    pub kv_cache: KvCache,
    /// Changes to the choices of kernel that were measured for this kind of CPU.
    pub tuning: Tuning,
    /// Where a model's drafts come from.
    pub draft: Draft,
    /// The most tokens that a context may hold, if that is to be fewer than the model allows. For an encoder it may also
    /// be more than its checkpoint was meant for.
    pub context: Option<usize>,
    /// Where long prompts are kept for later processes. By default they are not.
    pub prompt_cache: Option<PromptCache>,
}

/// Where to get *drafts*: guesses at a reply's next tokens, which one pass checks together.
///
/// Drafts change only the speed. Their length follows how often they are right and what they cost, down to none.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let (path, small) = (fairyfuse::unstable::example_file(), fairyfuse::unstable::example_file());
/// let mut options = fairyfuse::LoadOptions::default();
/// options.draft = fairyfuse::Draft::Model(small);
/// let model = fairyfuse::Model::load(path, &options)?;
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Draft {
    /// From earlier text in the context, from what a grammar fixes, and from the model's own drafting head if it has one.
    #[default]
    Text,
    /// The same, with this `.fairy` file in the place of such a head: a small model with the same vocabulary, or the
    /// assistant of a Gemma 4.
    Model(PathBuf),
    /// Nowhere: each token takes a pass.
    Off,
}

/// Which layers run on the specialised kernels of their [`KernelSet`](crate::KernelSet).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unroll {
    /// Those whose shape the set has, unless that kernel is known to be slower. The others fall back to the any-shape kernels.
    #[default]
    Auto,
    /// All: loading fails, with the missing shapes named, unless the set has every one.
    Full,
    /// None: every layer runs on the block-unrolled any-shape kernels.
    Block,
}

/// The arithmetic for a prompt.
///
/// Unless it is `Exact`, replies and short prompts look up sums of one byte, in a model of 67 million weights or more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prefill {
    /// `Int8` from the length on at which it is the faster, where the CPU allows it. That length follows from the
    /// model and the kind of CPU, and is at most 64 tokens. Scoring is exact.
    #[default]
    Auto,
    /// Sums of 16 bits and no multiplication, for prompts and replies alike, with exactly the results of one token at
    /// a time.
    Exact,
    /// Rounds activations to 8 bits and mostly multiplies, which is faster and a little less precise. It needs
    /// AVX2, or NEON with `dotprod`, and the `permute` kernel. Layers of more than 6 stages stay exact, and the
    /// head runs as it does for a reply.
    Int8,
}

/// How a context keeps its keys and values, which at a long context take as much memory and time as the weights.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KvCache {
    /// `Int8` if the model's conversion found that it costs at most 0.002 in KL divergence, and the CPU multiplies bytes.
    /// [`Prefill::Exact`] and the `masked` kernel keep `F16`.
    #[default]
    Auto,
    /// Floats of 16 bits.
    F16,
    /// Bytes, in about half the memory. Attention then multiplies bytes too, which is faster.
    Int8,
}

/// The most KL divergence that [`KvCache::Auto`] accepts.
const MOST_CACHE_COST: f32 = 0.002;

impl LoadOptions {
    /// With as many threads as a conversion has.
    pub(crate) fn for_conversion() -> Self {
        Self { threads: Some(rayon::current_num_threads().min(1024)), ..Self::default() }
    }

    /// Whether activations may be rounded to integers, and multiplied.
    pub(super) fn may_round(&self, tuned: &Tuned) -> bool {
        self.prefill != Prefill::Exact && self.kernel != Kernel::Masked && tuned.multiplier.is_some()
    }

    /// For a model in which bytes have this `cost`, if that is known.
    pub(super) fn cache_format(&self, tuned: &Tuned, cost: Option<f32>) -> Result<Format> {
        match self.kv_cache {
            KvCache::Int8 if self.prefill == Prefill::Exact => Err(Error::InvalidArgument(
                "exact prefill keeps keys and values in F16; leave the KV cache or prefill on auto".into(),
            )),
            KvCache::Int8 => Ok(Format::INT8),
            KvCache::Auto if self.may_round(tuned) && cost.is_some_and(|cost| cost <= MOST_CACHE_COST) => {
                Ok(Format::INT8)
            }
            KvCache::Auto | KvCache::F16 => Ok(Format::F16),
        }
    }

    /// The context of a model that was trained for `most` tokens.
    pub(super) fn context_within(&self, most: usize) -> Result<usize> {
        match self.context {
            Some(tokens) if !(2..=most).contains(&tokens) => Err(Error::InvalidArgument(format!(
                "the context of this model must be from 2 to {most} tokens, not {tokens}"
            ))),
            tokens => Ok(tokens.unwrap_or(most)),
        }
    }

    /// Refuses what only a model that writes can use.
    pub(super) fn check_for_encoder(&self) -> Result<()> {
        if matches!(self.draft, Draft::Model(_)) || self.prompt_cache.is_some() {
            return Err(Error::InvalidArgument(
                "an encoder has no use for a draft model or a prompt cache; leave them out".into(),
            ));
        }
        Ok(())
    }

    pub(crate) fn tuned(&self) -> Result<Tuned> {
        let cpu = Cpu::new(self.isa)?;
        if self.kernel == Kernel::Masked && self.tuning != Tuning::default() {
            return Err(Error::InvalidArgument(
                "the masked kernel has nothing to tune; leave one of the two out".into(),
            ));
        }
        if self.prefill == Prefill::Exact && self.tuning.is_inexact() {
            let problem = "exact prefill neither looks up nor multiplies bytes; tune only `words`, or leave prefill on auto";
            return Err(Error::InvalidArgument(problem.into()));
        }
        let tuned = Tuned::new(cpu, self.tuning)?;
        if self.prefill == Prefill::Int8 && (tuned.multiplier.is_none() || self.kernel != Kernel::Permute) {
            let lack = if cpu.isa() == Isa::Neon && self.kernel == Kernel::Permute {
                " without dotprod"
            } else {
                ""
            };
            let problem = format!(
                "int8 prefill is not implemented for {} on {}{lack}; leave prefill on auto",
                self.kernel,
                cpu.isa()
            );
            return Err(Error::InvalidArgument(problem));
        }
        Ok(tuned)
    }

    pub(crate) fn team(&self) -> Result<Team> {
        match &self.pool {
            None => Team::new(self.threads, self.pin),
            Some(pool) if self.threads.is_none() && !self.pin => Team::from_pool(pool),
            Some(_) => Err(Error::InvalidArgument(
                "a pool brings its own threads; leave out `threads` and `pin`".into(),
            )),
        }
    }

    /// Whether a layer of these `weights` runs on one of the `kernels`.
    pub(crate) fn specialises(&self, kernels: &Routines, tuned: &Tuned, weights: &PackedWeights) -> bool {
        // On real planes, `masked` is plain Rust.
        let is_generated = self.kernel == Kernel::Permute || weights.layout.form == Form::Complex;
        let may = is_generated
            && self.unroll != Unroll::Block
            && tuned.cpu().isa() != Isa::Portable
            && weights.is_served_by(kernels.shapes);
        let is_as_fast = match self.kernel {
            Kernel::Permute => tuned.unrolls(weights.layout),
            Kernel::Masked => tuned.unrolls_masked(),
        };
        may && (is_as_fast || self.unroll == Unroll::Full || !kernels.fully_unrolled)
    }

    /// The shapes that the `kernels` would need for `layers` and lack, or an error if they may lack none.
    pub(crate) fn missing<'a>(
        &self,
        kernels: &Routines,
        layers: impl IntoIterator<Item = &'a PackedWeights>,
    ) -> Result<Vec<Shape>> {
        let missing =
            PackedWeights::shapes(layers.into_iter().filter(|weights| !weights.is_served_by(kernels.shapes)));
        if self.unroll == Unroll::Full && !missing.is_empty() {
            return Err(Error::MissingKernels { shapes: missing });
        }
        Ok(missing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_takes_bytes_only_where_they_are_known_to_cost_little() {
        let tuned = Tuned::of(Cpu::best());
        let takes_bytes = |prefill, cost| {
            LoadOptions { prefill, ..LoadOptions::default() }.cache_format(&tuned, cost).unwrap()
                == Format::INT8
        };
        assert_eq!(takes_bytes(Prefill::Auto, Some(0.002)), tuned.multiplier.is_some());
        assert!(!takes_bytes(Prefill::Auto, Some(0.0021)) && !takes_bytes(Prefill::Auto, None));
        assert!(!takes_bytes(Prefill::Exact, Some(0.0)));
    }
}
