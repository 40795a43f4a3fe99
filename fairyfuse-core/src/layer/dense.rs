//! A matrix that stays in floating point.

use half::slice::HalfFloatSliceExt;
use safetensors::Dtype;

use crate::kernel::Cpu;
use crate::kernel::dense::{self, Floats, ROWS};
use crate::os::{Bytes, Grain, SharedRows, Team};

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

    pub fn multiply(&self, cpu: Cpu, team: &Team, x: &[f32], bias: Option<&[f32]>, out: SharedRows<'_>) {
        let (tokens, strips) = (x.len() / self.inputs, self.outputs.div_ceil(ROWS));
        // A router has too few rows for many threads, which then share out the tokens too.
        let parts = team.parts_for(strips, tokens);
        let least = Grain::for_cost(ROWS * x.len() / parts / 4).least;
        // A batch reads its rows many times, so they must fit in L2.
        let most = if tokens == 1 { 1024 } else { (1 << 17) / (ROWS * self.inputs) };
        team.for_ranges(parts * strips, Grain { least, most: most.max(least) }, |taken| {
            for part in taken.start / strips..taken.end.div_ceil(strips) {
                let first = taken.start.saturating_sub(part * strips);
                let rows = first * ROWS..self.outputs.min((taken.end - part * strips) * ROWS);
                let own = Team::share(tokens, part, parts);
                let x = &x[own.start * self.inputs..own.end * self.inputs];
                dense::multiply(cpu, self.floats(), (rows, self.inputs), x, &mut |token, row, y| {
                    if let Some(bias) = bias {
                        y.iter_mut().zip(&bias[row..]).for_each(|(y, bias)| *y += bias);
                    }
                    out.write(own.start + token, row, y);
                });
            }
        });
    }
}
