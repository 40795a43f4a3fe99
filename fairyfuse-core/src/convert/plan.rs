//! Decides what becomes of each tensor, before any is read, so that a bad checkpoint fails at once.

use safetensors::Dtype;

use super::options::{FIT_HEAD_STAGES, Settings, Stages};
use super::pack::{Pack, PackMatrix, Site};
use super::repackable::Repackable;
use crate::error::Result;
use crate::format::{Entry, MatrixSpec, Part, ProjectionSpec, Role, TensorSpec};
use crate::quantize::{Matrix, Method, Precision};
use crate::source::{Checkpoint, Tensor};

/// Under `exact`, a matrix of fewer weights that lies on no grid stays dense.
pub(super) const LARGE: usize = 1 << 20;
/// The planes of a drafting head, where the model has a budget.
const DRAFTING_STAGES: Stages = Stages::Fixed(4);

pub(super) enum Step {
    /// Copies a tensor, in the entry's type. It may be the weights of a matrix that stays `dense`.
    Copy {
        entry: Entry,
        tensor: Tensor,
        dense: Option<MatrixSpec>,
    },
    Pack(Pack),
}

impl Step {
    /// The tensors that it writes, in order.
    pub fn entries(&self) -> Vec<Entry> {
        match self {
            Self::Copy { entry, .. } => vec![entry.clone()],
            Self::Pack(pack) => pack.entries(),
        }
    }

    pub fn pack(&self) -> Option<&Pack> {
        match self {
            Self::Copy { .. } => None,
            Self::Pack(pack) => Some(pack),
        }
    }

    pub fn pack_mut(&mut self) -> Option<&mut Pack> {
        match self {
            Self::Copy { .. } => None,
            Self::Pack(pack) => Some(pack),
        }
    }
}

pub(super) fn plan(
    checkpoint: &Checkpoint,
    repackable: &Repackable,
    settings: &Settings<'_>,
) -> Result<Vec<Step>> {
    let mut planner = Planner { checkpoint, repackable, settings, steps: Vec::new() };
    for part in checkpoint.config.parts() {
        match part {
            Part::Table(spec) if spec.id.role == Role::Embedding => planner.embedding(spec)?,
            Part::Table(spec) if repackable.grids.form(&spec).is_some() => {
                planner.projection(ProjectionSpec::of(spec), Site::Embedding, None)?;
            }
            Part::Table(spec) => planner.dense(&spec, checkpoint.weight(&spec)?),
            Part::Floats(spec) => planner.floats(spec)?,
            Part::Projection(spec) if checkpoint.config.is_drafting(spec.matrices[0].id) => {
                let stages =
                    if settings.stages == Stages::Budgeted { DRAFTING_STAGES } else { settings.stages };
                planner.projection(spec, Site::Drafting, Some(stages))?;
            }
            Part::Projection(spec) => planner.projection(spec, Site::Block, Some(settings.stages))?,
            Part::Head(spec) => planner.projection(spec, Site::Head, settings.head_stages)?,
        }
    }
    Ok(planner.steps)
}

struct Planner<'a> {
    checkpoint: &'a Checkpoint,
    repackable: &'a Repackable,
    settings: &'a Settings<'a>,
    steps: Vec<Step>,
}

impl Planner<'_> {
    fn floats(&mut self, spec: TensorSpec) -> Result<()> {
        let tensor = self.checkpoint.tensor(&spec)?;
        self.steps.push(Step::Copy {
            entry: Entry::new(spec.name(), Dtype::F32, &spec.shape),
            tensor,
            dense: None,
        });
        Ok(())
    }

    /// Keeps the checkpoint's type, unless the error of other layers dwarfs that of F16, or it is a large table.
    fn dense(&mut self, spec: &MatrixSpec, tensor: Tensor) {
        let is_kept = self.repackable.grids.are_many && (spec.stays_dense || spec.weights() < LARGE);
        let dtype = match tensor.precision() {
            Precision::F32 if is_kept || self.settings.method() == Method::PhaseQuant => Dtype::F32,
            Precision::F32 | Precision::F16 => Dtype::F16,
            Precision::Bf16 => Dtype::BF16,
        };
        let entry = Entry::new(spec.tensor("weight"), dtype, &[spec.outputs, spec.inputs]);
        self.steps.push(Step::Copy { entry, tensor, dense: Some(spec.clone()) });
    }

    /// Beside a head of real planes, a tied embedding is not stored. Any other is packed if it is native, under
    /// a budget, or in a native model.
    fn embedding(&mut self, spec: MatrixSpec) -> Result<()> {
        let head_has_planes =
            self.settings.method() != Method::PhaseQuant && self.settings.head_stages.is_some();
        if head_has_planes && self.checkpoint.config.tied {
            return Ok(());
        }
        let stages = match self.settings.stages {
            _ if self.repackable.native.are_most => Some(Stages::Fixed(FIT_HEAD_STAGES)),
            Stages::Budgeted => Some(Stages::Budgeted),
            Stages::Fixed(_) => None,
        };
        self.projection(ProjectionSpec::of(spec), Site::Embedding, stages.filter(|_| head_has_planes))
    }

    /// Without `stages`, matrices that are not native stay dense. A tied head that does is not stored a second time.
    fn projection(&mut self, projection: ProjectionSpec, site: Site, stages: Option<Stages>) -> Result<()> {
        let checkpoint = self.checkpoint;
        let tied = site == Site::Head && checkpoint.config.tied;
        let source_of = |spec: &MatrixSpec| if tied { checkpoint.config.embedding() } else { spec.clone() };
        // Native matrices stay on their grid only with the rotation that the checkpoint has folded into them.
        let native = projection.matrices.iter().find(|spec| self.repackable.native.grid(spec).is_some());
        let fold = native.and_then(|spec| checkpoint.folds.get(&source_of(spec)));
        let packed_weight = |source: &MatrixSpec| match fold {
            Some(_) => checkpoint.folded_weight(source),
            None => checkpoint.weight(source),
        };
        let mut matrices = Vec::new();
        for spec in projection.matrices.iter().cloned() {
            spec.bias_tensor().map_or(Ok(()), |bias| self.floats(bias))?;
            let source = source_of(&spec);
            if let Some(form) = self.repackable.grids.form(&spec) {
                matrices.push(PackMatrix::on_grid(spec, checkpoint.weight(&source)?, form));
                continue;
            }
            if let Some(grid) = self.repackable.native.grid(&spec) {
                matrices.push(PackMatrix::native(spec, packed_weight(&source)?, grid));
                continue;
            }
            // Fairy2i's training leaves a matrix with an odd dimension alone.
            let is_even = spec.outputs % 2 == 0 && spec.inputs % 2 == 0;
            let is_packed = match self.settings.method() {
                Method::PhaseQuant => is_even,
                Method::Exact if self.settings.keeps_floats => false,
                Method::Exact => site == Site::Head || spec.weights() >= LARGE,
                Method::Fit => true,
            };
            match stages.filter(|_| is_packed && !spec.stays_dense) {
                Some(stages) => matrices.push(PackMatrix::new(spec, packed_weight(&source)?, stages)),
                None if tied => {}
                None => self.dense(&spec, checkpoint.weight(&source)?),
            }
        }
        if !matrices.is_empty() {
            let input_order = self.repackable.grids.order(&projection);
            let mut pack = Pack::new(projection, site, matrices, fold, self.settings);
            pack.input_order = input_order;
            self.steps.push(Step::Pack(pack));
        }
        Ok(())
    }
}
