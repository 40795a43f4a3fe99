//! GGUF's K-quants. A block of 256 values has runs, whose scales and offsets are small multiples of F16 units.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, Half, QuantBlock, decode_runs};

/// 2 bits, in runs of 16.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q2K {
    /// Each run's scale, and then its offset.
    runs: Fields<16, 4, 1>,
    integers: Fields<64, 2, 32>,
    scale_unit: Half,
    offset_unit: Half,
}

impl QuantBlock for Q2K {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        let scale = |run| self.scale_unit.get() * self.runs.get(2 * run) as f32;
        let offset = |run| self.offset_unit.get() * self.runs.get(2 * run + 1) as f32;
        decode_runs(out, 16, |run| (scale(run), offset(run)), |at| self.integers.get(at));
    }
}

/// 3 bits centred on zero, in runs of 16. Scales have 6 bits, centred likewise.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q3K {
    high: Fields<32, 1, 32>,
    low: Fields<64, 2, 32>,
    scales_low: Fields<8, 4, 8>,
    scales_high: Fields<4, 2, 4>,
    scale_unit: Half,
}

impl QuantBlock for Q3K {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        let scale = |run| (self.scales_high.get(run) << 4 | self.scales_low.get(run)) - 32;
        let integer = |at| (self.high.get(at) << 2 | self.low.get(at)) - 4;
        decode_runs(out, 16, |run| (self.scale_unit.get() * scale(run) as f32, 0.0), integer);
    }
}

/// The scales and offsets of eight runs, with 6 bits each.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SixBitRuns {
    scale_unit: Half,
    offset_unit: Half,
    /// Those of the first four runs. The two spare bits of a byte are the top of the run four further on.
    scales: [u8; 4],
    offsets: [u8; 4],
    /// The low bits of the last four runs: a scale, and above it an offset.
    rest: [u8; 4],
}

impl SixBitRuns {
    fn scale_and_offset(&self, run: usize) -> (f32, f32) {
        let at = run % 4;
        let (scale, offset) = if run < 4 {
            (self.scales[at] & 63, self.offsets[at] & 63)
        } else {
            (self.scales[at] >> 6 << 4 | self.rest[at] & 15, self.offsets[at] >> 6 << 4 | self.rest[at] >> 4)
        };
        (self.scale_unit.get() * f32::from(scale), self.offset_unit.get() * f32::from(offset))
    }
}

/// 4 bits, in runs of 32.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q4K {
    runs: SixBitRuns,
    integers: Fields<128, 4, 32>,
}

impl QuantBlock for Q4K {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        decode_runs(out, 32, |run| self.runs.scale_and_offset(run), |at| self.integers.get(at));
    }
}

/// 5 bits, in runs of 32.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q5K {
    runs: SixBitRuns,
    high: Fields<32, 1, 32>,
    low: Fields<128, 4, 32>,
}

impl QuantBlock for Q5K {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        let integer = |at| self.high.get(at) << 4 | self.low.get(at);
        decode_runs(out, 32, |run| self.runs.scale_and_offset(run), integer);
    }
}

/// 6 bits centred on zero, in runs of 16.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q6K {
    low: Fields<128, 4, 64>,
    high: Fields<64, 2, 32>,
    scales: [i8; 16],
    scale_unit: Half,
}

impl QuantBlock for Q6K {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        let integer = |at| (self.high.get(at) << 4 | self.low.get(at)) - 32;
        decode_runs(out, 16, |run| (self.scale_unit.get() * f32::from(self.scales[run]), 0.0), integer);
    }
}
