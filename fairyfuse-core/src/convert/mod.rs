//! Turns a checkpoint into a `.fairy` file.

mod budget;
mod cache;
mod calibrate;
mod card;
mod examine;
mod grids;
mod journal;
mod native;
mod options;
mod outline;
mod pack;
mod plan;
mod random;
mod repackable;
mod steps;
mod write;

use std::path::Path;

pub use self::cache::listing::CachedModel;
pub use cache::{cache_folder, prepare};
pub use calibrate::cache_cost::estimate as estimate_cache_cost;
pub use options::{ConvertOptions, Head, Level};
pub use random::{RandomModel, RandomWeights, example_file};

use self::options::Settings;
use crate::error::{Error, Result};
use crate::progress::{Progress, Report};
use crate::quantize::Method;
use crate::source::{AdapterFiles, Destination, Licence, Location, Source};

/// What a conversion made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The method that was used.
    pub method: Method,
    /// Stages or planes per packed layer, the head aside. Under a budget, the nearest whole number to their mean.
    pub stages: usize,
    /// The size of the file.
    pub bytes: u64,
    /// Bits per weight of the packed layers, with their padding, scales and gains.
    pub bits_per_weight: f64,
    /// The root mean square of the packed layers' errors, over that of their weights.
    pub relative_error: f64,
}

/// Converts a checkpoint folder, a hub id, a GGUF file or `ollama:NAME` into the model file `output`, which appears whole or not at all.
///
/// ```no_run
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{ConvertOptions, convert};
///
/// let summary = convert("openai-community/gpt2", "gpt2.fairy", &ConvertOptions::default(), |_| ())?;
/// println!("{:.2} bits per weight", summary.bits_per_weight);
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub fn convert(
    source: impl AsRef<Path>,
    output: impl AsRef<Path>,
    options: &ConvertOptions,
    mut progress: impl FnMut(Progress<'_>),
) -> Result<Summary> {
    options.check()?;
    let (location, output) = (Location::parse(source.as_ref())?, output.as_ref());
    options.card.iter().try_for_each(|card| card::check_path(card, output))?;
    let destination = options.destination(output, "write it to another disk");
    with_source(&location, options, destination, &mut progress, |source, report| {
        let settings = Settings::choose(source, options)?;
        refuse_input_as_output(source, output)?;
        let summary = write::convert(source, &settings, destination, report)?;
        if let Some(path) = &options.card {
            card::write(path, output, &summary, Licence::find(&location, source), report)?;
        }
        Ok(summary)
    })
}

/// Fetches a source and runs `work` on it. If a download has gone bad in its cache, fetches it anew.
fn with_source<T>(
    location: &Location,
    options: &ConvertOptions,
    destination: Destination<'_>,
    report: Report<'_>,
    mut work: impl FnMut(&Source, Report<'_>) -> Result<T>,
) -> Result<T> {
    let adapters: Vec<_> =
        options.adapters.iter().map(|path| AdapterFiles::find(path)).collect::<Result<_>>()?;
    let mut attempt = |report: Report<'_>| {
        let mut source = location.fetch(destination, report)?;
        source.adapters.extend(adapters.iter().cloned());
        work(&source, report)
    };
    match attempt(report) {
        Err(Error::InvalidFile { .. }) if location.discard_damaged(report) => attempt(report),
        outcome => outcome,
    }
}

fn refuse_input_as_output(source: &Source, output: &Path) -> Result<()> {
    let Ok(target) = output.canonicalize() else { return Ok(()) };
    if source.paths().iter().any(|input| input.canonicalize().is_ok_and(|input| input == target)) {
        return Err(Error::invalid_file(
            output,
            "the output would replace an input of this conversion; name another file",
        ));
    }
    Ok(())
}
