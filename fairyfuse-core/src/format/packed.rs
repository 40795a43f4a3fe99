//! The tensors of a packed layer, and of the transform in front of it.

use safetensors::Dtype;

use super::{MatrixSpec, ModelFile, ProjectionSpec};
use crate::error::Result;
use crate::kernel::layout::{Codes, Form, Layout, TILE_OUTPUTS, stage_factors};
use crate::kernel::{Rotation, Routines, Shape};
use crate::os::{Bytes, Floats};

/// What follows the name of a layer or of an input in the names of its tensors.
pub(crate) mod tensor_names {
    /// A layer's complex stages.
    pub const CODES: &str = "codes";
    /// Their scales.
    pub const SCALES: &str = "scales";
    /// A layer's real planes.
    pub const PLANES: &str = "planes";
    /// The same, with a scale for each row and block among them.
    pub const SCALED_PLANES: &str = "scaled_planes";
    /// The span of each plane.
    pub const SPANS: &str = "spans";
    /// A factor for each of a layer's outputs.
    pub const ROW_GAINS: &str = "row_gains";
    /// A layer's weights for the inputs that stay dense.
    pub const DENSE_COLUMNS: &str = "dense_columns";
    /// Which inputs those are.
    pub const DENSE_INPUTS: &str = "dense_inputs";
    /// The gains of an input's rotation.
    pub const INPUT_GAINS: &str = "input_gains";
    /// The size of its transform, in front of real planes.
    pub const HADAMARD: &str = "hadamard";
    /// The codes and scales of a layer on a grid.
    pub const GRID: &str = "grid";
    /// What they stand for, as JSON.
    pub const SCHEME: &str = "scheme";
    /// The input of each of its columns.
    pub const INPUT_ORDER: &str = "input_order";
}
use tensor_names::*;

/// The weights of a packed layer, in either form.
#[derive(Clone)]
pub(crate) struct PackedWeights {
    pub shape: Shape,
    pub layout: Layout,
    pub codes: Bytes,
    /// As [`Codes`] has them.
    pub factors: Vec<f32>,
    pub row_gains: Option<Floats>,
    /// F16 `[tile][dense input][row]`, where the layer's [`InputTransform`] keeps some inputs dense.
    pub dense_columns: Option<Bytes>,
}

impl PackedWeights {
    pub fn complex(shape: Shape, codes: Bytes, scales: &[[f32; 4]], row_gains: Option<Floats>) -> Self {
        let factors = scales.iter().copied().flat_map(stage_factors).collect();
        Self { shape, layout: Layout::complex(shape), codes, factors, row_gains, dense_columns: None }
    }

    pub fn codes(&self, specialised: Option<&'static Routines>) -> Codes<'_> {
        Codes { layout: self.layout, bytes: &self.codes, factors: &self.factors, specialised }
    }

    /// Sets `out` to one row of real planes, with its scales. A rotation and dense columns are left to the caller.
    pub fn read_row(&self, row: usize, out: &mut [f32]) {
        self.codes(None).read_row(row, out);
        if let Some(gains) = &self.row_gains {
            out.iter_mut().for_each(|weight| *weight *= gains[row]);
        }
    }

    /// Whether a declaration of `shapes` has a kernel for it. One for real planes serves any number of them.
    pub fn is_served_by(&self, shapes: &[Shape]) -> bool {
        let has_its_size =
            |shape: &Shape| shape.outputs == self.shape.outputs && shape.inputs == self.shape.inputs;
        match self.layout.form {
            Form::Complex => shapes.contains(&self.shape),
            Form::Real => shapes.iter().any(has_its_size),
        }
    }

    /// The shortest declaration that serves all of `layers`, in their order.
    pub fn shapes<'a>(layers: impl IntoIterator<Item = &'a Self>) -> Vec<Shape> {
        let mut shapes = Vec::new();
        for weights in layers {
            if !weights.is_served_by(&shapes) {
                shapes.push(weights.shape);
            }
        }
        shapes
    }
}

/// What happens to an input before the packed layers that share it.
#[derive(Clone, Default)]
pub(crate) struct InputTransform {
    pub rotation: Option<Rotation>,
    /// Inputs that are too large to be rounded with the others. They meet F16 weights, unrotated.
    pub dense_inputs: Vec<u32>,
    /// In front of grids, the input of each column. Empty if they are in order.
    pub order: Vec<u32>,
}

