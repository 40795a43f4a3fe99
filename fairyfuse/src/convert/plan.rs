//! Decides what becomes of each tensor, before any is read, so that a bad checkpoint fails at once.

use safetensors::Dtype;

use super::options::Settings;
use crate::format::{Entry, MatrixSpec, Part, ProjectionSpec};
use crate::kernel::layout::Layout;
use crate::quantize::{Matrix, Precision};
use crate::source::{Checkpoint, Tensor};
use crate::{Method, Result, Shape};

pub(super) enum Step {
    /// Copies a tensor, in the entry's type.
    Copy(Entry, Tensor),
    /// Quantises matrices that share an input.
    Pack { projection: ProjectionSpec, tensors: Vec<Tensor>, stages: usize },
}

impl Step {
    /// The tensors that it writes, in order.
    pub fn entries(&self, settings: &Settings<'_>) -> Vec<Entry> {
        match self {
            Self::Copy(entry, _) => vec![entry.clone()],
            Self::Pack { projection, stages, .. } => {
                let gains = settings.rotates().then(|| {
                    Entry::new(projection.input_gains(), Dtype::F32, &[projection.matrices[0].inputs])
                });
                let packed = projection
                    .matrices
                    .iter()
                    .flat_map(|spec| packed_entries(spec, *stages, settings.method() == Method::Fit));
                gains.into_iter().chain(packed).collect()
            }
        }
    }

    /// The outputs, inputs and stages of what it packs.
    pub fn shapes(&self) -> Vec<[usize; 3]> {
        match self {
            Self::Copy(..) => Vec::new(),
            Self::Pack { projection, stages, .. } => {
                projection.matrices.iter().map(|spec| [spec.outputs, spec.inputs, *stages]).collect()
            }
        }
    }

    /// The weights that it packs.
    pub fn weights(&self) -> usize {
        self.shapes().into_iter().map(|[outputs, inputs, _]| outputs * inputs).sum()
    }
}

pub(super) fn packed_entries(spec: &MatrixSpec, stages: usize, row_gains: bool) -> Vec<Entry> {
    let mut entries = vec![
        Entry::new(
            spec.tensor("codes"),
            Dtype::U8,
            &[Layout::of(Shape::new(spec.outputs, spec.inputs, stages)).bytes()],
        ),
        Entry::new(spec.tensor("scales"), Dtype::F32, &[stages, 4]),
    ];
    entries.extend(row_gains.then(|| Entry::new(spec.tensor("row_gains"), Dtype::F32, &[spec.outputs])));
    entries
}

pub(super) fn plan(checkpoint: &Checkpoint, settings: &Settings<'_>) -> Result<Vec<Step>> {
    refuse_unused(checkpoint)?;
    let mut planner = Planner { checkpoint, method: settings.method(), steps: Vec::new() };
    for part in checkpoint.config.parts() {
        match part {
            Part::Table(spec) => planner.dense(&spec, planner.weight(&spec)?),
            Part::Norm(spec) => {
                let (weight, bias) = spec.tensors();
                [weight].into_iter().chain(bias).try_for_each(|name| planner.vector(name, spec.width))?;
            }
            Part::Projection(spec) => planner.projection(spec, Some(settings.stages), false)?,
            Part::Head(spec) => planner.projection(spec, settings.head_stages, checkpoint.config.tied)?,
        }
    }
    Ok(planner.steps)
}

/// A further block, or a bias or a norm that the config lacks, means that the config is another model's.
fn refuse_unused(Checkpoint { config, tensors, .. }: &Checkpoint) -> Result<()> {
    let (first, beyond) = (config.block(0), config.block(config.blocks).attention_norm);
    let matrices = [first.qkv, first.output, first.up, first.down].into_iter().flat_map(|it| it.matrices);
    let biases = matrices.filter(|spec| !spec.bias).map(|spec| (spec.tensor("bias"), spec.outputs));
    let norm = (!config.qk_norm).then(|| ("blocks.0.q_norm.weight".into(), config.head_dim));
    let mut absent = biases.chain(norm).chain([(beyond.tensors().0, beyond.width)]);
    absent
        .find_map(|(name, width)| tensors.get(&name, &[width]).ok())
        .map_or(Ok(()), |tensor| Err(tensor.unused()))
}

struct Planner<'a> {
    checkpoint: &'a Checkpoint,
    method: Method,
    steps: Vec<Step>,
}

impl Planner<'_> {
    fn weight(&self, spec: &MatrixSpec) -> Result<Tensor> {
        self.checkpoint.tensors.get(&spec.tensor("weight"), &[spec.outputs, spec.inputs])
    }

    fn vector(&mut self, name: String, width: usize) -> Result<()> {
        let tensor = self.checkpoint.tensors.get(&name, &[width])?;
        self.steps.push(Step::Copy(Entry::new(name, Dtype::F32, &[width]), tensor));
        Ok(())
    }

    /// Keeps the checkpoint's type, but for `fit`, whose own error dwarfs that of F16.
    fn dense(&mut self, spec: &MatrixSpec, tensor: Tensor) {
        let dtype = match tensor.precision() {
            Precision::F32 if self.method == Method::PhaseQuant => Dtype::F32,
            Precision::F32 | Precision::F16 => Dtype::F16,
            Precision::Bf16 => Dtype::BF16,
        };
        self.steps
            .push(Step::Copy(Entry::new(spec.tensor("weight"), dtype, &[spec.outputs, spec.inputs]), tensor));
    }

    /// Without `stages` the matrices stay dense. A `tied` one that does is not stored a second time.
    fn projection(&mut self, projection: ProjectionSpec, stages: Option<usize>, tied: bool) -> Result<()> {
        let mut packed = Vec::new();
        for spec in projection.matrices {
            if spec.bias {
                self.vector(spec.tensor("bias"), spec.outputs)?;
            }
            let tensor =
                if tied { self.weight(&self.checkpoint.config.embedding()) } else { self.weight(&spec) }?;
            // Fairy2i's training leaves a matrix with an odd dimension alone.
            let is_even = spec.outputs % 2 == 0 && spec.inputs % 2 == 0;
            if stages.is_some() && (is_even || self.method == Method::Fit) {
                packed.push((spec, tensor));
            } else if !tied {
                self.dense(&spec, tensor);
            }
        }
        if let Some(stages) = stages.filter(|_| !packed.is_empty()) {
            let (matrices, tensors) = packed.into_iter().unzip();
            self.steps.push(Step::Pack {
                projection: ProjectionSpec { name: projection.name, matrices },
                tensors,
                stages,
            });
        }
        Ok(())
    }
}
