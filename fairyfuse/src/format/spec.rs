//! The parts of a model that have weights, and the names and sizes of their tensors.

use super::NormKind;

#[derive(Clone)]
pub(crate) struct MatrixSpec {
    pub name: String,
    pub outputs: usize,
    pub inputs: usize,
    pub bias: bool,
    /// Whether it is too small and too sensitive to pack, as a router is.
    pub stays_dense: bool,
    /// The expert that it belongs to, if it does.
    pub expert: Option<usize>,
}

/// Matrices that share an input. Their outputs lie side by side.
#[derive(Clone)]
pub(crate) struct ProjectionSpec {
    pub name: String,
    pub matrices: Vec<MatrixSpec>,
}

#[derive(Clone)]
pub(crate) struct NormSpec {
    pub name: String,
    pub width: usize,
    pub kind: NormKind,
}

#[derive(Clone)]
pub(crate) struct TensorSpec {
    pub name: String,
    pub shape: Vec<usize>,
}

/// Anything that has weights.
pub(crate) enum Part {
    /// A matrix whose rows are looked up.
    Table(MatrixSpec),
    /// A few values that stay in F32, such as a norm's.
    Floats(TensorSpec),
    Projection(ProjectionSpec),
    Head(ProjectionSpec),
}

impl MatrixSpec {
    pub fn new(name: impl Into<String>, outputs: usize, inputs: usize) -> Self {
        Self { name: name.into(), outputs, inputs, bias: false, stays_dense: false, expert: None }
    }

    pub fn weights(&self) -> usize {
        self.outputs * self.inputs
    }

    /// The name of one of its tensors.
    pub fn tensor(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.name)
    }

    pub fn weight_tensor(&self) -> TensorSpec {
        TensorSpec::new(self.tensor("weight"), &[self.outputs, self.inputs])
    }

    pub fn bias_tensor(&self) -> Option<TensorSpec> {
        self.bias.then(|| TensorSpec::new(self.tensor("bias"), &[self.outputs]))
    }

    /// Its name, with `*` for the number of its expert. A block's experts are treated alike, under that name.
    pub fn common_name(&self) -> String {
        match self.expert {
            Some(expert) => self.name.replace(&format!(".experts.{expert}."), ".experts.*."),
            None => self.name.clone(),
        }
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
    pub fn weight_tensor(&self) -> TensorSpec {
        TensorSpec::new(format!("{}.weight", self.name), &[self.width])
    }

    pub fn bias_tensor(&self) -> Option<TensorSpec> {
        (self.kind == NormKind::Layer).then(|| TensorSpec::new(format!("{}.bias", self.name), &[self.width]))
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = Part> + use<> {
        [self.weight_tensor()].into_iter().chain(self.bias_tensor()).map(Part::Floats)
    }
}

impl TensorSpec {
    pub fn new(name: String, shape: &[usize]) -> Self {
        Self { name, shape: shape.into() }
    }
}
