//! The tables of AVX-512's lookups of words, and of every lookup of bytes.

use std::arch::x86_64::*;
use std::array::from_fn;

use bytemuck::{cast, pod_read_unaligned};
use fairyfuse_shapes::tables::Tables;

use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::permute::{choices, digits, entries, picks};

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

/// For every four columns, a table of bytes for each part.
#[inline]
#[target_feature(enable = "avx2")]
pub fn nibble_byte_tables(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [__m128i]) {
    // A register has the tables of both nibbles of a line.
    let [low, high]: [[[u8; 16]; 4]; 2] = const { [picks([0, 1, 2, 3]), picks([4, 5, 6, 7])] };
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        for (line, &choices) in choices(x).as_chunks::<16>().0.iter().take(BLOCK_COLUMNS / 8).enumerate() {
            let mut both = _mm256_setzero_si256();
            for bit in 0..4 {
                both = _mm256_add_epi8(
                    both,
                    _mm256_shuffle_epi8(cast([choices; 2]), cast([low[bit], high[bit]])),
                );
            }
            [tables[2 * line * parts + part], tables[(2 * line + 1) * parts + part]] = cast(both);
        }
    }
}

/// As [`wide_tables`], with entries of a byte.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
pub fn wide_byte_tables(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [__m512i]) {
    const PICKS: [[[u8; 64]; 6]; 4] = [
        picks([6, 7, 14, 15, 22, 23]),
        picks([0, 1, 2, 3, 4, 5]),
        picks([8, 9, 10, 11, 12, 13]),
        picks([16, 17, 18, 19, 20, 21]),
    ];
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        let choices = choices(x);
        for (triple, tables) in tables.chunks_mut(4 * parts).enumerate() {
            let choices: __m512i = pod_read_unaligned(&choices[48 * triple..][..64]);
            for (tables, picks) in tables.chunks_mut(parts).zip(&PICKS) {
                let mut table = _mm512_setzero_si512();
                for &picks in picks {
                    table = _mm512_add_epi8(table, _mm512_permutexvar_epi8(cast(picks), choices));
                }
                tables[part] = table;
            }
        }
    }
}
