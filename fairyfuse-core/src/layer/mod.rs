//! The layers of a model. Each works on a batch of tokens, one row per token, on a team of threads.

#![forbid(unsafe_code)]

mod block;
mod cache;
mod dense;
mod embedder;
mod embedding;
mod grid;
mod inference;
mod input;
mod linear;
mod norm;
mod packed;
mod prepare;
mod product;
mod projection;
mod rope;
mod routes;
mod shorts;
mod stopwatch;

pub(crate) use block::{
    Activations, BlockSource, Branch, Experts, Pass, Projector, Segment, TransformerBlock, activate,
};
pub(crate) use cache::{Cache, MOST_DRAFTED, MOST_TOKENS, Slot};
pub(crate) use dense::Dense;
pub(crate) use embedder::{Embedder, Place, Table};
pub(crate) use embedding::Embedding;
pub(crate) use inference::Inference;
pub(crate) use input::Input;
pub(crate) use linear::{Linear, Weights};
pub(crate) use norm::Norm;
pub(crate) use packed::Packed;
pub(crate) use projection::Projection;
use rope::Rope;
use routes::Ranking;
pub(crate) use routes::Routes;
pub(crate) use shorts::MOST_SHORT_WEIGHTS;
pub use stopwatch::Operation;
use stopwatch::Stopwatch;

use self::prepare::Ready;
use self::shorts::RoundedInputs;
use crate::kernel::layout::Sums;
use crate::kernel::{Cpu, Tuned};
use crate::os::{Aligned, Team};

/// The two ways to multiply by a packed matrix without a multiplication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kernel {
    /// Bits of the weights pick ready-made sums of rounded activations. The fastest.
    #[default]
    Permute,
    /// The paper's masked additions in F32. The most precise. On complex stages it needs twice the memory.
    Masked,
}

impl std::fmt::Display for Kernel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Permute => "permute",
            Self::Masked => "masked",
        })
    }
}

/// How precisely a pass computes. Within one, a token's results depend neither on the threads nor on other tokens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Arithmetic {
    /// Looks up words. Its sums are the same on every instruction set.
    Exact,
    /// Looks up bytes, where the CPU can. Some layers get the same bits faster by multiplying, once there are a few tokens.
    Bytes,
    /// For many tokens: multiplies bytes, but looks them up in the layers where that is faster still.
    Int8,
}

/// What layers run on: an instruction set, threads and scratch memory.
pub(crate) struct Executor {
    pub cpu: Cpu,
    pub tuned: Tuned,
    pub team: Team,
    /// A dense layer's input.
    stored: Aligned<f32>,
    /// A packed layer's input.
    ready: Ready,
    /// Its sums for each range of columns, when threads share a tile.
    range_sums: Aligned<Sums>,
    /// The input of a layer of shorts.
    shorts: RoundedInputs,
}

impl Executor {
    pub fn new(tuned: Tuned, team: Team) -> Self {
        let (stored, ready, range_sums, shorts) = Default::default();
        Self { cpu: tuned.cpu(), tuned, team, stored, ready, range_sums, shorts }
    }
}
