//! Eight lines of small integers, packed into as many lines as each integer has bits.
//!
//! An integer is cut into parts of 8, 4, 2 or 1 bits, with its lowest bits in the widest. A part of `w` bits has `w`
//! lines to itself, in whose bytes the eight integers follow each other from the lowest bit up.

use crate::kernel::simd::lanes::{Lanes, Line};

pub(super) const HEIGHT: usize = 8;

/// Evaluates `$body` for each part of integer `$at`: its line, the place in a byte and in the integer, and its mask.
macro_rules! for_parts {
    ($bits:expr, $at:expr, |$line:ident, $in_byte:ident, $in_integer:ident, $mask:ident| $body:expr) => {
        for width in [8, 4, 2, 1] {
            if $bits & width != 0 {
                // The wider parts have as many lines as they have bits.
                let $in_integer = $bits & !(2 * width - 1);
                let ($line, $in_byte) = ($in_integer + $at * width / 8, $at * width % 8);
                let $mask = u8::MAX >> (8 - width);
                $body;
            }
        }
    };
}

/// Fills `out`, which has a line for each bit, and starts as zeros.
pub(super) fn pack(integers: &[Line; HEIGHT], out: &mut [Line]) {
    for (at, integers) in integers.iter().enumerate() {
        for_parts!(out.len(), at, |line, in_byte, in_integer, mask| {
            for (byte, integer) in out[line].iter_mut().zip(integers) {
                *byte |= (integer >> in_integer & mask) << in_byte;
            }
        });
    }
}

/// `N` neighbours in line `at`, from byte `first` on.
#[inline]
pub(super) fn get<const N: usize>(lines: &[Line], at: usize, first: usize) -> [u8; N] {
    let mut integers = [0; N];
    for_parts!(lines.len(), at, |line, in_byte, in_integer, mask| {
        for (integer, byte) in integers.iter_mut().zip(&lines[line][first..first + N]) {
            *integer |= (byte >> in_byte & mask) << in_integer;
        }
    });
    integers
}

/// All of line `at`.
#[inline(always)]
pub(super) fn unpack<L: Lanes>(lanes: L, lines: &[Line], at: usize) -> L::Bytes {
    let mut integers = lanes.splat_word(0);
    for_parts!(lines.len(), at, |line, in_byte, in_integer, mask| {
        let moved = lanes.shift_left(lanes.load_line(&lines[line]), in_integer as i32 - in_byte as i32);
        let mask = lanes.splat_word(i32::from_le_bytes([mask << in_integer; 4]));
        integers = lanes.or(integers, lanes.and(moved, mask));
    });
    integers
}
