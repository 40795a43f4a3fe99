//! Carries out a plan, one tensor at a time.

use std::collections::HashMap;
use std::path::Path;

use half::{bf16, f16};
use rayon::prelude::*;
use safetensors::Dtype;

use super::budget::{self, Claim};
use super::calibrate::inputs::Calibration;
use super::calibrate::own_text;
use super::calibrate::sample::{Samples, Window};
use super::calibrate::survey::Survey;
use super::native::NativeMatrices;
use super::options::{CalibrationText, Settings, Stages};
use super::pack::{Pack, PackMatrix, Site};
use super::plan::{Step, plan};
use super::{Summary, outline};
use crate::error::{Error, Result};
use crate::format::{Conversion, Entry, Manifest, TOKENIZER, Writer};
use crate::kernel::layout::GROUP;
use crate::os::AtomicFile;
use crate::progress::{Progress, Report};
use crate::quantize::{LARGEST_WEIGHT, Loss, Matrix, Method};
use crate::source::{Checkpoint, Source, Tensor};

pub(super) fn convert(
    source: &Source,
    settings: &Settings<'_>,
    output: &Path,
    report: Report<'_>,
) -> Result<Summary> {
    source.check_downloads(report)?;
    let checkpoint = source.read()?;
    if settings.needs_chat_template && checkpoint.tokens.chat_template.is_none() {
        return Err(Error::NoChatTemplate(source.name.clone()));
    }
    let native = NativeMatrices::find(&checkpoint, settings, report)?;
    // The cache knows a file by the settings that were asked for.
    let fingerprint = settings.fingerprint(source);
    let settings = if native.are_most { settings.for_native_model() } else { *settings };
    settings.announce(source, report);

    let steps = plan(&checkpoint, &native, &settings)?;
    let mut notices = checkpoint.notices.clone();
    notices.extend(outline::coarse_source_bits(&steps).map(|bits| {
        let more = if settings.has_default_budget() { ", so the default budget is higher" } else { "" };
        format!(
            "the source is quantised already, to {bits:.1} bits. Converting it adds to that error{more}; \
             a source in F16 or Q8_0 gives a better model"
        )
    }));
    notices.iter().for_each(|notice| report(Progress::Notice(notice)));
    let record = Conversion { notices, fingerprint, ..settings.record(source) };
    carry_out(&checkpoint, steps, &settings, record, output, report)
}

fn carry_out(
    checkpoint: &Checkpoint,
    mut steps: Vec<Step>,
    settings: &Settings<'_>,
    record: Conversion,
    output: &Path,
    report: Report<'_>,
) -> Result<Summary> {
    // Made first, so that a path that cannot be written fails before the long work.
    let file = AtomicFile::create(output)?;
    let mut survey = Survey::default();
    let mut calibration = None;
    if settings.rotates() && settings.method() == Method::Fit {
        let samples = Samples::new(checkpoint)?;
        let windows = calibration_windows(checkpoint, settings, &samples, &file, report)?;
        survey = Survey::take(checkpoint, samples.survey()?, settings.stages == Stages::Budgeted, report)?;
        calibration = Some(Calibration::new(checkpoint, windows)?);
    }
    let is_coarse = outline::coarse_source_bits(&steps).is_some();
    let mut packs: Vec<_> =
        steps.iter_mut().filter_map(Step::pack_mut).filter(|pack| !pack.is_native()).collect();
    for pack in &mut packs {
        pack.dense_inputs = survey.dense_inputs.remove(&pack.projection.name).unwrap_or_default();
    }
    let bits = (settings.stages == Stages::Budgeted)
        .then(|| spend_budget(&mut packs, settings.bits, is_coarse, &survey))
        .transpose()?;

    let stages = match settings.stages {
        Stages::Fixed(stages) if settings.method() != Method::Exact => stages,
        _ => outline::mean_stages(&steps),
    };
    let manifest = Manifest {
        config: checkpoint.config.clone(),
        shapes: outline::shapes(&steps, settings.method()),
        tokens: checkpoint.tokens.clone(),
        sampling: checkpoint.sampling,
        conversion: Conversion { stages, bits, exact: outline::exact(&steps), ..record },
        group: GROUP,
    };
    let loss = write_steps(file, &manifest, &checkpoint.tokenizer, &steps, calibration, report)?;
    if let Some(notice) = outline::exactness_notice(&steps) {
        report(Progress::Notice(&notice));
    }
    Ok(Summary {
        method: settings.method(),
        stages,
        bytes: output.metadata().map_err(Error::io("read", output))?.len(),
        bits_per_weight: outline::bits_per_weight(&steps),
        relative_error: loss.relative(),
    })
}

/// The built-in text, and whatever the settings add to it.
fn calibration_windows(
    checkpoint: &Checkpoint,
    settings: &Settings<'_>,
    samples: &Samples,
    output: &AtomicFile,
    report: Report<'_>,
) -> Result<Vec<Window>> {
    let mut windows = samples.built_in()?;
    match settings.calibration {
        CalibrationText::None => {}
        CalibrationText::Given(text) => windows.extend(samples.calibration(text, report)?),
        CalibrationText::Own => {
            let author = output.scratch_path()?;
            let steps = plan(checkpoint, &NativeMatrices::default(), &Settings::AUTHOR)?;
            carry_out(checkpoint, steps, &Settings::AUTHOR, Conversion::default(), &author, report)?;
            windows.extend(own_text::write_windows(&author, &samples.openings()?, report)?);
        }
    }
    Ok(windows)
}

