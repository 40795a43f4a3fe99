//! The library behind the crate `fairyfuse`, which has all of this API and the binary too. Depend on that one.

#![deny(clippy::print_stdout, clippy::print_stderr, clippy::exit)]

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("FairyFuse maps its files in place, which needs a 64-bit, little-endian target");

// Each module imports only from those above it.
mod isa;
mod shape;

mod error;
mod progress;

mod cancel;

mod os;

mod kernel;

mod format;
mod layer;
mod quantize;
pub mod text;

#[cfg(feature = "schema")]
mod schema;

mod model;
mod source;

mod convert;
mod generate;
mod standalone;

pub mod batch;
pub mod bench;
#[cfg(feature = "chat")]
pub mod chat;

#[doc(hidden)]
pub mod unstable;

pub use cancel::Cancel;
pub use convert::{CachedModel, ConvertOptions, Head, Level, Summary, cache_folder, convert, prepare};
pub use error::{Error, Result};
pub use generate::{FinishReason, GenerateOptions, Generation, Infill, OwnedGeneration, Piece, Token};
pub use isa::Isa;
pub use kernel::{AnyShape, Builtin, Covers, KernelSet, Tuning};
pub use layer::Kernel;
pub use model::{
    Context, Draft, EmbedOptions, Encoder, KvCache, LayerInfo, LoadOptions, Model, ModelInfo, Prefill,
    PromptCache, Task, Unroll,
};
pub use os::explain_overwritten_files;
pub use progress::Progress;
pub use quantize::Method;
#[cfg(feature = "schema")]
pub use schema::{Gbnf, Schema};
pub use shape::Shape;
pub use source::InstalledModel;
pub use standalone::{FixedLayer, Layer, PackedMatrix, PlaneMatrix, PlaneScales};
pub use text::passage::Passage;
pub use text::tokenizer::Tokenizer;

/// What the code from [`kernels!`] refers to.
#[doc(hidden)]
pub mod __private {
    pub use fairyfuse_macros::kernels;

    pub use crate::kernel::{Backend, Call};
}

#[cfg(test)]
mod tests {
    use proptest::test_runner::{Config, RngSeed};

    /// Property tests run the same cases every time.
    pub fn seeded(cases: u32) -> Config {
        Config { cases, rng_seed: RngSeed::Fixed(2026), failure_persistence: None, ..Config::default() }
    }
}
