//! Turns a checkpoint into a `.fairy` file.

mod budget;
mod cache;
mod calibrate;
mod native;
mod options;
mod outline;
mod pack;
mod plan;
mod random;
mod write;

use std::path::Path;

pub use self::cache::listing::CachedModel;
pub use cache::{cache_folder, prepare};
pub use options::{ConvertOptions, Head, Level};
pub use random::{RandomModel, RandomWeights, example_file};

use self::options::Settings;
use crate::error::{Error, Result};
use crate::progress::{Progress, Report};
use crate::quantize::Method;
use crate::source::{Location, Source};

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

/// Converts a checkpoint folder, a hub id or a GGUF file into the model file `output`, which appears whole or not at all.
///
/// ```no_run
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
    with_source(&Location::parse(source.as_ref())?, &mut progress, |source, report| {
        let settings = Settings::choose(source, options)?;
        refuse_input_as_output(source, output.as_ref())?;
        write::convert(source, &settings, output.as_ref(), report)
    })
}

/// Fetches a source and runs `work` on it. If a download has gone bad in its cache, fetches it anew.
fn with_source<T>(
    location: &Location,
    report: Report<'_>,
    mut work: impl FnMut(&Source, Report<'_>) -> Result<T>,
) -> Result<T> {
    match location.fetch(report).and_then(|source| work(&source, report)) {
        Err(Error::InvalidFile { .. }) if location.discard_damaged(report) => {
            work(&location.fetch(report)?, report)
        }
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
