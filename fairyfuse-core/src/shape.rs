//! The size of a packed layer.

use std::fmt;

/// The size of a packed layer. It prints as [`kernels!`](crate::kernels) takes it.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// assert_eq!(fairyfuse::Shape::new(11008, 4096, 2).to_string(), "11008 x 4096: 2");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Shape {
    /// Real outputs: the rows of the checkpoint's matrix.
    pub outputs: usize,
    /// Real inputs: its columns.
    pub inputs: usize,
    /// Complex stages or real planes, each of which costs one bit per weight.
    pub stages: usize,
}

impl Shape {
    /// A shape of `outputs` × `inputs` in `stages` stages.
    pub const fn new(outputs: usize, inputs: usize, stages: usize) -> Self {
        Self { outputs, inputs, stages }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} x {}: {}", self.outputs, self.inputs, self.stages)
    }
}
