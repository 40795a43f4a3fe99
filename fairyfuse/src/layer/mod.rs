//! The layers of a model. Each works on a batch of tokens, one row per token, on a team of threads.

#![forbid(unsafe_code)]

mod block;
mod cache;
mod dense;
mod embedding;
mod norm;
mod packed;
mod projection;
mod rope;
mod routed;
mod routes;
mod stopwatch;

pub(crate) use block::{
    Activations, BlockSource, Experts, Half, Pass, Projector, Segment, TransformerBlock, activate,
};
pub(crate) use cache::{Cache, MOST_DRAFTED};
pub(crate) use dense::Dense;
pub(crate) use embedding::Embedding;
pub(crate) use norm::Norm;
pub(crate) use packed::Packed;
pub(crate) use projection::{Linear, Projection, Weights};
pub(crate) use rope::Rope;
pub(crate) use routed::Inference;
pub(crate) use routes::Routes;
pub use stopwatch::Operation;
use stopwatch::Stopwatch;

use crate::kernel::Cpu;
use crate::os::{Aligned, Team};

/// The two ways to multiply by a packed matrix without a multiplication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kernel {
    /// Bits of the weights pick ready-made sums of 16-bit activations. The fastest.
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

/// How a batch goes through packed layers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arithmetic {
    Exact,
    /// In every layer whose scales allow it.
    Int8,
}

/// What layers run on: an instruction set, threads and scratch memory.
pub(crate) struct Executor {
    pub cpu: Cpu,
    pub team: Team,
    /// A packed layer's input, in the form that its kernel reads.
    input: Aligned<u8>,
    /// That input after its rotation, if it has one.
    rotated: Aligned<f32>,
    /// The few values of that input that stay dense.
    dense_values: Aligned<f32>,
}

impl Executor {
    pub fn new(cpu: Cpu, team: Team) -> Self {
        Self {
            cpu,
            team,
            input: Aligned::default(),
            rotated: Aligned::default(),
            dense_values: Aligned::default(),
        }
    }
}
