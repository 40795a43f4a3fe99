//! Tables whose entries have one byte. The unit makes `|x|` add up to at most 255 in the columns of every lookup.
//!
//! Each column offers two *choices*: what it adds to an entry in which its bit is clear, and to one in which it is set.
//! One shuffle then gives a column's share of every entry in a table. Each architecture's `tables` does the shuffles.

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

/// The largest total of a lookup of four columns, and the most that it may be.
#[inline(always)]
pub(super) fn largest_of_four<S: Simd>(simd: S, sizes: &Sizes<S>) -> (f32, f32) {
    let mut largest = simd.splat(0.0);
    for &sizes in sizes {
        let pairs = simd.add(sizes, simd.exchange(sizes, 1));
        largest = simd.max(largest, simd.add(pairs, simd.exchange(pairs, 2)));
    }
    (simd.largest(largest), most(4))
}

/// The same for lookups of six.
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

/// The two choices of each column of a block, and zeros for a register to read past its end.
#[inline(always)]
pub(in crate::kernel) fn choices(rounded: &[i16; BLOCK_COLUMNS]) -> [u8; 2 * BLOCK_COLUMNS + 64] {
    let mut choices = [0_u16; BLOCK_COLUMNS + 32];
    for (choices, &x) in choices.iter_mut().zip(rounded) {
        // A set bit is a negative sign, which agrees with a negative value.
        *choices = x.max(0) as u16 | (x.wrapping_neg().max(0) as u16) << 8;
    }
    bytemuck::cast(choices)
}

/// For each bit of an index, which of the choices of `columns` each entry takes.
pub(in crate::kernel) const fn picks<const BITS: usize, const ENTRIES: usize>(
    columns: [usize; BITS],
) -> [[u8; ENTRIES]; BITS] {
    let mut picks = [[0; ENTRIES]; BITS];
    let mut at = 0;
    while at < BITS * ENTRIES {
        let (bit, entry) = (at / ENTRIES, at % ENTRIES);
        picks[bit][entry] = (2 * columns[bit] + (entry >> bit & 1)) as u8;
        at += 1;
    }
    picks
}
