//! A conversion from start to end: what to make of each matrix, the survey, the budget, and the file.

use std::collections::HashMap;

use super::budget::{self, Claim};
use super::calibrate::own_text;
use super::calibrate::sample::{Samples, Window};
use super::calibrate::survey::Survey;
use super::journal::Journal;
use super::options::{CalibrationText, Repacking, Settings, Stages};
use super::pack::{Pack, PackMatrix, Site};
use super::plan::{Step, plan};
use super::repackable::Repackable;
use super::{Summary, outline, steps};
use crate::error::{Error, Result};
use crate::format::{Conversion, Manifest};
use crate::kernel::layout::GROUP;
use crate::os::{AtomicFile, check_room};
use crate::progress::{Progress, Report};
use crate::quantize::Method;
use crate::source::{Checkpoint, Destination, Source};

pub(super) fn convert(
    source: &Source,
    settings: &Settings<'_>,
    output: Destination<'_>,
    report: Report<'_>,
) -> Result<Summary> {
    source.check_downloads(report)?;
    let mut checkpoint = source.read()?;
    checkpoint.cancel = output.cancel.cloned().unwrap_or_default();
    if settings.needs_chat_template
        && checkpoint.tokens.chat_template.is_none()
        && checkpoint.config.pooling.is_none()
    {
        return Err(Error::NoChatTemplate(source.name.clone()));
    }
    if checkpoint.config.assists.is_some() && !matches!(settings.calibration, CalibrationText::None) {
        let problem =
            "an assistant cannot run on its own, so it cannot be calibrated; leave the calibration out";
        return Err(Error::InvalidArgument(problem.into()));
    }
    // The cache knows a file by the settings that were asked for.
    let fingerprint = settings.fingerprint(source);
    let settings = settings.for_model(&checkpoint.config)?;
    let repackable = Repackable::find(&checkpoint, &settings, report)?;
    let settings = if repackable.kind().is_some() { settings.for_repacking() } else { settings };
    settings.announce(source, repackable.kind(), report);

    let steps = plan(&checkpoint, &repackable, &settings)?;
    // Made first, so that a path that cannot be written fails before the long work.
    let file = if settings.takes_a_sample(&checkpoint.config) {
        AtomicFile::resumable(output.path)
    } else {
        AtomicFile::create(output.path)
    }?;
    check_room(&[output.need(outline::least_bytes(&steps, output.bits).saturating_sub(file.bytes()))])?;
    let mut notices = checkpoint.notices.clone();
    let source_bits = outline::coarse_source_bits(&steps);
    notices.extend(source_bits.map(|bits| {
        let more = if settings.has_default_budget() { ", so the default budget is higher" } else { "" };
        let exact = if settings.repacking == Repacking::Never && source.adapters.is_empty() {
            ", and without these settings it is repacked with nothing lost"
        } else {
            ""
        };
        format!(
            "the source is quantised already, to {bits:.1} bits. Converting it adds to that error{more}; \
             a source in F16 or Q8_0 gives a better model{exact}"
        )
    }));
    notices.iter().for_each(|notice| report(Progress::Notice(notice)));
    let record = Conversion { notices, fingerprint, ..settings.record(source) };
    let summary = carry_out(&checkpoint, steps, &settings, record, file, report)?;
    if let Some(bits) = source_bits.filter(|_| summary.method == Method::Fit) {
        report(Progress::Notice(&format!(
            "going from {bits:.1} bits to {:.1} costs an error of {:.1}% in the weights, on top of the source's own",
            summary.bits_per_weight,
            100.0 * summary.relative_error,
        )));
    }
    Ok(summary)
}

fn carry_out(
    checkpoint: &Checkpoint,
    mut steps: Vec<Step>,
    settings: &Settings<'_>,
    record: Conversion,
    file: AtomicFile,
    report: Report<'_>,
) -> Result<Summary> {
    let mut journal = Journal::find(&file, &record.fingerprint);
    if journal.is_none() && settings.takes_a_sample(&checkpoint.config) {
        let samples = Samples::new(checkpoint)?;
        let windows = calibration_windows(checkpoint, settings, &samples, &file, report)?;
        let survey =
            Survey::take(checkpoint, samples.survey()?, settings.stages == Stages::Budgeted, report)?;
        journal = Some(Journal::new(&file, &record.fingerprint, survey, windows));
    }
    let unsurveyed = Survey::default();
    let survey = journal.as_ref().map_or(&unsurveyed, |journal| &journal.survey);
    let is_coarse = outline::coarse_source_bits(&steps).is_some();
    let mut packs: Vec<_> = steps
        .iter_mut()
        .filter_map(Step::pack_mut)
        .filter(|pack| !pack.is_repacked() && pack.site != Site::Drafting)
        .collect();
    for pack in &mut packs {
        pack.dense_inputs = survey.dense_inputs.get(&pack.projection.name).cloned().unwrap_or_default();
    }
    let bits = (settings.stages == Stages::Budgeted)
        .then(|| spend_budget(&mut packs, settings.bits, is_coarse, survey))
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
    let output = file.path().to_owned();
    let loss = steps::write(file, (checkpoint, &manifest), &steps, journal, report)?;
    if let Some(notice) = outline::exactness_notice(&steps) {
        report(Progress::Notice(&notice));
    }
    Ok(Summary {
        method: settings.method(),
        stages,
        bytes: output.metadata().map_err(Error::io("read", &output))?.len(),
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
            let steps = plan(checkpoint, &Repackable::default(), &Settings::AUTHOR)?;
            carry_out(
                checkpoint,
                steps,
                &Settings::AUTHOR,
                Conversion::default(),
                AtomicFile::create(&author)?,
                report,
            )?;
            windows.extend(own_text::write_windows(
                &author,
                &samples.openings()?,
                &checkpoint.cancel,
                report,
            )?);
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
