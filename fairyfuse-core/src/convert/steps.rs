//! Writes the steps of a plan, one tensor at a time.

use std::path::Path;

use half::{bf16, f16};
use rayon::prelude::*;
use safetensors::Dtype;

use super::calibrate::cache_cost;
use super::calibrate::inputs::{Calibration, Stream};
use super::journal::{Journal, Reached};
use super::pack::{Pack, Site};
use super::plan::Step;
use crate::error::Result;
use crate::format::{CACHE_COST, Entry, Manifest, TOKENIZER, Writer};
use crate::os::AtomicFile;
use crate::progress::{Progress, Report};
use crate::quantize::{Conditioning, Loss, Matrix};
use crate::source::{Checkpoint, Tensor};

/// With a `journal`, its sample goes through the model, and the work goes on from where that has it.
pub(super) fn write(
    file: AtomicFile,
    (checkpoint, manifest): (&Checkpoint, &Manifest),
    steps: &[Step],
    journal: Option<Journal>,
    report: Report<'_>,
) -> Result<Loss> {
    let mut entries = vec![Entry::new(TOKENIZER, Dtype::U8, &[checkpoint.tokenizer.len()])];
    entries.extend(steps.iter().flat_map(Step::entries));
    let measures_cache = cache_cost::is_worth_measuring(&manifest.config);
    entries.extend(measures_cache.then(|| Entry::new(CACHE_COST, Dtype::F32, &[1])));
    let reached = journal.as_ref().and_then(|journal| journal.reached);
    let (mut writer, goes_on) = Writer::resume(file, manifest, entries, reached.map(|it| it.bookmark))?;
    let reached = reached.filter(|_| goes_on);
    let (first, mut loss) = reached.map_or((0, Loss::default()), |reached| (reached.steps, reached.loss));
    let weights =
        |steps: &[Step]| steps.iter().filter_map(Step::pack).map(|pack| pack.weights() as u64).sum();
    let (mut done, total): (u64, u64) = (weights(&steps[..first]), weights(steps));
    if goes_on {
        report(Progress::Notice(&format!(
            "going on with an interrupted conversion, from {}%",
            100 * done / total
        )));
    } else {
        writer.write(TOKENIZER, checkpoint.tokenizer.as_bytes())?;
    }

    let mut sample = journal.map(|journal| Sample::new(checkpoint, journal, goes_on)).transpose()?;
    let mut conditionings = Vec::new();
    for (at, step) in steps.iter().enumerate().skip(first) {
        report(Progress::Step { task: "converting", done, total });
        checkpoint.cancel.check()?;
        match step {
            Step::Copy { entry, tensor, .. } => copy(&mut writer, entry, tensor)?,
            Step::Pack(pack) => {
                if let Some(sample) = sample.as_mut().filter(|sample| sample.block != block_of(pack)) {
                    sample
                        .enter(block_of(pack), Reached { steps: at, bookmark: writer.bookmark()?, loss })?;
                }
                if pack.rotates() && conditionings.is_empty() {
                    conditionings =
                        condition(&steps[at..], sample.as_mut().map(|sample| &mut sample.calibration))?;
                }
                loss = loss + pack.write(&mut writer, pack.rotates().then(|| conditionings.remove(0)))?;
                done += pack.weights() as u64;
            }
        }
    }
    report(Progress::Step { task: "converting", done, total });
    drop(sample);
    if measures_cache {
        writer.write_measured(CACHE_COST, |model| measure_cache(model, report))?;
    }
    checkpoint.cancel.check()?;
    writer.finish()?;
    Ok(loss)
}

/// A failure here is not worth losing the conversion for.
fn measure_cache(model: &Path, report: Report<'_>) -> f32 {
    let step = |done| Progress::Step { task: "trying a KV cache of bytes", done, total: 1 };
    report(step(0));
    let cost = cache_cost::estimate(model);
    report(step(1));
    cost.unwrap_or_else(|error| {
        report(Progress::Notice(&format!("warning: the KV cache will stay in F16 by default: {error}")));
        f32::NAN
    })
}

/// Conditions the next few packs of one block that rotate. Much of that work is serial, so they go side by side.
fn condition(steps: &[Step], mut calibration: Option<&mut Calibration<'_>>) -> Result<Vec<Conditioning>> {
    let mut packs = steps.iter().filter_map(Step::pack).peekable();
    let place = packs.peek().map(|first| (first.site, block_of(first)));
    let packs =
        packs.take_while(|pack| Some((pack.site, block_of(pack))) == place).filter(|pack| pack.rotates());
    let mut inputs = Vec::new();
    for pack in packs.take(2 * rayon::current_num_threads()) {
        let calibration = calibration.as_mut().filter(|_| matches!(pack.site, Site::Block | Site::Head));
        inputs.push((pack, calibration.map(|calibration| calibration.inputs(&pack.projection)).transpose()?));
    }
    // The last of a block is the widest.
    let mut found: Vec<_> = inputs
        .into_par_iter()
        .rev()
        .with_max_len(1)
        .map(|(pack, inputs)| pack.conditioning(inputs))
        .collect();
    found.reverse();
    found.into_iter().collect()
}

/// The head is in none.
fn block_of(pack: &Pack) -> Option<usize> {
    pack.projection.matrices[0].id.block
}

/// Sample text on its way through the model.
struct Sample<'a> {
    calibration: Calibration<'a>,
    journal: Journal,
    /// The one that is being written.
    block: Option<usize>,
}

impl<'a> Sample<'a> {
    fn new(checkpoint: &'a Checkpoint, mut journal: Journal, goes_on: bool) -> Result<Self> {
        if !goes_on {
            journal.stream = Stream::default();
        }
        Ok(Self {
            calibration: Calibration::new(checkpoint, journal.windows.clone(), &journal.stream)?,
            journal,
            block: None,
        })
    }

    /// Notes what was `reached` before a `block`.
    fn enter(&mut self, block: Option<usize>, reached: Reached) -> Result<()> {
        (self.block, self.journal.reached) = (block, Some(reached));
        if let Some(stream) = self.calibration.stream() {
            self.journal.stream = stream;
        }
        self.journal.save()
    }
}

fn copy(writer: &mut Writer, entry: &Entry, tensor: &Tensor) -> Result<()> {
    /// Rows that are converted, in parallel, between two writes.
    const ROWS: usize = 1024;
    tensor.check_values()?;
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
