//! What the `fairyfuse` binary, the benchmarks and the tests need beyond the public API.
//! Nothing here is covered by the promise of compatibility.

#![forbid(unsafe_code)]

mod baseline;
mod bench;
pub mod parsers;

pub use baseline::{DenseLayer, multiply_adds};
pub use bench::{Bench, peak_resident_bytes};

#[cfg(feature = "cli")]
pub use crate::chat::{ChatTemplate, JOB_COMMAND, Message, OUT_OF_TIME, Variables, run_job};
pub use crate::convert::{CachedModel, RandomModel, RandomWeights, cache_folder, example_file};
pub use crate::layer::Operation;
pub use crate::model::{LayerInfo, ModelInfo};
use crate::model::{LoadOptions, Model};
#[cfg(feature = "server")]
pub use crate::server::{ServerOptions, serve};
pub use crate::text::{Decoding, MOST_TEXT_BYTES, decode_text, hide_contained_panics, read_text};

/// Whether this build was specialised for more than the default shapes.
pub const SPECIALIZED: bool = cfg!(specialized);

/// The name of the checkpoint that a model was made from.
pub fn source_name(model: &Model) -> &str {
    &model.manifest.conversion.source
}

/// A tiny model for the examples in the documentation. Panics if it cannot be written.
pub fn example_model() -> Model {
    Model::load(example_file(), &LoadOptions::default()).expect("the example is a sound model")
}
