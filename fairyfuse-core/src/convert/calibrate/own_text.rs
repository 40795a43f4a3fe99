//! Lets a model write its own calibration text.

use std::path::Path;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::sample::{CALIBRATION_WINDOWS, WINDOW, Window};
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::kernel::{AnyShape, Cpu, vector};
use crate::layer::{Arithmetic, Segment};
use crate::model::{LoadOptions, Model};
use crate::progress::{Progress, Report};

/// Windows that are written side by side, so that they share each read of the weights.
const BATCH: usize = 16;

/// Continues `openings` into whole windows, by sampling from the model at `path` with a fixed seed.
pub(crate) fn write_windows(
    path: &Path,
    openings: &[Window],
    cancel: &Cancel,
    report: Report<'_>,
) -> Result<Vec<Window>> {
    let model = Model::load_with(path, &LoadOptions::for_conversion(), AnyShape)?;
    let length = WINDOW.min(model.context_length());
    let mut state = model.core.run_state();
    state.cancel = cancel.clone();
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut windows: Vec<_> = openings.iter().cycle().take(CALIBRATION_WINDOWS).cloned().collect();
    let total = (windows.len() * length) as u64;

    for (batch, windows) in windows.chunks_mut(BATCH).enumerate() {
        let mut caches = vec![model.core.cache(); windows.len()];
        while windows.iter().any(|window| window.len() < length) {
            let done = batch * BATCH * length + windows.iter().map(Vec::len).sum::<usize>();
            report(Progress::Step { task: "writing calibration text", done: done as u64, total });

            let unfinished = caches.iter_mut().zip(&*windows).filter(|(_, window)| window.len() < length);
            let mut segments: Vec<_> = unfinished
                .map(|(cache, window)| Segment {
                    tokens: &window[cache.len()..],
                    cache,
                    scored: 1,
                    drafted: 0,
                })
                .collect();
            model.core.forward(&mut state, &mut segments, Arithmetic::Int8)?;
            let unfinished = windows.iter_mut().filter(|window| window.len() < length);
            for (window, logits) in unfinished.zip(state.logits.chunks_mut(model.vocabulary_size())) {
                window.push(draw(model.core.cpu, logits, &mut rng)?);
            }
        }
    }
    report(Progress::Step { task: "writing calibration text", done: total, total });
    Ok(windows)
}

/// A token from the model's own distribution.
fn draw(cpu: Cpu, logits: &mut [f32], rng: &mut ChaCha8Rng) -> Result<u32> {
    vector::unnormalised_softmax(cpu, logits, 1.0);
    let total: f64 = logits.iter().copied().map(f64::from).sum();
    let mut left = total * rng.random::<f64>();
    let drawn = logits.iter().position(|&weight| {
        left -= f64::from(weight);
        left <= 0.0
    });
    drawn.map(|id| id as u32).ok_or(Error::NotFinite)
}
