//! Tables whose entries have one byte. The unit makes `|x|` add up to at most 255 in the columns of every lookup.

use std::hint::black_box;

use fairyfuse_shapes::tables::Tables;

use super::tables::Sizes;
use crate::kernel::layout::BLOCK_COLUMNS;
use crate::kernel::simd::Simd;

// The generated routines read these tables by the shared numbers.
const _: () = assert!(Tables::NIBBLE_BYTES.table_bytes == 1 << 4 && Tables::WIDE_BYTES.table_bytes == 1 << 6);

/// What `|x|` may add up to in so many `columns`, with half a unit for each kept for rounding.
const fn most(columns: usize) -> f32 {
    (255 - columns / 2) as f32
}

/// The largest total of a lookup of [`nibbles`], and the most that it may be.
#[inline(always)]
pub(super) fn largest_of_four<S: Simd>(simd: S, sizes: &Sizes<S>) -> (f32, f32) {
    let mut largest = simd.splat(0.0);
    for &sizes in sizes {
        let pairs = simd.add(sizes, simd.exchange(sizes, 1));
        largest = simd.max(largest, simd.add(pairs, simd.exchange(pairs, 2)));
    }
    (simd.largest(largest), most(4))
}

/// The same for [`wide`].
#[cfg(x86)]
#[inline(always)]
pub(super) fn largest_of_six<S: Simd>(simd: S, sizes: &Sizes<S>) -> (f32, f32) {
    let low_bits = simd.load(&std::array::from_fn(|lane| if lane % 8 < 6 { 1.0 } else { 0.0 }));
    let mut largest = simd.splat(0.0);
    // For each line, and for two more that fill the last triple, the total of its top two columns.
    let mut tops = [0.0; 18];
    for (&sizes, tops) in sizes.iter().zip(tops.as_chunks_mut().0) {
        let pairs = simd.add(sizes, simd.exchange(sizes, 1));
        *tops = [simd.to_array(pairs)[6], simd.to_array(pairs)[14]];
        let low_pairs = simd.mul(pairs, low_bits);
        let fours = simd.add(low_pairs, simd.exchange(low_pairs, 2));
        largest = simd.max(largest, simd.add(fours, simd.exchange(fours, 4)));
    }
    let mut largest = simd.largest(largest);
    for &[a, b, c] in tops.as_chunks().0 {
        largest = if a + b + c > largest { a + b + c } else { largest };
    }
    (largest, most(6))
}

/// For every four columns, a table for each part.
#[inline(always)]
pub(super) fn nibbles(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [[u32; 4]]) {
    let masks = masks::<4, 4>();
    for (part, x) in rounded.iter().enumerate() {
        let columns = Columns::new(x);
        for (lookup, tables) in tables.chunks_exact_mut(rounded.len()).enumerate().take(BLOCK_COLUMNS / 4) {
            tables[part] = columns.table(&masks, [0, 1, 2, 3].map(|column| 4 * lookup + column));
        }
    }
}

/// For every three lines, the table of their top bits, and then one for the low 6 bits of each.
#[cfg(x86)]
#[inline(always)]
pub(super) fn wide(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [[u32; 16]]) {
    let masks = masks::<6, 16>();
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        let columns = Columns::new(x);
        for line in 0..BLOCK_COLUMNS / 8 {
            let low_bits = [0, 1, 2, 3, 4, 5].map(|column| 8 * line + column);
            tables[(line + line / 3 + 1) * parts + part] = columns.table(&masks, low_bits);
        }
        for triple in 0..BLOCK_COLUMNS.div_ceil(24) {
            let top_bits = [6, 7, 14, 15, 22, 23].map(|column| 24 * triple + column);
            tables[4 * triple * parts + part] = columns.table(&masks, top_bits);
        }
    }
}

/// By bit of an index, the entries that have it set. Four entries lie in each word.
#[inline(always)]
fn masks<const BITS: usize, const WORDS: usize>() -> [[u32; WORDS]; BITS] {
    // Seen as constants, the masks would be folded into scalar code and shuffles.
    *black_box(
        &const {
            let mut masks = [[0; WORDS]; BITS];
            let mut at = 0;
            while at < BITS * 4 * WORDS {
                let (bit, entry) = (at / (4 * WORDS), at % (4 * WORDS));
                masks[bit][entry / 4] |= (0xFF * ((entry >> bit) & 1) as u32) << (8 * (entry % 4));
                at += 1;
            }
            masks
        },
    )
}

/// Rounded values, each four times in a word, since a word is broadcast by its load alone. Zeros fill the last triple.
struct Columns {
    /// Modulo 256.
    values: [u32; BLOCK_COLUMNS + 16],
    /// The positive values, and zero for the others.
    positives: [u32; BLOCK_COLUMNS + 16],
}

impl Columns {
    #[inline(always)]
    fn new(rounded: &[i16; BLOCK_COLUMNS]) -> Self {
        let four_times = |x: i16| u32::from(x as u8) * 0x0101_0101;
        let mut columns = Self { values: [0; _], positives: [0; _] };
        for (at, &x) in rounded.iter().enumerate() {
            (columns.values[at], columns.positives[at]) = (four_times(x), four_times(x.max(0)));
        }
        columns
    }

    /// The entries for some `columns`. A set bit is a negative sign, so it takes its column's value off.
    #[inline(always)]
    fn table<const BITS: usize, const WORDS: usize>(
        &self,
        masks: &[[u32; WORDS]; BITS],
        columns: [usize; BITS],
    ) -> [u32; WORDS] {
        let mut table = [columns.iter().map(|&column| self.positives[column]).sum::<u32>(); WORDS];
        for (column, mask) in columns.into_iter().zip(masks) {
            let taken = mask.map(|mask| self.values[column] & mask);
            let entries: &mut [u8] = bytemuck::cast_slice_mut(&mut table);
            for (entry, taken) in entries.iter_mut().zip(bytemuck::cast_slice::<_, u8>(&taken)) {
                *entry = entry.wrapping_sub(*taken);
            }
        }
        table
    }
}
