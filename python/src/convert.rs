//! Downloads and conversions.

use std::num::NonZero;
use std::path::PathBuf;

use fairyfuse::{Cancel, ConvertOptions, Error, Head, Method, Result};
use pyo3::prelude::*;

use crate::errors::raise;
use crate::values::{COUNT, FLAG, Json, TEXT};
use crate::work::{self, Reporter};

/// The model file for `source`, converted if need be.
#[pyfunction]
pub fn prepare(source: PathBuf, settings: Json, reporter: &Bound<'_, PyAny>) -> PyResult<PathBuf> {
    run(&settings, reporter, move |options, reporter| {
        fairyfuse::prepare(source, options, |it| reporter.report(it))
    })
}

#[derive(IntoPyObject)]
pub struct Summary {
    method: String,
    bytes: u64,
    bits_per_weight: f64,
    relative_error: f64,
}

/// Converts `source` into the file `output`.
#[pyfunction]
pub fn convert(
    source: PathBuf,
    output: PathBuf,
    settings: Json,
    reporter: &Bound<'_, PyAny>,
) -> PyResult<Summary> {
    let fairyfuse::Summary { method, bytes, bits_per_weight, relative_error, .. } =
        run(&settings, reporter, move |options, reporter| {
            fairyfuse::convert(source, output, options, |it| reporter.report(it))
        })?;
    Ok(Summary { method: method.to_string(), bytes, bits_per_weight, relative_error })
}

fn run<T: Send + 'static>(
    settings: &Json,
    reporter: &Bound<'_, PyAny>,
    conversion: impl FnOnce(&ConvertOptions, &Reporter) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    /// A model refuses more.
    const MOST_THREADS: usize = 1024;
    let cancel = Cancel::default();
    let options = options(settings, &cancel).map_err(raise)?;
    let threads: Option<NonZero<usize>> = settings.get("threads", COUNT).map_err(raise)?;
    work::long(reporter, &cancel, move |reporter| {
        // The library converts on the current pool, and the size of the global one can be set only once.
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads.map_or(0, NonZero::get).min(MOST_THREADS))
            .build();
        let pool = pool
            .map_err(|cause| Error::Exhausted(format!("cannot start the threads: {cause}; ask for fewer")))?;
        pool.install(|| conversion(&options, reporter))
    })
}

fn options(settings: &Json, cancel: &Cancel) -> Result<ConvertOptions> {
    let mut options = ConvertOptions::default();
    options.bits = settings.get("bits", "a number")?;
    options.stages = settings.get("stages", COUNT)?;
    options.method = settings.choice(
        "method",
        &[("phasequant", Method::PhaseQuant), ("fit", Method::Fit), ("exact", Method::Exact)],
    )?;
    options.head = settings.choice("head", &[("quantized", Head::Quantized), ("dense", Head::Dense)])?;
    options.calibration = settings.get("calibration", TEXT)?;
    options.self_calibrate = settings.get("self_calibrate", FLAG)?.unwrap_or(false);
    options.adapters = settings.get("lora", "a list of paths")?.unwrap_or_default();
    options.cancel = Some(cancel.clone());
    Ok(options)
}
