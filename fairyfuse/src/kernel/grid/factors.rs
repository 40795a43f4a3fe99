//! Turns the scales and offsets of a piece into floats.

use bytemuck::{Pod, Zeroable, cast};

use super::lanes::{Lanes, Line};
use super::layout::{Piece, STRIPS};
use super::scheme::MOST_RUNS;
use super::stack::{self, HEIGHT};
use super::{Offsets, Scheme, Unit};
use crate::kernel::layout::LINE;
use crate::kernel::simd::LANES;

/// A number for each row of a tile.
pub(super) type ByRow = [[f32; LANES]; STRIPS];

/// By run, with the scheme's gain in them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct RunFactors {
    pub scales: [ByRow; MOST_RUNS],
    pub offsets: [ByRow; MOST_RUNS],
}

impl RunFactors {
    #[inline(always)]
    pub fn fill<L: Lanes>(&mut self, lanes: L, scheme: &Scheme, piece: &Piece<&[Line]>) {
        let runs = piece.columns >> scheme.run.trailing_zeros();
        let [scales, offsets] = piece.factors;
        expand(lanes, scheme, scales, &mut self.scales[..runs]);
        match scheme.offsets {
            Offsets::None => {}
            Offsets::LikeScales => expand(lanes, scheme, offsets, &mut self.offsets[..runs]),
            Offsets::Zeros => {
                for run in 0..runs {
                    let zeros = offsets[1][scheme.unit_of(run)].as_chunks().0;
                    for (strip, zeros) in zeros.iter().enumerate() {
                        let scales = lanes.load(&self.scales[run][strip]);
                        self.offsets[run][strip] = lanes.to_array(lanes.mul(scales, lanes.load_bytes(zeros)));
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn expand<L: Lanes>(lanes: L, scheme: &Scheme, [units, multiples]: [&[Line]; 2], out: &mut [ByRow]) {
    let mut own = [[0; LINE]; MOST_RUNS];
    let bits = scheme.multiple_bits;
    for (first, own) in (0..multiples.len()).step_by(bits.max(1)).zip(own.as_chunks_mut().0) {
        // With a constant number of bits, the shifts and masks are constants too.
        match bits {
            4 => unpack(lanes, &multiples[first..][..4], own),
            6 => unpack(lanes, &multiples[first..][..6], own),
            8 => unpack(lanes, &multiples[first..][..8], own),
            _ => unpack(lanes, &multiples[first..][..bits], own),
        }
    }
    let (gain, zero) = (lanes.splat(scheme.gain), lanes.splat(scheme.multiple_zero.into()));
    let runs_of_a_unit = scheme.unit_columns >> scheme.run.trailing_zeros();
    let mut run = 0;
    for (lines, out) in units.chunks(scheme.unit.bytes()).zip(out.chunks_mut(runs_of_a_unit)) {
        let mut units = [gain; STRIPS];
        for (strip, unit) in units.iter_mut().enumerate() {
            *unit = lanes.mul(gain, load_units(lanes, scheme.unit, lines, strip));
        }
        for out in out {
            for (strip, multiples) in own[run].as_chunks().0.iter().enumerate() {
                out[strip] = lanes.to_array(match bits {
                    0 => units[strip],
                    _ => lanes.mul(units[strip], lanes.sub(lanes.load_bytes(multiples), zero)),
                });
            }
            run += 1;
        }
    }
}

#[inline(always)]
fn unpack<L: Lanes>(lanes: L, lines: &[Line], out: &mut [Line; HEIGHT]) {
    for (at, out) in out.iter_mut().enumerate() {
        *out = lanes.to_line(stack::unpack(lanes, lines, at));
    }
}

#[inline(always)]
fn load_units<L: Lanes>(lanes: L, unit: Unit, lines: &[Line], strip: usize) -> L::Vector {
    let bytes = lines.as_flattened();
    let mut bits = [0_u16; LANES];
    if unit.bytes() == 2 {
        bits = cast(bytes.as_chunks::<{ 2 * LANES }>().0[strip]);
    } else {
        for (bits, &byte) in bits.iter_mut().zip(&bytes.as_chunks::<LANES>().0[strip]) {
            *bits = u16::from(byte) << Unit::SHORT_SHIFT;
        }
    }
    match unit {
        Unit::F16 | Unit::ShortF16 => lanes.load_f16(&cast(bits)),
        Unit::Bf16 | Unit::ShortBf16 => lanes.load_bf16(&cast(bits)),
    }
}
