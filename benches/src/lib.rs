//! What the benchmarks share: alternating rounds, and the tables and plots of the docs.

mod plot;
mod report;
mod rounds;

use std::path::{Path, PathBuf};

use anyhow::Result;
use fairyfuse::bench::RandomModel;
use fairyfuse::cache_folder;
use fairyfuse::{LoadOptions, Model};
pub use plot::{Bar, Series, bars, log_log};
pub use report::{Report, Table, machine};
pub use rounds::{Contender, Contest, Samples, alternate};

/// The root of the repository.
pub fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// The file that `fairyfuse bench --shape` times.
pub fn random_file(model: RandomModel) -> Result<PathBuf> {
    Ok(model.file_in(&cache_folder()?, |_| ())?)
}

/// Options for `threads` threads, with a change.
pub fn options(threads: usize, change: impl FnOnce(&mut LoadOptions)) -> LoadOptions {
    let mut options = LoadOptions::default();
    options.threads = Some(threads);
    change(&mut options);
    options
}

/// Loads a model of random weights.
pub fn load(model: RandomModel, options: &LoadOptions) -> Result<Model> {
    Ok(Model::load(random_file(model)?, options)?)
}

/// The threads that the machine offers.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
