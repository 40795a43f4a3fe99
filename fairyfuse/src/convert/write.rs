//! Carries out a plan, one tensor at a time.

use std::path::Path;

use half::{bf16, f16};
use rayon::prelude::*;
use safetensors::Dtype;

use super::Summary;
use super::calibration::{BUILT_IN_SAMPLE, Calibration, Inputs, excerpts};
use super::options::Settings;
use super::plan::{Step, plan};
use crate::format::{Entry, Manifest, MatrixSpec, ProjectionSpec, TOKENIZER, Writer};
use crate::kernel::layout::GROUP;
use crate::progress::Report;
use crate::quantize::{self, Feedback, LARGEST_WEIGHT, Loss, Matrix, Quantized, Rotation};
use crate::source::{Checkpoint, Source, Tensor};
use crate::{Error, Method, Progress, Result, Tokenizer};

pub(super) fn convert(
    source: &Source,
    settings: &Settings<'_>,
    output: &Path,
    report: Report<'_>,
) -> Result<Summary> {
    source.check_downloads(report)?;
    let conversion = settings.record(source);
    let checkpoint = source.read()?;
    let steps = plan(&checkpoint, settings)?;
    let (config, tokens) = (checkpoint.config.clone(), checkpoint.tokens.clone());
    let shapes = steps.iter().flat_map(Step::shapes).collect();
    let manifest =
        Manifest { config, shapes, tokens, sampling: checkpoint.sampling, conversion, group: GROUP };
    let mut entries = vec![Entry::new(TOKENIZER, Dtype::U8, &[checkpoint.tokenizer.len()])];
    entries.extend(steps.iter().flat_map(|step| step.entries(settings)));
    let mut writer = Writer::create(output, &manifest, entries)?;
    writer.write(TOKENIZER, checkpoint.tokenizer.as_bytes())?;

    let mut calibration = settings.rotates().then(|| calibrate(&checkpoint, settings, report)).transpose()?;
    let (mut done, total) = (0, steps.iter().map(|step| step.weights() as u64).sum());
    let (mut loss, mut packed_bytes) = (Loss::default(), 0);
    for step in &steps {
        report(Progress::Step { task: "converting", done, total });
        match step {
            Step::Copy(entry, tensor) => copy(&mut writer, entry, tensor)?,
            Step::Pack { projection, tensors, stages } => {
                tensors.iter().try_for_each(|tensor| tensor.check_values(LARGEST_WEIGHT))?;
                let inputs = calibration
                    .as_mut()
                    .map(|calibration| calibration.inputs(&projection.name))
                    .transpose()?;
                loss = loss + pack(&mut writer, (projection, tensors, *stages), settings, inputs)?;
                packed_bytes += step.entries(settings).iter().map(Entry::bytes).sum::<usize>();
            }
        }
        done += step.weights() as u64;
    }
    writer.finish()?;
    report(Progress::Step { task: "converting", done, total });
    Ok(Summary {
        method: settings.method(),
        stages: settings.stages,
        bytes: output.metadata().map_err(Error::io("read", output))?.len(),
        bits_per_weight: 8.0 * packed_bytes as f64 / total.max(1) as f64,
        relative_error: loss.relative(),
    })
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

fn calibrate<'a>(
    checkpoint: &'a Checkpoint,
    settings: &Settings<'_>,
    report: Report<'_>,
) -> Result<Calibration<'a>> {
    let tokenizer = Tokenizer::parse(Path::new(TOKENIZER), checkpoint.tokenizer.as_bytes())?;
    let tokens = tokenizer.encode(&excerpts(settings.calibration.unwrap_or(BUILT_IN_SAMPLE)))?;
    let calibration = Calibration::new(checkpoint, &tokens, settings.calibration.is_some())?;
    match calibration.tokens() {
        _ if settings.calibration.is_none() => {}
        count @ 0..=31 => {
            return Err(Error::InvalidArgument(format!(
                "the calibration text has {count} tokens; give one of 16,000 or so"
            )));
        }
        count @ 32..4096 => report(Progress::Notice(&format!(
            "warning: the calibration text has {count} tokens, and 16,000 would serve better"
        ))),
        _ => {}
    }
    Ok(calibration)
}

fn pack(
    writer: &mut Writer,
    (projection, tensors, stages): (&ProjectionSpec, &[Tensor], usize),
    settings: &Settings<'_>,
    inputs: Option<Inputs>,
) -> Result<Loss> {
    let (rotation, feedback) =
        inputs.map(|inputs| rotate(tensors, inputs, settings.calibration.is_some())).unzip();
    if let Some(rotation) = &rotation {
        writer.write(&projection.input_gains(), bytemuck::cast_slice(&rotation.gains))?;
    }
    let (mut loss, feedback) = (Loss::default(), feedback.flatten());
    for (spec, tensor) in projection.matrices.iter().zip(tensors) {
        let quantized = match settings.method() {
            Method::PhaseQuant => quantize::phasequant(tensor, stages),
            Method::Fit => quantize::fit(tensor, stages, rotation.as_ref(), feedback.as_ref()),
        };
        tensor.release();
        write_packed(writer, spec, &quantized)?;
        loss = loss + quantized.loss;
    }
    Ok(loss)
}

/// The built-in sample is short, so less is read into it than into a `calibrated` one.
fn rotate(tensors: &[Tensor], inputs: Inputs, calibrated: bool) -> (Rotation, Option<Feedback>) {
    let Inputs { mut energy, products } = inputs;
    if !calibrated {
        let mut sorted = energy.clone();
        let median = *sorted.select_nth_unstable_by(energy.len() / 2, f32::total_cmp).1;
        energy.iter_mut().for_each(|energy| *energy += median);
    }
    let rotation =
        Rotation::new(&tensors.iter().map(|tensor| tensor as &dyn Matrix).collect::<Vec<_>>(), &energy);
    let feedback = products
        .and_then(|products| Feedback::new(products.view(), &rotation, if calibrated { 0.01 } else { 0.1 }));
    (rotation, feedback)
}

pub(super) fn write_packed(writer: &mut Writer, spec: &MatrixSpec, quantized: &Quantized) -> Result<()> {
    writer.write(&spec.tensor("codes"), &quantized.codes)?;
    writer.write(&spec.tensor("scales"), bytemuck::cast_slice(&quantized.scales))?;
    quantized
        .row_gains
        .as_ref()
        .map_or(Ok(()), |gains| writer.write(&spec.tensor("row_gains"), bytemuck::cast_slice(gains)))
}
