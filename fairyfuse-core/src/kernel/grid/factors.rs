//! Turns the scales and offsets of a piece into floats.

use bytemuck::{Pod, Zeroable, cast};

use super::ahead::Ahead;
use super::layout::{Piece, STRIPS};
use super::scheme::MOST_RUNS;
use super::stack::{self, HEIGHT};
use super::{Offsets, Scheme, Unit};
use crate::kernel::layout::{LINE, TILE_OUTPUTS};
use crate::kernel::simd::lanes::{Lanes, Line, Products};
use crate::kernel::simd::{LANES, Simd};

/// A number for each row of a tile.
pub(super) type ByRow = [[f32; LANES]; STRIPS];

/// By run, with the scheme's gain in them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct RunFactors {
    pub scales: [ByRow; MOST_RUNS],
    pub offsets: [ByRow; MOST_RUNS],
}

/// The stored factors of the scales or of the offsets, and how many lines to ask for with each of their runs.
type Stored<'a> = ([&'a [Line]; 2], Ahead<'a>, usize);

impl RunFactors {
    /// Asks for the first so many `lines` of the stretch ahead on the way.
    #[inline(always)]
    pub fn fill<P: Products>(&mut self, products: P, scheme: &Scheme, piece: &Piece<&[Line]>, lines: usize) {
        let runs = piece.columns >> scheme.run.trailing_zeros();
        let [scales, offsets] = piece.factors;
        // With a constant number of bits, the shifts and masks are constants too.
        let expand = match scheme.multiple_bits {
            0 => expand_units,
            4 => expand_multiples::<P, 4>,
            5 => expand_multiples::<P, 5>,
            6 => expand_multiples::<P, 6>,
            _ => expand_multiples::<P, 8>,
        };
        let (ahead, parts) =
            (Ahead::new(scales[0]), if scheme.offsets == Offsets::LikeScales { 2 } else { 1 });
        // Only a row's last stretch has a number of runs that is no power of two.
        let each = (lines + parts * runs - 1) >> (parts * runs).ilog2();
        expand(products, scheme, (scales, ahead, each), &mut self.scales[..runs]);
        match scheme.offsets {
            Offsets::None => {}
            Offsets::LikeScales => {
                expand(products, scheme, (offsets, ahead.after(each * runs), each), &mut self.offsets[..runs])
            }
            Offsets::Zeros => products.run(
                #[inline(always)]
                |lanes| {
                    for run in 0..runs {
                        for (strip, zeros) in offsets[1][scheme.unit_of(run)].as_chunks().0.iter().enumerate()
                        {
                            let scales = lanes.load(&self.scales[run][strip]);
                            self.offsets[run][strip] =
                                lanes.to_array(lanes.mul(scales, lanes.load_bytes(zeros)));
                        }
                    }
                },
            ),
        }
    }
}

fn expand_units<P: Products>(
    products: P,
    scheme: &Scheme,
    ([units, _], mut ahead, each): Stored<'_>,
    out: &mut [ByRow],
) {
    products.run(
        #[inline(always)]
        |lanes| {
            for (run, out) in out.iter_mut().enumerate() {
                ahead.fetch(each);
                // Iterating over the array by value would move it through memory, and stall on that.
                let units = load_units(lanes, scheme, units, scheme.unit_of(run));
                for strip in 0..STRIPS {
                    out[strip] = lanes.to_array(units[strip]);
                }
            }
        },
    );
}

/// A stretch that has multiples has one unit.
fn expand_multiples<P: Products, const BITS: usize>(
    products: P,
    scheme: &Scheme,
    ([units, multiples], mut ahead, each): Stored<'_>,
    out: &mut [ByRow],
) {
    products.run(
        #[inline(always)]
        |lanes| {
            let (units, zero) =
                (load_units(lanes, scheme, units, 0), lanes.splat(scheme.multiple_zero.into()));
            for (lines, out) in multiples.as_chunks::<BITS>().0.iter().zip(out.chunks_mut(HEIGHT)) {
                let mut runs = [[0; LINE]; HEIGHT];
                for (run, line) in runs.iter_mut().enumerate() {
                    *line = lanes.to_line(stack::unpack(lanes, lines, run));
                }
                for (line, out) in runs.iter().zip(out) {
                    ahead.fetch(each);
                    for (strip, multiples) in line.as_chunks().0.iter().enumerate() {
                        out[strip] = lanes
                            .to_array(lanes.mul(units[strip], lanes.sub(lanes.load_bytes(multiples), zero)));
                    }
                }
            }
        },
    );
}

/// Unit number `at` of each strip, times the gain.
#[inline(always)]
fn load_units<L: Lanes>(lanes: L, scheme: &Scheme, lines: &[Line], at: usize) -> [L::Vector; STRIPS] {
    let mut bits = [0_u16; TILE_OUTPUTS];
    if scheme.unit.bytes() == 2 {
        bits = cast(lines.as_chunks::<2>().0[at]);
    } else {
        bits.iter_mut().zip(lines[at]).for_each(|(bits, byte)| *bits = u16::from(byte) << Unit::SHORT_SHIFT);
    }
    let mut units = [lanes.splat(scheme.gain); STRIPS];
    for (unit, bits) in units.iter_mut().zip(cast::<_, [[u16; LANES]; STRIPS]>(bits)) {
        let own = match scheme.unit {
            Unit::F16 | Unit::ShortF16 => lanes.load_f16(&cast(bits)),
            Unit::Bf16 | Unit::ShortBf16 => lanes.load_bf16(&cast(bits)),
        };
        *unit = lanes.mul(*unit, own);
    }
    units
}
