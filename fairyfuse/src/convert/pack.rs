//! One step of a conversion: quantising the matrices that share an input, and writing their tensors.

use std::sync::Arc;

use safetensors::Dtype;

use super::options::{Settings, Stages};
use crate::error::Result;
use crate::format::tensor_names::*;
use crate::format::{Entry, MatrixSpec, ProjectionSpec, Writer};
use crate::kernel::layout::{Layout, TILE_OUTPUTS};
use crate::kernel::{Rotation, Shape};
use crate::quantize::{self, Conditioning, LARGEST_WEIGHT, Loss, Matrix, Method, NativeGrid, SampleInputs};
use crate::source::Tensor;

/// Where in a model a packed matrix lies.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Site {
    Embedding,
    Block,
    Head,
}

pub(super) struct Pack {
    pub projection: ProjectionSpec,
    pub site: Site,
    pub matrices: Vec<PackMatrix>,
    /// The inputs that stay dense. A survey fills them in.
    pub dense_inputs: Vec<u32>,
    method: Method,
    /// Whether `fit` gives it a rotation.
    rotates: bool,
    /// The rotation that its matrices have already.
    fold: Option<Arc<Rotation>>,
}

pub(super) struct PackMatrix {
    pub spec: MatrixSpec,
    pub tensor: Tensor,
    /// The grid on which it lies already, if it does.
    pub grid: Option<NativeGrid>,
    /// Its stages or planes. Where `is_budgeted`, it has one until the budget is spent.
    pub stages: usize,
    pub is_budgeted: bool,
}

impl PackMatrix {
    pub fn new(spec: MatrixSpec, tensor: Tensor, stages: Stages) -> Self {
        match stages {
            Stages::Fixed(stages) => Self { spec, tensor, grid: None, stages, is_budgeted: false },
            Stages::Budgeted => Self { spec, tensor, grid: None, stages: 1, is_budgeted: true },
        }
    }

    pub fn native(spec: MatrixSpec, tensor: Tensor, grid: NativeGrid) -> Self {
        Self { spec, tensor, grid: Some(grid), stages: grid.planes, is_budgeted: false }
    }

    pub fn weights(&self) -> usize {
        self.spec.weights()
    }

    /// What one real plane of it takes.
    pub fn plane_bytes(&self) -> usize {
        Layout::real(Shape::new(self.spec.outputs, self.spec.inputs, 1), false).bytes()
    }
}

impl Pack {
    pub fn new(
        projection: ProjectionSpec,
        site: Site,
        matrices: Vec<PackMatrix>,
        fold: Option<Arc<Rotation>>,
        settings: &Settings<'_>,
    ) -> Self {
        // Rotated, a native matrix would leave its grid.
        let rotates = settings.rotates() && matrices.iter().all(|matrix| matrix.grid.is_none());
        Self {
            projection,
            site,
            matrices,
            dense_inputs: Vec::new(),
            method: settings.method(),
            rotates,
            fold,
        }
    }

    pub fn weights(&self) -> usize {
        self.matrices.iter().map(PackMatrix::weights).sum()
    }

    pub fn is_native(&self) -> bool {
        self.matrices.iter().any(|matrix| matrix.grid.is_some())
    }

    pub fn bytes(&self) -> usize {
        self.entries().iter().map(Entry::bytes).sum()
    }

    /// The tensors that it writes, in order.
    pub fn entries(&self) -> Vec<Entry> {
        let mut entries = Vec::new();
        let dense = self.dense_inputs.len();
        if self.rotates || self.fold.is_some() {
            entries.push(Entry::new(
                self.projection.tensor(INPUT_GAINS),
                Dtype::F32,
                &[self.projection.inputs()],
            ));
            entries.push(Entry::new(self.projection.tensor(HADAMARD), Dtype::U32, &[1]));
        }
        if dense > 0 {
            entries.push(Entry::new(self.projection.tensor(DENSE_INPUTS), Dtype::U32, &[dense]));
        }
        for PackMatrix { spec, grid, stages, .. } in &self.matrices {
            if self.method == Method::PhaseQuant {
                entries.extend(complex_entries(spec, *stages));
                continue;
            }
            let block_scales = grid.is_some_and(NativeGrid::has_block_scales);
            entries.extend(plane_entries(
                spec,
                Layout::real(Shape::new(spec.outputs, spec.inputs, *stages), block_scales),
            ));
            if dense > 0 {
                let shape = [spec.outputs.div_ceil(TILE_OUTPUTS), dense, TILE_OUTPUTS];
                entries.push(Entry::new(spec.tensor(DENSE_COLUMNS), Dtype::F16, &shape));
            }
        }
        entries
    }

