//! The parts of a model that have weights, and the names and sizes of their tensors.

use super::{Id, NormKind};

#[derive(Clone)]
pub struct MatrixSpec {
    pub id: Id,
    pub name: String,
    pub outputs: usize,
    pub inputs: usize,
    pub bias: bool,
    /// Whether it is too small and too sensitive to pack, as a router is.
    pub stays_dense: bool,
}

/// Matrices that share an input. Their outputs lie side by side.
#[derive(Clone)]
pub struct ProjectionSpec {
    pub name: String,
    pub matrices: Vec<MatrixSpec>,
}

#[derive(Clone, Copy)]
pub struct NormSpec {
    pub id: Id,
    pub width: usize,
    pub kind: NormKind,
}

#[derive(Clone)]
pub struct TensorSpec {
    pub id: Id,
    pub is_bias: bool,
    pub shape: Vec<usize>,
}

/// Anything that has weights.
pub enum Part {
    /// A matrix whose rows are looked up.
    Table(MatrixSpec),
    /// A few values that stay in F32, such as a norm's.
    Floats(TensorSpec),
    Projection(ProjectionSpec),
    Head(ProjectionSpec),
}

impl MatrixSpec {
    pub fn new(id: Id, outputs: usize, inputs: usize) -> Self {
        Self { id, name: id.name(), outputs, inputs, bias: false, stays_dense: false }
    }

    pub fn weights(&self) -> usize {
        self.outputs * self.inputs
    }

    /// The name of one of its tensors.
    pub fn tensor(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.name)
    }

    pub fn weight_tensor(&self) -> TensorSpec {
        TensorSpec::weight(self.id, &[self.outputs, self.inputs])
    }

    pub fn bias_tensor(&self) -> Option<TensorSpec> {
        self.bias.then(|| TensorSpec::bias(self.id, self.outputs))
    }
}

impl ProjectionSpec {
    /// A matrix on its own, whose input has the matrix's name.
    pub fn of(matrix: MatrixSpec) -> Self {
        Self { name: matrix.name.clone(), matrices: vec![matrix] }
    }

    pub fn inputs(&self) -> usize {
        self.matrices[0].inputs
    }

    /// The outputs of all its matrices together.
    pub fn outputs(&self) -> usize {
        self.matrices.iter().map(|matrix| matrix.outputs).sum()
    }

    /// The matrices that do not stay dense in any case.
    pub fn packable(&self) -> impl Iterator<Item = &MatrixSpec> {
        self.matrices.iter().filter(|matrix| !matrix.stays_dense)
    }

    /// The name of one of its input's tensors.
    pub fn tensor(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.name)
    }
}

impl NormSpec {
    pub(super) fn parts(self) -> impl Iterator<Item = Part> {
        [self.weight_tensor()].into_iter().chain(self.bias_tensor()).map(Part::Floats)
    }

    pub fn weight_tensor(&self) -> TensorSpec {
        TensorSpec::weight(self.id, &[self.width])
    }

    pub fn bias_tensor(&self) -> Option<TensorSpec> {
        (self.kind == NormKind::Layer).then(|| TensorSpec::bias(self.id, self.width))
    }
}

impl TensorSpec {
    pub fn weight(id: Id, shape: &[usize]) -> Self {
        Self { id, is_bias: false, shape: shape.into() }
    }

    pub fn bias(id: Id, len: usize) -> Self {
        Self { id, is_bias: true, shape: vec![len] }
    }

    pub fn suffix(&self) -> &'static str {
        if self.is_bias { "bias" } else { "weight" }
    }

    pub fn name(&self) -> String {
        format!("{}.{}", self.id.name(), self.suffix())
    }
}
