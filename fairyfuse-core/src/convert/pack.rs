//! One step of a conversion: quantising the matrices that share an input, and writing their tensors.

use std::sync::Arc;

use safetensors::Dtype;

use super::options::{Settings, Stages};
use crate::error::Result;
use crate::format::tensor_names::*;
use crate::format::{Entry, MatrixSpec, ProjectionSpec, Writer};
use crate::kernel::layout::{Layout, TILE_OUTPUTS};
use crate::kernel::{Rotation, Shape};
use crate::quantize::{
    self, Conditioning, GridForm, GridOrigin, LARGEST_WEIGHT, Loss, Matrix, Method, NativeGrid, SampleInputs,
};
use crate::source::Tensor;

/// Where in a model a packed matrix lies.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Site {
    Embedding,
    Block,
    /// In a drafting head. No result depends on it, so it takes no part in the sample or in the budget.
    Drafting,
    Head,
}

pub(super) struct Pack {
    pub projection: ProjectionSpec,
    pub site: Site,
    pub matrices: Vec<PackMatrix>,
    /// The inputs that stay dense. A survey fills them in.
    pub dense_inputs: Vec<u32>,
    /// In front of grids, the input of each column. Empty if they are in order.
    pub input_order: Vec<u32>,
    method: Method,
    /// Whether `fit` gives it a rotation.
    rotates: bool,
    /// The rotation that its matrices have already.
    fold: Option<Arc<Rotation>>,
}

pub(super) struct PackMatrix {
    pub spec: MatrixSpec,
    pub tensor: Tensor,
    pub making: Making,
    /// Its stages, its planes or the bits of its codes. Where `is_budgeted`, it has one until the budget is spent.
    pub stages: usize,
    pub is_budgeted: bool,
}

/// How a matrix gets its codes.
#[derive(Clone, Copy)]
pub(super) enum Making {
    /// From the method's quantiser.
    Quantised,
    /// It is binary or ternary.
    Native(NativeGrid),
    Grid(GridForm),
}

impl PackMatrix {
    pub fn new(spec: MatrixSpec, tensor: Tensor, stages: Stages) -> Self {
        match stages {
            Stages::Fixed(stages) => {
                Self { spec, tensor, making: Making::Quantised, stages, is_budgeted: false }
            }
            Stages::Budgeted => {
                Self { spec, tensor, making: Making::Quantised, stages: 1, is_budgeted: true }
            }
        }
    }

    pub fn native(spec: MatrixSpec, tensor: Tensor, grid: NativeGrid) -> Self {
        Self { spec, tensor, making: Making::Native(grid), stages: grid.planes, is_budgeted: false }
    }

    pub fn on_grid(spec: MatrixSpec, tensor: Tensor, form: GridForm) -> Self {
        Self { spec, tensor, making: Making::Grid(form), stages: form.bits(), is_budgeted: false }
    }

    pub fn is_repacked(&self) -> bool {
        !matches!(self.making, Making::Quantised)
    }

    pub fn is_on_grid(&self) -> bool {
        matches!(self.making, Making::Grid(_))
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
        // Rotated, a repacked matrix would leave its grid.
        let rotates = settings.rotates() && !matrices.iter().any(PackMatrix::is_repacked);
        Self {
            projection,
            site,
            matrices,
            dense_inputs: Vec::new(),
            input_order: Vec::new(),
            method: settings.method(),
            rotates,
            fold,
        }
    }

    pub fn weights(&self) -> usize {
        self.matrices.iter().map(PackMatrix::weights).sum()
    }

