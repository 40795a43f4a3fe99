//! GGUF's simplest types, with 32 values on a uniform grid.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, GridBlock, Half, joined, place};
use crate::kernel::grid::{Offsets, Scheme, Stretch};

/// The bit that negates an F16. An offset is subtracted, where a least value is added.
const SIGN: u16 = 1 << 15;

/// Signed bytes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q8_0 {
    scale: Half,
    integers: [i8; 32],
}

impl GridBlock for Q8_0 {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme::centred(8);

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = self.scale.bits();
        place(&mut out.codes, at, self.integers.map(|integer| integer.cast_unsigned() ^ 128));
    }
}

/// 4 bits, centred on zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q4_0 {
    scale: Half,
    integers: Fields<16, 4, 16>,
}

impl GridBlock for Q4_0 {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme::centred(4);

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = self.scale.bits();
        place(&mut out.codes, at, self.integers.all::<32>());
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

impl GridBlock for Q4_1 {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme::centred(4).with_offsets(Offsets::LikeScales);

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = self.scale.bits();
        out.offsets.units[at] = self.least.bits() ^ SIGN;
        place(&mut out.codes, at, self.integers.all::<32>());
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

impl GridBlock for Q5_0 {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme::centred(5);

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = self.scale.bits();
        place(&mut out.codes, at, joined::<32>(self.high.all(), self.low.all(), 4));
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

impl GridBlock for Q5_1 {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme::centred(5).with_offsets(Offsets::LikeScales);

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = self.scale.bits();
        out.offsets.units[at] = self.least.bits() ^ SIGN;
        place(&mut out.codes, at, joined::<32>(self.high.all(), self.low.all(), 4));
    }
}