/// Gives each budgeted matrix its planes, and returns the budget.
fn spend_budget(
    packs: &mut [&mut Pack],
    asked: Option<f64>,
    is_coarse: bool,
    survey: &Survey,
) -> Result<f64> {
    let weights: usize = packs.iter().map(|pack| pack.weights()).sum();
    let least_bytes: usize = packs.iter().map(|pack| pack.bytes()).sum();
    let least_bits = 8.0 * least_bytes as f64 / weights as f64;
    // In a tiny model, padding and scales take much of a budget, so the default leaves room for five planes.
    let tiny_model_bits = if least_bits > 1.5 { (5.0 * least_bits).ceil() } else { 0.0 };
    let bits = asked.unwrap_or(budget::default_bits(weights, is_coarse).max(tiny_model_bits));
    if bits < least_bits {
        return Err(Error::InvalidArgument(format!(
            "this model needs {:.2} bits per weight or more, with its scales and its head; raise the budget from {bits}",
            least_bits + 0.005
        )));
    }

    // A block's experts claim their planes together, so that every token reads as much, and no expert loses out
    // for being rare in the sample.
    let mut places = HashMap::new();
    let mut claims: Vec<Claim> = Vec::new();
    let mut matrices: Vec<(&mut PackMatrix, usize)> = Vec::new();
    for pack in packs {
        for matrix in pack.matrices.iter_mut().filter(|matrix| matrix.is_budgeted) {
            let name = matrix.spec.id.common_name();
            // Without a survey, all that is known is that the head matters most.
            let guess = matrix.weights() as f64 * if pack.site == Site::Head { 16.0 } else { 1.0 };
            let effect = survey.effects.get(&name).copied().unwrap_or(guess);
            let place = *places.entry(name).or_insert_with(|| {
                claims.push(Claim { plane_bytes: 0, effect, is_in_block: pack.site == Site::Block });
                claims.len() - 1
            });
            claims[place].plane_bytes += matrix.plane_bytes() + size_of::<f32>();
            matrices.push((matrix, place));
        }
    }
    let first_planes: usize = claims.iter().map(|claim| claim.plane_bytes).sum();
    let bytes = ((bits * weights as f64 / 8.0) as usize + first_planes).saturating_sub(least_bytes);
    let planes = budget::allocate(&claims, bytes);
    for (matrix, place) in matrices {
        matrix.stages = planes[place];
    }
    Ok(bits)
}

fn write_steps(
    file: AtomicFile,
    manifest: &Manifest,
    tokenizer: &str,
    steps: &[Step],
    mut calibration: Option<Calibration<'_>>,
    report: Report<'_>,
) -> Result<Loss> {
    let mut entries = vec![Entry::new(TOKENIZER, Dtype::U8, &[tokenizer.len()])];
    entries.extend(steps.iter().flat_map(Step::entries));
    let mut writer = Writer::new(file, manifest, entries)?;
    writer.write(TOKENIZER, tokenizer.as_bytes())?;

    let total = steps.iter().filter_map(Step::pack).map(|pack| pack.weights() as u64).sum();
    let mut done = 0;
    let mut loss = Loss::default();
    for step in steps {
        report(Progress::Step { task: "converting", done, total });
        match step {
            Step::Copy { entry, tensor, .. } => copy(&mut writer, entry, tensor)?,
            Step::Pack(pack) => {
                let calibration = calibration.as_mut().filter(|_| pack.site != Site::Embedding);
                let inputs =
                    || calibration.map(|calibration| calibration.inputs(&pack.projection)).transpose();
                loss = loss + pack.write(&mut writer, inputs)?;
                done += pack.weights() as u64;
            }
        }
    }
    writer.finish()?;
    report(Progress::Step { task: "converting", done, total });
    Ok(loss)
}

fn copy(writer: &mut Writer, entry: &Entry, tensor: &Tensor) -> Result<()> {
    /// Rows that are converted, in parallel, between two writes.
    const ROWS: usize = 1024;
    tensor.check_values(LARGEST_WEIGHT)?;
    let (rows, columns) = tensor.size();
    let encode = |row| {
        let mut values = vec![0.0; columns];
        tensor.read_row(row, &mut values);
        let values = values.into_iter();
        match entry.dtype {
            Dtype::F16 => values.flat_map(|x| f16::from_f32(x).to_le_bytes()).collect::<Vec<_>>(),
            Dtype::BF16 => values.flat_map(|x| bf16::from_f32(x).to_le_bytes()).collect(),
            _ => values.flat_map(f32::to_le_bytes).collect(),
        }
    };
    for first in (0..rows).step_by(ROWS) {
        let encoded: Vec<_> = (first..rows.min(first + ROWS)).into_par_iter().map(encode).collect();
        writer.write(&entry.name, &encoded.concat())?;
    }
    tensor.release();
    Ok(())
}
