//! The tables of bytes.

use std::arch::aarch64::*;

use bytemuck::cast;

use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::permute::{choices, picks};

/// For every four columns, a table for each part.
#[inline]
#[target_feature(enable = "neon")]
pub fn nibble_byte_tables(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [uint8x16_t]) {
    const PICKS: [[[u8; 16]; 4]; 2] = [picks([0, 1, 2, 3]), picks([4, 5, 6, 7])];
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        for (line, &choices) in choices(x).as_chunks::<16>().0.iter().take(BLOCK_COLUMNS / 8).enumerate() {
            for (nibble, picks) in PICKS.into_iter().enumerate() {
                let mut table = vdupq_n_u8(0);
                for picks in picks {
                    table = vaddq_u8(table, vqtbl1q_u8(cast(choices), cast(picks)));
                }
                tables[(2 * line + nibble) * parts + part] = table;
            }
        }
    }
}
