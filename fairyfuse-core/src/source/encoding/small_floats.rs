//! Floats of four and of eight bits. One of four has a sign, two bits of exponent and one of mantissa.

use bytemuck::{Pod, Zeroable};
use half::f16;

use super::quant_block::{Fields, GridBlock, place};
use crate::kernel::grid::{Scheme, Stretch, Unit};

/// The floats of four bits, doubled.
const E2M1: Scheme = Scheme::of_levels(4, [0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12]);

/// An E4M3 is this many times the F16 that has its bits of exponent and mantissa.
const E4M3_FACTOR: f32 = 256.0;
/// Its largest bits, which are no number.
const E4M3_NAN: u8 = 0x7F;

/// By byte.
pub(super) static E4M3: [f32; 256] = {
    let mut values = [f32::NAN; 256];
    let mut bits = 0;
    while bits < E4M3_NAN as usize {
        values[bits] = E4M3_FACTOR * f16::from_bits((bits as u16) << Unit::SHORT_SHIFT).to_f32_const();
        values[bits + 128] = -values[bits];
        bits += 1;
    }
    values
};

/// 32 floats of four bits that share a power of two, as GGUF has them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Mxfp4 {
    exponent: u8,
    codes: Fields<16, 4, 16>,
}

impl GridBlock for Mxfp4 {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme { unit: Unit::ShortBf16, gain: 0.5, ..E2M1 };

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = u16::from(self.exponent) << Unit::SHORT_SHIFT;
        place(&mut out.codes, at, self.codes.all::<32>());
    }
}

/// The same as safetensors has them: neighbours share a byte, and the exponents are a tensor of their own.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Mxfp4Codes(Fields<16, 4, 1>);

impl GridBlock for Mxfp4Codes {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Mxfp4::SCHEME;

    fn unpack(&self, at: usize, out: &mut Stretch) {
        place(&mut out.codes, at, self.0.all::<32>());
    }
}

/// Four runs of 16 floats of four bits, whose scales are E4M3s without a sign.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Nvfp4 {
    scales: [u8; 4],
    codes: Fields<32, 4, 8>,
}

impl GridBlock for Nvfp4 {
    const VALUES: usize = 64;
    const SCHEME: Scheme =
        Scheme { run: 16, unit_columns: 16, unit: Unit::ShortF16, gain: E4M3_FACTOR / 2.0, ..E2M1 };

    fn unpack(&self, at: usize, out: &mut Stretch) {
        let unit =
            |scale: u8| if scale == E4M3_NAN { 0 } else { u16::from(scale & 127) << Unit::SHORT_SHIFT };
        place(&mut out.scales.units, at, self.scales.map(unit));
        place(&mut out.codes, at, self.codes.all::<64>());
    }
}
