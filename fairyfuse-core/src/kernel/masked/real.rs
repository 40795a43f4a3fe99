//! `masked` on real planes, in plain Rust and straight from the file's codes.

use crate::kernel::Cpu;
use crate::kernel::layout::{BLOCK_COLUMNS, Codes, LINE, LINE_COLUMNS, Sums, TILE_OUTPUTS, row_of_byte};
use crate::kernel::packing::with_sign;

pub(super) fn multiply(cpu: Cpu, codes: Codes<'_>, first: usize, x: &[f32], sums: &mut [Sums]) {
    sums.fill([0.0; _]);
    for (block, x) in x.chunks(BLOCK_COLUMNS).enumerate() {
        for (tile, sums) in (first..).zip(sums.iter_mut()) {
            let piece = codes.piece(tile, block);
            for (lines, span) in piece.lines.chunks_exact(codes.layout.lines(block)).zip(codes.factors) {
                let totals = dispatch!(cpu, |_simd| signed_sums(lines, x));
                for (byte, total) in totals.into_iter().enumerate() {
                    let row = row_of_byte(byte, TILE_OUTPUTS);
                    sums[row] += total * span * piece.scales.map_or(1.0, |scales| scales[row].to_f32());
                }
            }
        }
    }
}

/// For each byte of a line, the sum of `x` under the signs of one plane.
#[inline(always)]
fn signed_sums(lines: &[[u8; LINE]], x: &[f32]) -> [f32; LINE] {
    let mut totals = [0.0; LINE];
    for (line, x) in lines.iter().zip(x.as_chunks::<LINE_COLUMNS>().0) {
        for (bit, &x) in x.iter().enumerate() {
            for (total, &signs) in totals.iter_mut().zip(line) {
                *total += with_sign(x, signs, bit);
            }
        }
    }
    totals
}