impl ModelFile {
    /// The weights of `spec`, if they are packed.
    pub fn packed(&self, spec: &MatrixSpec) -> Result<Option<PackedWeights>> {
        let row_gains = self.optional_floats(&spec.tensor(ROW_GAINS), spec.outputs);
        if let Some(shape) = self.packed_shape(spec, SCALES)? {
            let codes = self.codes(&spec.tensor(CODES), Layout::complex(shape))?;
            let scales = self.floats(&spec.tensor(SCALES), &[shape.stages, 4])?;
            return Ok(Some(PackedWeights::complex(shape, codes, scales.as_chunks().0, row_gains?)));
        }
        let Some(shape) = self.packed_shape(spec, SPANS)? else { return Ok(None) };
        let block_scales = self.has(&spec.tensor(SCALED_PLANES));
        let layout = Layout::real(shape, block_scales);
        Ok(Some(PackedWeights {
            shape,
            layout,
            codes: self.codes(&spec.tensor(if block_scales { SCALED_PLANES } else { PLANES }), layout)?,
            factors: self.floats(&spec.tensor(SPANS), &[shape.stages])?,
            row_gains: row_gains?,
            dense_columns: self.blob(&spec.tensor(DENSE_COLUMNS)).ok(),
        }))
    }

    /// The weights of every linear layer that is packed, the head last. A declaration need not serve a drafting head, so
    /// that is left out.
    pub fn packed_layers(&self) -> Result<Vec<PackedWeights>> {
        let config = &self.manifest.config;
        config
            .matrices()
            .filter(|spec| !config.is_drafting(spec.id))
            .filter_map(|spec| self.packed(&spec).transpose())
            .collect()
    }

    /// The transform of a projection's input. Checks that the projection's packed layers all suit it.
    pub fn input_transform(&self, spec: &ProjectionSpec) -> Result<InputTransform> {
        let mut layers = Vec::new();
        for matrix in &spec.matrices {
            layers.extend(self.packed(matrix)?.map(|weights| (matrix, weights.layout)));
        }
        let Some(form) = layers.first().map(|(_, layout)| layout.form) else {
            return Ok(InputTransform { order: self.input_order(spec)?, ..InputTransform::default() });
        };
        if spec.matrices.iter().any(|matrix| self.has(&matrix.tensor(SCHEME))) {
            return Err(self.invalid(&format!("{} mixes grids with other packed layers", spec.name)));
        }
        let dense_inputs = if form == Form::Real { self.dense_inputs(spec)? } else { Vec::new() };
        for (matrix, layout) in layers {
            if layout.form != form {
                return Err(self.invalid(&format!("{} mixes complex stages and real planes", spec.name)));
            }
            let name = matrix.tensor(DENSE_COLUMNS);
            if !dense_inputs.is_empty() || self.has(&name) {
                self.tensor(&name, &[Dtype::F16], &[layout.tiles, dense_inputs.len(), TILE_OUTPUTS])?;
            }
        }
        Ok(InputTransform { rotation: self.rotation(spec, form)?, dense_inputs, order: Vec::new() })
    }

    fn rotation(&self, spec: &ProjectionSpec, form: Form) -> Result<Option<Rotation>> {
        let Some(gains) = self.optional_floats(&spec.tensor(INPUT_GAINS), spec.inputs())? else {
            return Ok(None);
        };
        if form == Form::Complex {
            return Ok(Some(Rotation::padded(gains.to_vec())));
        }
        let size = self.integers(&spec.tensor(HADAMARD), 1)?[0];
        let rotation = Rotation::overlapping(gains.to_vec(), size as usize);
        rotation
            .map(Some)
            .ok_or_else(|| self.invalid(&format!("{} has a transform of size {size}", spec.name)))
    }

    fn dense_inputs(&self, spec: &ProjectionSpec) -> Result<Vec<u32>> {
        let name = spec.tensor(DENSE_INPUTS);
        let Some(shape) = self.shape_of(&name) else { return Ok(Vec::new()) };
        let inputs = self.integers(&name, shape.first().copied().unwrap_or(0))?;
        match inputs.iter().find(|&&input| input as usize >= spec.inputs()) {
            Some(input) => {
                Err(self.invalid(&format!("tensor {name} names input {input} of {}", spec.inputs())))
            }
            None => Ok(inputs),
        }
    }

    /// The shape of `spec`, if it has the tensor `factors`, whose rows count its stages.
    fn packed_shape(&self, spec: &MatrixSpec, factors: &str) -> Result<Option<Shape>> {
        let Some(found) = self.shape_of(&spec.tensor(factors)) else { return Ok(None) };
        let shape = Shape::new(spec.outputs, spec.inputs, found.first().copied().unwrap_or(0));
        shape.check().map(Some).map_err(|problem| self.invalid(&format!("{}: {problem}", spec.name)))
    }

    fn codes(&self, name: &str, layout: Layout) -> Result<Bytes> {
        Ok(self.tensor(name, &[Dtype::U8], &[layout.bytes()])?.bytes)
    }

    fn optional_floats(&self, name: &str, len: usize) -> Result<Option<Floats>> {
        self.has(name)
            .then(|| Ok(Floats::Mapped(self.tensor(name, &[Dtype::F32], &[len])?.bytes)))
            .transpose()
    }

    pub(super) fn integers(&self, name: &str, len: usize) -> Result<Vec<u32>> {
        Ok(bytemuck::cast_slice(&self.tensor(name, &[Dtype::U32], &[len])?.bytes).to_vec())
    }
}
