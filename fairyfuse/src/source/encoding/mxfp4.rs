//! MXFP4: 32 floats of four bits, which share a power of two.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, QuantBlock};

/// A sign, two bits of exponent and one of mantissa.
const E2M1: [f32; 16] =
    [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 0.0, -0.5, -1.0, -1.5, -2.0, -3.0, -4.0, -6.0];

/// The power of two that a byte stands for. The last, which is no number, gives infinity.
pub(in crate::source) fn scale(exponent: u8) -> f32 {
    if exponent == 0 { f32::MIN_POSITIVE / 2.0 } else { f32::from_bits(u32::from(exponent) << 23) }
}

/// As GGUF has it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Mxfp4 {
    exponent: u8,
    codes: Fields<16, 4, 16>,
}

impl QuantBlock for Mxfp4 {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        let scale = scale(self.exponent);
        out.iter_mut().enumerate().for_each(|(at, value)| *value = scale * E2M1[self.codes.get(at) as usize]);
    }
}

/// As safetensors has it: neighbours share a byte, and the exponents are a tensor of their own.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Codes(Fields<16, 4, 1>);

impl QuantBlock for Codes {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        out.iter_mut().enumerate().for_each(|(at, value)| *value = E2M1[self.0.get(at) as usize]);
    }
}
