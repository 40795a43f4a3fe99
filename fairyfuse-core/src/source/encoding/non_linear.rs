//! GGUF's 4-bit types whose 16 levels lie closer together near zero.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, GridBlock, Half, joined, place};
use crate::kernel::grid::{Scheme, Stretch};

const LEVELS: [i8; 16] = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

/// One run of 32.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq4Nl {
    scale: Half,
    levels: Fields<16, 4, 16>,
}

impl GridBlock for Iq4Nl {
    const VALUES: usize = 32;
    const SCHEME: Scheme = Scheme::of_levels(4, LEVELS);

    fn unpack(&self, at: usize, out: &mut Stretch) {
        out.scales.units[at] = self.scale.bits();
        place(&mut out.codes, at, self.levels.all::<32>());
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

impl GridBlock for Iq4Xs {
    const VALUES: usize = 256;
    const SCHEME: Scheme = Scheme::of_levels(4, LEVELS).with_multiples(32, 6, 32);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.scale_unit.bits();
        place(&mut out.scales.multiples, 0, joined::<8>(self.scales_high.all(), self.scales_low.all(), 4));
        out.codes = self.levels.all();
    }
}
