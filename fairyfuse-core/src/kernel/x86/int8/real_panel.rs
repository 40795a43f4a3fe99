//! Expands a block of a tile into heights.

use std::arch::x86_64::*;

use bytemuck::{Pod, Zeroable, cast};

use super::gather::gather;
use crate::kernel::int8::Ahead;
use crate::kernel::int8::real::{Heights, NIBBLE_PLANES};
use crate::kernel::layout::{BLOCK_COLUMNS, LINE};

/// Four columns of a tile: for each sixteen rows, two vectors with four bytes a row.
pub(super) type Step = [[__m256i; 2]; 4];

/// The heights of one block of a tile.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Panel([Step; BLOCK_COLUMNS / 4]);

impl Panel {
    /// Fills as many steps as `lines` has columns for, and returns those.
    #[target_feature(enable = "avx2")]
    pub fn expand(&mut self, lines: &[[u8; LINE]], ahead: &mut Ahead<'_>, heights: &Heights) -> &[Step] {
        let count = lines.len() / heights.planes;
        let mut fours = lines.chunks(NIBBLE_PLANES * count).zip(&heights.tables);
        if let Some((lines, table)) = fours.next() {
            self.add_planes::<true>(lines, count, ahead, table);
        }
        for (lines, table) in fours {
            if lines.len() == count {
                self.add_plane(lines, ahead, table[0] as i8);
            } else {
                self.add_planes::<false>(lines, count, ahead, table);
            }
        }
        &self.0[..2 * count]
    }

    /// Adds a last plane of this `height`, which takes half the instructions of gathering it.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn add_plane(&mut self, lines: &[[u8; LINE]], ahead: &mut Ahead<'_>, height: i8) {
        let columns = |four: [i8; 4]| _mm256_set1_epi32(cast(four));
        // For either nibble, the bit of each column and the height that takes that bit's sign.
        let nibbles = [([1, 2, 4, 8], [height; 4]), ([16, 32, 64, -128], [height, height, height, -height])];
        let first_bytes =
            _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 0, 0, 0, 4, 4, 4, 4, 8, 8, 8, 8, 12, 12, 12, 12));
        for (line, steps) in lines.iter().zip(self.0.as_chunks_mut::<2>().0) {
            ahead.fetch(1);
            for (half, signs) in cast::<_, [__m256i; 2]>(*line).into_iter().enumerate() {
                for sixteen in 0..4 {
                    let order = _mm256_add_epi8(first_bytes, _mm256_set1_epi8(sixteen as i8));
                    let signs = _mm256_shuffle_epi8(signs, order);
                    for (step, (bits, heights)) in steps.iter_mut().zip(nibbles) {
                        let added =
                            _mm256_sign_epi8(columns(heights), _mm256_andnot_si256(signs, columns(bits)));
                        step[sixteen][half] = _mm256_add_epi8(step[sixteen][half], added);
                    }
                }
            }
        }
    }

    /// Adds up to four planes, with `count` lines in each. The first replace what was there.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn add_planes<const FIRST: bool>(
        &mut self,
        lines: &[[u8; LINE]],
        count: usize,
        ahead: &mut Ahead<'_>,
        table: &[u8; 16],
    ) {
        let table = _mm256_broadcastsi128_si256(cast(*table));
        let low_nibbles = _mm256_set1_epi8(0x0F);
        for (line, steps) in self.0.as_chunks_mut::<2>().0.iter_mut().take(count).enumerate() {
            ahead.fetch(2);
            let mut signs = [[_mm256_setzero_si256(); 2]; NIBBLE_PLANES];
            for (plane, signs) in signs.iter_mut().enumerate() {
                *signs = cast(*lines.get(plane * count + line).unwrap_or(&[0; LINE]));
            }
            for half in 0..2 {
                let gathered = gather([signs[0][half], signs[1][half], signs[2][half], signs[3][half]]);
                for (sixteen, both) in gathered.into_iter().enumerate() {
                    for (step, nibbles) in steps.iter_mut().zip([both, _mm256_srli_epi16::<4>(both)]) {
                        let added = _mm256_shuffle_epi8(table, _mm256_and_si256(nibbles, low_nibbles));
                        let heights = &mut step[sixteen][half];
                        *heights = if FIRST { added } else { _mm256_add_epi8(*heights, added) };
                    }
                }
            }
        }
    }
}
