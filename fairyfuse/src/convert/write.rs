//! Carries out a plan, one tensor at a time.

use std::path::Path;

use half::{bf16, f16};
use rayon::prelude::*;
use safetensors::Dtype;

use super::Summary;
use super::options::Settings;
use super::plan::{Step, plan};
use crate::format::{Entry, Manifest, MatrixSpec, TOKENIZER, Writer};
use crate::kernel::layout::GROUP;
use crate::progress::Report;
use crate::quantize::{self, LARGEST_WEIGHT, Loss, Matrix, Quantized};
use crate::source::{Source, Tensor};
use crate::{Error, Method, Progress, Result};

pub(super) fn convert(
    source: &Source,
    settings: &Settings,
    output: &Path,
    report: Report<'_>,
) -> Result<Summary> {
    let conversion = settings.record(source);
    let checkpoint = source.read()?;
    let steps = plan(&checkpoint, settings)?;
    let (config, tokens) = (checkpoint.config.clone(), checkpoint.tokens.clone());
    let manifest = Manifest { config, tokens, sampling: checkpoint.sampling, conversion, group: GROUP };
    let mut entries = vec![Entry::new(TOKENIZER, Dtype::U8, &[checkpoint.tokenizer.len()])];
    entries.extend(steps.iter().flat_map(|step| step.entries(settings.method)));
    let mut writer = Writer::create(output, &manifest, entries)?;
    writer.write(TOKENIZER, checkpoint.tokenizer.as_bytes())?;

    let (mut done, total) = (0, steps.iter().map(|step| step.weights() as u64).sum());
    let (mut loss, mut packed_weights, mut packed_bytes) = (Loss::default(), 0, 0);
    for step in &steps {
        report(Progress::Step { task: "converting", done, total });
        match step {
            Step::Copy(entry, tensor) => copy(&mut writer, entry, tensor)?,
            Step::Pack { matrices, stages } => {
                loss = loss + pack(&mut writer, matrices, settings.method, *stages)?;
                packed_weights += step.weights();
                packed_bytes += step.entries(settings.method).iter().map(Entry::bytes).sum::<usize>();
            }
        }
        done += step.weights() as u64;
    }
    writer.finish()?;
    report(Progress::Step { task: "converting", done, total });
    Ok(Summary {
        method: settings.method,
        stages: settings.stages,
        bytes: output.metadata().map_err(Error::io("read", output))?.len(),
        bits_per_weight: 8.0 * packed_bytes as f64 / packed_weights.max(1) as f64,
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

fn pack(
    writer: &mut Writer,
    matrices: &[(MatrixSpec, Tensor)],
    method: Method,
    stages: usize,
) -> Result<Loss> {
    let mut loss = Loss::default();
    for (spec, tensor) in matrices {
        tensor.check_values(LARGEST_WEIGHT)?;
        let quantized = match method {
            Method::PhaseQuant => quantize::phasequant(tensor, stages),
            Method::Fit => quantize::fit(tensor, stages),
        };
        tensor.release();
        write_packed(writer, spec, &quantized)?;
        loss = loss + quantized.loss;
    }
    Ok(loss)
}

pub(super) fn write_packed(writer: &mut Writer, spec: &MatrixSpec, quantized: &Quantized) -> Result<()> {
    writer.write(&spec.tensor("codes"), &quantized.codes)?;
    writer.write(&spec.tensor("scales"), bytemuck::cast_slice(&quantized.scales))?;
    quantized
        .row_gains
        .as_ref()
        .map_or(Ok(()), |gains| writer.write(&spec.tensor("row_gains"), bytemuck::cast_slice(gains)))
}
