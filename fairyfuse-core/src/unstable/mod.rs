//! What the benchmarks, the fuzzers and the tests need beyond the public API.
//! Nothing here is covered by the promise of compatibility.

#![forbid(unsafe_code)]

mod back_ends;
mod baseline;
mod drafts;
pub mod parsers;
mod scaling;

use std::path::Path;
use std::time::Duration;

pub use back_ends::{BackEnd, back_ends};
pub use baseline::{DenseLayer, multiply_adds};
pub use drafts::{Round, draft_round};
pub use scaling::{empty_loop, rehearse};

use crate::bench::Bench;
pub use crate::convert::{estimate_cache_cost, example_file};
use crate::error::Result;
use crate::format::ModelFile;
pub use crate::layer::Operation;
use crate::model::{LoadOptions, Model};
pub use crate::os::RehearsedLoop;

/// The time of `count` decoded tokens, by [`Operation`].
pub fn decode_by_operation(bench: &mut Bench<'_>, count: usize) -> Result<[Duration; 7]> {
    bench.context.core.state.activations.scratch.stopwatch.totals = Some(Default::default());
    bench.decode(count)?;
    Ok(bench.context.core.state.activations.scratch.stopwatch.totals.take().unwrap_or_default())
}

/// The weights of the `matrix` of this name in a model file, row after row, if it lies on a grid with its columns in order.
pub fn grid_weights(path: &Path, matrix: &str) -> Result<Option<Vec<f32>>> {
    let file = ModelFile::open(path)?;
    let Some(spec) = file.manifest.config.matrices().find(|spec| spec.name == matrix) else {
        return Ok(None);
    };
    Ok(file.grid(&spec)?.map(|grid| {
        let mut weights = vec![0.0; spec.weights()];
        weights
            .chunks_mut(spec.inputs)
            .enumerate()
            .for_each(|(row, out)| grid.layout.read_row(&grid.bytes, row, out));
        weights
    }))
}

/// A tiny model for the examples in the documentation. Panics if it cannot be written.
pub fn example_model() -> Model {
    Model::load(example_file(), &LoadOptions::default()).expect("the example is a sound model")
}
