//! The tables of AVX-512's two lookups.

use std::array::from_fn;

use fairyfuse_shapes::tables::Tables;

use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::permute::{digits, entries};

/// The sums for 6 bits.
type WideTable = [i16; 64];
/// The same, by digit.
type WideDigitTable = [[u8; 64]; 2];

// The generated routines read these types by the shared numbers.
const _: () = {
    assert!(size_of::<WideTable>() == Tables::WIDE.table_bytes);
    assert!(size_of::<WideDigitTable>() == Tables::WIDE_DIGITS.table_bytes);
};

/// For every three lines, the table of their top bits, and then one for the low 6 bits of each.
#[inline(always)]
pub fn wide_tables(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [WideTable]) {
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        for (lines, tables) in x.as_chunks::<8>().0.chunks(3).zip(tables.chunks_mut(4 * parts)) {
            let mut top_bits = [0; 6];
            for (at, line) in lines.iter().enumerate() {
                tables[(1 + at) * parts + part] = entries::<6, 64>(from_fn(|column| line[column]));
                top_bits[2 * at..][..2].copy_from_slice(&line[6..]);
            }
            tables[part] = entries(top_bits);
        }
    }
}

/// For every two lines, a table for the low 6 bits of each, and then one for their top bits.
#[inline(always)]
pub fn wide_digit_tables(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [WideDigitTable]) {
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        for (pair, tables) in x.as_chunks::<16>().0.iter().zip(tables.chunks_mut(3 * parts)) {
            for line in 0..2 {
                tables[line * parts + part] =
                    digits(entries::<6, 64>(from_fn(|column| pair[8 * line + column])));
            }
            let top_bits = digits(entries::<4, 16>([pair[6], pair[7], pair[14], pair[15]]));
            tables[2 * parts + part] = bytemuck::cast([[top_bits[0]; 4], [top_bits[1]; 4]]);
        }
    }
}
