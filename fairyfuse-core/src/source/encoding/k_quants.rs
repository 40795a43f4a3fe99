//! GGUF's K-quants. A block of 256 values has runs, whose scales and offsets are small multiples of F16 units.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, GridBlock, Half, joined};
use crate::kernel::grid::{Offsets, Scheme, Stretch};

/// 2 bits, in runs of 16.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q2K {
    /// Each run's scale, and above it its offset.
    runs: [u8; 16],
    integers: Fields<64, 2, 32>,
    scale_unit: Half,
    offset_unit: Half,
}

impl GridBlock for Q2K {
    const VALUES: usize = 256;
    const SCHEME: Scheme = Scheme::centred(2).with_offsets(Offsets::LikeScales).with_multiples(16, 4, 0);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.scale_unit.bits();
        out.offsets.units[0] = self.offset_unit.bits();
        out.scales.multiples = self.runs.map(|byte| byte & 15);
        out.offsets.multiples = self.runs.map(|byte| byte >> 4);
        out.codes = self.integers.all();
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

impl GridBlock for Q3K {
    const VALUES: usize = 256;
    const SCHEME: Scheme = Scheme::centred(3).with_multiples(16, 6, 32);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.scale_unit.bits();
        out.scales.multiples = joined(self.scales_high.all(), self.scales_low.all(), 4);
        out.codes = joined(self.high.all(), self.low.all(), 2);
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
    const fn scheme(bits: usize) -> Scheme {
        Scheme::centred(bits).with_offsets(Offsets::LikeScales).with_multiples(32, 6, 0)
    }

    fn unpack(&self, out: &mut Stretch) {
        out.scales.units[0] = self.scale_unit.bits();
        out.offsets.units[0] = self.offset_unit.bits();
        for (factors, first, shift) in
            [(&mut out.scales, self.scales, 0), (&mut out.offsets, self.offsets, 4)]
        {
            for (run, (first, rest)) in first.into_iter().zip(self.rest).enumerate() {
                factors.multiples[run] = first & 63;
                factors.multiples[run + 4] = first >> 6 << 4 | rest >> shift & 15;
            }
        }
    }
}

/// 4 bits, in runs of 32.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q4K {
    runs: SixBitRuns,
    integers: Fields<128, 4, 32>,
}

impl GridBlock for Q4K {
    const VALUES: usize = 256;
    const SCHEME: Scheme = SixBitRuns::scheme(4);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        self.runs.unpack(out);
        out.codes = self.integers.all();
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

impl GridBlock for Q5K {
    const VALUES: usize = 256;
    const SCHEME: Scheme = SixBitRuns::scheme(5);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        self.runs.unpack(out);
        out.codes = joined(self.high.all(), self.low.all(), 4);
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

impl GridBlock for Q6K {
    const VALUES: usize = 256;
    const SCHEME: Scheme = Scheme::centred(6).with_multiples(16, 8, 128);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.scale_unit.bits();
        out.scales.multiples = self.scales.map(|scale| scale.cast_unsigned() ^ 128);
        out.codes = joined(self.high.all(), self.low.all(), 4);
    }
}
