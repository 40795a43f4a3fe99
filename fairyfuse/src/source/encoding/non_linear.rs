//! GGUF's 4-bit types whose 16 levels lie closer together near zero.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, Half, QuantBlock, decode_runs};

const LEVELS: [i32; 16] = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

/// One run of 32.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq4Nl {
    scale: Half,
    levels: Fields<16, 4, 16>,
}

impl QuantBlock for Iq4Nl {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        decode_runs(out, 32, |_| (self.scale.get(), 0.0), |at| LEVELS[self.levels.get(at) as usize]);
    }
}

/// Eight runs of 32, whose scales have 6 bits and are centred on zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq4Xs {
    scale_unit: Half,
    scales_high: Fields<2, 2, 1>,
    scales_low: Fields<4, 4, 1>,
    levels: Fields<128, 4, 16>,
}

impl QuantBlock for Iq4Xs {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        let scale = |run| (self.scales_high.get(run) << 4 | self.scales_low.get(run)) - 32;
        let integer = |at| LEVELS[self.levels.get(at) as usize];
        decode_runs(out, 32, |run| (self.scale_unit.get() * scale(run) as f32, 0.0), integer);
    }
}
