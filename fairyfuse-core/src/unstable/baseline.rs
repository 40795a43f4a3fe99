//! The yardsticks of the benchmarks: a dense F32 layer, and the CPU's peak of arithmetic.

use safetensors::Dtype;

use crate::error::{Error, Result};
use crate::kernel::{Cpu, vector};
use crate::layer::{Dense, Executor};
use crate::model::LoadOptions;
use crate::os::{Bytes, SharedRows};

/// An F32 matrix on the engine's own vectorised, threaded dense kernel.
pub struct DenseLayer(Dense, Executor);

impl DenseLayer {
    /// Copies `weights`, which hold rows of `inputs` values.
    pub fn new(weights: &[f32], inputs: usize, options: &LoadOptions) -> Result<Self> {
        let dense = Dense {
            dtype: Dtype::F32,
            bytes: Bytes::copy_of(bytemuck::cast_slice(weights))?,
            outputs: weights.len() / inputs,
            inputs,
        };
        Ok(Self(dense, Executor::new(options.tuned()?, options.team()?)))
    }

    /// Sets `y` to the matrix times `x`.
    pub fn multiply(&mut self, x: &[f32], y: &mut [f32]) -> Result<()> {
        Error::check_length("the input", x.len(), self.0.inputs)?;
        Error::check_length("the output", y.len(), self.0.outputs)?;
        self.0.multiply(self.1.cpu, &self.1.team, x, None, SharedRows::new(y, self.0.outputs));
        Ok(())
    }
}

/// Does `turns` rounds of independent multiply-adds in registers, and returns how many operations that was.
pub fn multiply_adds(turns: usize) -> usize {
    vector::multiply_adds(Cpu::best(), turns)
}