    /// Quantises and writes each matrix. `inputs` gives sample inputs, and is called only if it rotates.
    pub fn write(
        &self,
        writer: &mut Writer,
        inputs: impl FnOnce() -> Result<Option<SampleInputs>>,
    ) -> Result<Loss> {
        for PackMatrix { tensor, .. } in &self.matrices {
            tensor.check_values(LARGEST_WEIGHT)?;
            tensor.release();
        }
        self.fold.iter().try_for_each(|rotation| self.write_rotation(writer, rotation))?;
        let conditioning = if self.rotates { Some(self.write_transform(writer, inputs()?)?) } else { None };
        let mut loss = Loss::default();
        for PackMatrix { spec, tensor, grid, stages, .. } in &self.matrices {
            if let Some(grid) = grid {
                let planes = grid.pack(tensor);
                let contents = [
                    &planes.codes,
                    bytemuck::cast_slice(&planes.spans),
                    bytemuck::cast_slice(&planes.row_gains),
                ];
                for (entry, bytes) in
                    plane_entries(spec, grid.layout(spec.outputs, spec.inputs)).iter().zip(contents)
                {
                    writer.write(&entry.name, bytes)?;
                }
                loss = loss + planes.loss;
            } else if self.method == Method::PhaseQuant {
                let stages = quantize::phasequant(tensor, *stages);
                writer.write(&spec.tensor(CODES), &stages.codes)?;
                writer.write(&spec.tensor(SCALES), bytemuck::cast_slice(&stages.scales))?;
                loss = loss + stages.loss;
            } else {
                let planes = quantize::fit_planes(tensor, *stages, conditioning.as_ref());
                write_planes(writer, spec, &planes)?;
                loss = loss + planes.loss;
            }
            tensor.release();
        }
        Ok(loss)
    }

    /// Without sample `inputs`, as for the embedding, every column matters alike.
    fn write_transform(&self, writer: &mut Writer, inputs: Option<SampleInputs>) -> Result<Conditioning> {
        let matrices: Vec<_> = self.matrices.iter().map(|matrix| &matrix.tensor as &dyn Matrix).collect();
        let conditioning = match inputs {
            Some(inputs) => Conditioning::new(&matrices, inputs, &self.dense_inputs),
            None => Conditioning::without_inputs(&matrices),
        };
        self.write_rotation(writer, &conditioning.rotation)?;
        if !self.dense_inputs.is_empty() {
            writer.write(&self.projection.tensor(DENSE_INPUTS), bytemuck::cast_slice(&self.dense_inputs))?;
        }
        Ok(conditioning)
    }

    fn write_rotation(&self, writer: &mut Writer, rotation: &Rotation) -> Result<()> {
        writer.write(&self.projection.tensor(INPUT_GAINS), bytemuck::cast_slice(rotation.gains()))?;
        writer.write(&self.projection.tensor(HADAMARD), &(rotation.size() as u32).to_le_bytes())
    }
}

/// The tensors of a matrix in complex stages.
pub(super) fn complex_entries(spec: &MatrixSpec, stages: usize) -> [Entry; 2] {
    let layout = Layout::complex(Shape::new(spec.outputs, spec.inputs, stages));
    [
        Entry::new(spec.tensor(CODES), Dtype::U8, &[layout.bytes()]),
        Entry::new(spec.tensor(SCALES), Dtype::F32, &[stages, 4]),
    ]
}

/// The tensors of a matrix in real planes: its codes, its spans and, unless the codes have scales, its row gains.
pub(super) fn plane_entries(spec: &MatrixSpec, layout: Layout) -> Vec<Entry> {
    let is_scaled = layout.scale_bytes() > 0;
    let mut entries = vec![
        Entry::new(spec.tensor(if is_scaled { SCALED_PLANES } else { PLANES }), Dtype::U8, &[layout.bytes()]),
        Entry::new(spec.tensor(SPANS), Dtype::F32, &[layout.stages]),
    ];
    entries.extend((!is_scaled).then(|| Entry::new(spec.tensor(ROW_GAINS), Dtype::F32, &[spec.outputs])));
    entries
}

fn write_planes(writer: &mut Writer, spec: &MatrixSpec, planes: &quantize::Planes) -> Result<()> {
    writer.write(&spec.tensor(PLANES), &planes.codes)?;
    writer.write(&spec.tensor(SPANS), bytemuck::cast_slice(&planes.spans))?;
    writer.write(&spec.tensor(ROW_GAINS), bytemuck::cast_slice(&planes.row_gains))?;
    if !planes.dense_columns.is_empty() {
        writer.write(&spec.tensor(DENSE_COLUMNS), bytemuck::cast_slice(&planes.dense_columns))?;
    }
    Ok(())
}
