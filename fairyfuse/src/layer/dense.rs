//! A matrix that stays in floating point.

use half::slice::HalfFloatSliceExt;
use safetensors::Dtype;

use super::Executor;
use crate::kernel::dense::{self, Floats};
use crate::os::{Bytes, Grain, SharedRows};

/// Rows that are handed to a thread together.
const STRIP: usize = 16;

pub(crate) struct Dense {
    pub dtype: Dtype,
    pub bytes: Bytes,
    pub outputs: usize,
    pub inputs: usize,
}

impl Dense {
    fn floats(&self) -> Floats<'_> {
        match self.dtype {
            Dtype::F16 => Floats::F16(bytemuck::cast_slice(&self.bytes)),
            Dtype::BF16 => Floats::Bf16(bytemuck::cast_slice(&self.bytes)),
            _ => Floats::F32(bytemuck::cast_slice(&self.bytes)),
        }
    }

    pub fn read_row(&self, row: usize, out: &mut [f32]) {
        let range = row * self.inputs..(row + 1) * self.inputs;
        match self.floats() {
            Floats::F32(values) => out.copy_from_slice(&values[range]),
            Floats::F16(values) => values[range].convert_to_f32_slice(out),
            Floats::Bf16(values) => values[range].convert_to_f32_slice(out),
        }
    }

    pub fn multiply(&self, executor: &mut Executor, x: &[f32], bias: Option<&[f32]>, out: SharedRows<'_>) {
        let cpu = executor.cpu;
        let least = Grain::for_cost(STRIP * x.len() / 8).least;
        // A batch reads its rows many times, so they must fit in L2.
        let most = if x.len() == self.inputs { 256 } else { (1 << 17) / (STRIP * self.inputs) };
        executor.team.for_ranges(
            self.outputs.div_ceil(STRIP),
            Grain { least, most: most.max(least) },
            |strips| {
                let rows = strips.start * STRIP..self.outputs.min(strips.end * STRIP);
                dense::multiply(cpu, self.floats(), (rows, self.inputs), x, &mut |token, row, y| {
                    if let Some(bias) = bias {
                        y.iter_mut().zip(&bias[row..]).for_each(|(y, bias)| *y += bias);
                    }
                    out.write(token, row, y);
                });
            },
        );
    }
}
