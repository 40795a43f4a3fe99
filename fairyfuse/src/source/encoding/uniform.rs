//! GGUF's simplest types, with 32 values on a uniform grid.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, Half, QuantBlock, decode_runs};

/// Signed bytes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q8_0 {
    scale: Half,
    integers: [i8; 32],
}

impl QuantBlock for Q8_0 {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        decode_runs(out, 32, |_| (self.scale.get(), 0.0), |at| self.integers[at].into());
    }
}

/// 4 bits, centred on zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q4_0 {
    scale: Half,
    integers: Fields<16, 4, 16>,
}

impl QuantBlock for Q4_0 {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        decode_runs(out, 32, |_| (self.scale.get(), 0.0), |at| self.integers.get(at) - 8);
    }
}

/// 4 bits, from the least value up.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q4_1 {
    scale: Half,
    least: Half,
    integers: Fields<16, 4, 16>,
}

impl QuantBlock for Q4_1 {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        decode_runs(out, 32, |_| (self.scale.get(), -self.least.get()), |at| self.integers.get(at));
    }
}

/// 5 bits, centred on zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q5_0 {
    scale: Half,
    high: Fields<4, 1, 1>,
    low: Fields<16, 4, 16>,
}

impl QuantBlock for Q5_0 {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        let integer = |at| (self.high.get(at) << 4 | self.low.get(at)) - 16;
        decode_runs(out, 32, |_| (self.scale.get(), 0.0), integer);
    }
}

/// 5 bits, from the least value up.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q5_1 {
    scale: Half,
    least: Half,
    high: Fields<4, 1, 1>,
    low: Fields<16, 4, 16>,
}

impl QuantBlock for Q5_1 {
    const VALUES: usize = 32;

    fn decode(&self, out: &mut [f32]) {
        let integer = |at| self.high.get(at) << 4 | self.low.get(at);
        decode_runs(out, 32, |_| (self.scale.get(), -self.least.get()), integer);
    }
}