    pub fn is_repacked(&self) -> bool {
        self.matrices.iter().any(PackMatrix::is_repacked)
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
        if !self.input_order.is_empty() {
            entries.push(Entry::new(
                self.projection.tensor(INPUT_ORDER),
                Dtype::U32,
                &[self.input_order.len()],
            ));
        }
        for PackMatrix { spec, making, stages, .. } in &self.matrices {
            if let Making::Grid(form) = making {
                entries.push(Entry::new(spec.tensor(SCHEME), Dtype::U8, &[scheme_json(form).len()]));
                entries.push(Entry::new(spec.tensor(GRID), Dtype::U8, &[form.layout.bytes()]));
                continue;
            }
            if self.method == Method::PhaseQuant {
                entries.extend(complex_entries(spec, *stages));
                continue;
            }
            let block_scales = matches!(making, Making::Native(grid) if grid.has_block_scales());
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

    pub fn rotates(&self) -> bool {
        self.rotates
    }

    /// How a pack that rotates is to be rounded. Without sample `inputs`, as for the embedding, every column matters alike.
    pub fn conditioning(&self, inputs: Option<SampleInputs>) -> Result<Conditioning> {
        self.check_values()?;
        let matrices: Vec<_> = self.matrices.iter().map(|matrix| &matrix.tensor as &dyn Matrix).collect();
        Ok(match inputs {
            Some(inputs) => Conditioning::new(&matrices, inputs, &self.dense_inputs),
            None => Conditioning::without_inputs(&matrices),
        })
    }

    /// A grid's values are checked as it is repacked.
    fn check_values(&self) -> Result<()> {
        let mut others = self.matrices.iter().filter(|matrix| !matrix.is_on_grid());
        others.try_for_each(|matrix| matrix.tensor.check_values())
    }

    /// Quantises and writes each matrix. It needs its `conditioning` if it rotates.
    pub fn write(&self, writer: &mut Writer, conditioning: Option<Conditioning>) -> Result<Loss> {
        self.check_values()?;
        self.fold.iter().try_for_each(|rotation| self.write_rotation(writer, rotation))?;
        conditioning
            .iter()
            .try_for_each(|conditioning| self.write_rotation(writer, &conditioning.rotation))?;
        for (name, inputs) in [(DENSE_INPUTS, &self.dense_inputs), (INPUT_ORDER, &self.input_order)] {
            if !inputs.is_empty() {
                writer.write(&self.projection.tensor(name), bytemuck::cast_slice(inputs))?;
            }
        }
        let mut loss = Loss::default();
        for PackMatrix { spec, tensor, making, stages, .. } in &self.matrices {
            if let Making::Grid(form) = making {
                loss = loss + self.write_grid(writer, spec, tensor, form)?;
            } else if let Making::Native(grid) = making {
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

    fn write_grid(
        &self,
        writer: &mut Writer,
        spec: &MatrixSpec,
        tensor: &Tensor,
        form: &GridForm,
    ) -> Result<Loss> {
        /// Tiles that are repacked, in parallel, between two writes.
        const TILES: usize = 256;
        if form.origin != GridOrigin::Stored {
            tensor.check_values()?;
        }
        writer.write(&spec.tensor(SCHEME), &scheme_json(form))?;
        let mut loss = Loss::default();
        for first in (0..form.layout.tiles()).step_by(TILES) {
            let tiles = form.pack(tensor, &self.input_order, first..form.layout.tiles().min(first + TILES));
            if !(..=LARGEST_WEIGHT).contains(&tiles.largest) {
                tensor.check_values()?;
            }
            writer.write(&spec.tensor(GRID), &tiles.bytes)?;
            loss = loss + tiles.loss;
        }
        Ok(loss)
    }

    fn write_rotation(&self, writer: &mut Writer, rotation: &Rotation) -> Result<()> {
        writer.write(&self.projection.tensor(INPUT_GAINS), bytemuck::cast_slice(rotation.gains()))?;
        writer.write(&self.projection.tensor(HADAMARD), &(rotation.size() as u32).to_le_bytes())
    }
}

fn scheme_json(form: &GridForm) -> Vec<u8> {
    serde_json::to_vec(form.layout.scheme()).expect("a scheme is plain data")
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
