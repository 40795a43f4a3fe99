//! Turns a block of activations into the tables that the bits of a plane index.
//!
//! Each part of a block is rounded to integers in a unit of its own. An entry is the
//! sum of `|x|` over the columns in which sign bit and activation agree. So no entry is negative, and
//! with `T` as the block's total of `|x|`, a real plane whose entries total `P` sums to `2 P - T`. For the
//! totals `P` and `Q` of a complex term's planes, the real-axis weights sum to `P + Q - T` and the
//! imaginary-axis ones to `P - Q`.
//!
//! For entries of a word, every instruction set gets the same integers, so all compute the same sums. Entries of a byte
//! need a coarser unit, which `byte_tables` chooses.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use fairyfuse_shapes::tables::{Entries, HEADER_BYTES, HEADER_TOTALS, HEADER_UNITS, LOW_DIGIT_BITS, Tables};

use super::byte_tables;
#[cfg(vectors)]
use crate::kernel::Backend;
use crate::kernel::common_rounding::RoundedBlock;
use crate::kernel::layout::{BLOCK_COLUMNS, Form, Parts, QUARTER};
#[cfg(neon)]
use crate::kernel::neon::tables::nibble_byte_tables;
use crate::kernel::simd::{LANES, Simd};
#[cfg(x86)]
use crate::kernel::x86::tables::{nibble_byte_tables, wide_byte_tables, wide_digit_tables, wide_tables};
use crate::kernel::{Cpu, Lookup};

/// The most that `|x|` may add up to in a quarter of a block, with half a unit per column kept for
/// rounding. It fits AVX2's two digits of 5 and 8 bits, and four of it fit a signed 16-bit lane.
const QUARTER_TOTAL: f32 = (8191 - QUARTER / 2) as f32;
/// Moves an integer into the high half of 32 bits.
pub(super) const UNIT_SHIFT: f32 = 65536.0;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Header {
    /// Per part, the value of 1 in the *high* half of a 32-bit integer, which is how totals are widened.
    pub units: [f32; 2],
    /// Per part, `T`, twice over to fill a 32-bit broadcast.
    pub totals: [[i16; 2]; 2],
    padding: [u8; 48],
}

/// A block's rounded activations, by part.
pub(super) type Rounded = [[i16; BLOCK_COLUMNS]; 2];
/// By digit, the sums for 4 bits.
type NibbleTable = [[u8; 16]; 2];

// The generated routines read these types by the shared numbers.
const _: () = {
    assert!(size_of::<Header>() == HEADER_BYTES);
    assert!(offset_of!(Header, units) == HEADER_UNITS && offset_of!(Header, totals) == HEADER_TOTALS);
    assert!(size_of::<NibbleTable>() == Tables::NIBBLE.table_bytes);
};

/// Bytes of a block's header and tables.
#[inline]
pub(crate) fn block_bytes(lookup: Lookup, form: Form) -> usize {
    lookup.backend().map_or(HEADER_BYTES + size_of::<Rounded>(), |backend| backend.tables().block_bytes(form))
}

/// Fills `out` for one block of an input. Missing columns count as zero.
pub(crate) fn build_tables(lookup: Lookup, form: Form, parts: Parts<'_>, out: &mut [u8]) {
    dispatch!(lookup.cpu(), |simd| {
        let (mut rounded, mut units): (Rounded, _) = ([[0; BLOCK_COLUMNS]; 2], [0.0; 2]);
        for part in 0..form.parts() {
            units[part] = round(simd, lookup, parts[part], &mut rounded[part]);
        }
        fill(lookup, form, units, &rounded[..form.parts()], out);
    });
}

/// The same for real planes, from a block that is rounded already.
pub(crate) fn tables_of_rounded(lookup: Lookup, block: &RoundedBlock, out: &mut [u8]) {
    let present = std::slice::from_ref(&block.integers);
    dispatch!(lookup.cpu(), |_simd| fill(lookup, Form::Real, [block.unit, 0.0], present, out));
}

/// Fills `out` from the parts that are `present`, and their `units`.
#[inline(always)]
fn fill(lookup: Lookup, form: Form, units: [f32; 2], present: &[[i16; BLOCK_COLUMNS]], out: &mut [u8]) {
    assert_eq!(out.len(), block_bytes(lookup, form));
    let (header, tables) = out.split_at_mut(HEADER_BYTES);
    let header: &mut Header = bytemuck::from_bytes_mut(header);
    for (part, x) in present.iter().enumerate() {
        header.units[part] = units[part] / UNIT_SHIFT;
        header.totals[part] = [x.iter().fold(0, |total, x| total + x.abs()); 2];
    }
    match lookup.backend() {
        #[cfg(x86)]
        Some(Backend::Avx512Vbmi) => wide_digit_tables(present, bytemuck::cast_slice_mut(tables)),
        #[cfg(x86)]
        Some(Backend::Avx512) => wide_tables(present, bytemuck::cast_slice_mut(tables)),
        #[cfg(x86)]
        Some(Backend::Avx2) => nibble_tables(present, bytemuck::cast_slice_mut(tables)),
        #[cfg(neon)]
        Some(Backend::Neon) => nibble_tables(present, bytemuck::cast_slice_mut(tables)),
        #[cfg(x86)]
        // SAFETY: `lookup` proves AVX-512 with VBMI.
        Some(Backend::Avx512VbmiBytes) => unsafe {
            wide_byte_tables(present, bytemuck::cast_slice_mut(tables))
        },
        #[cfg(x86)]
        // SAFETY: `lookup` proves AVX2.
        Some(Backend::Avx512Bytes | Backend::Avx2Bytes) => unsafe {
            nibble_byte_tables(present, bytemuck::cast_slice_mut(tables))
        },
        #[cfg(neon)]
        // SAFETY: `lookup` proves NEON.
        Some(Backend::NeonBytes) => unsafe { nibble_byte_tables(present, bytemuck::cast_slice_mut(tables)) },
        None => {
            let rounded = std::array::from_fn(|part| *present.get(part).unwrap_or(&[0; BLOCK_COLUMNS]));
            *bytemuck::from_bytes_mut::<Rounded>(tables) = rounded;
        }
    }
}

/// The sizes `|x|` of one part of a block.
pub(super) type Sizes<S> = [<S as Simd>::Vector; BLOCK_COLUMNS / LANES];

/// Rounds one part of a block, and returns its unit.
#[inline(always)]
pub(super) fn round<S: Simd>(
    simd: S,
    lookup: Lookup,
    values: &[f32],
    rounded: &mut [i16; BLOCK_COLUMNS],
) -> f32 {
    let values = simd.load_block(values);
    let mut sizes = values;
    let mut all = simd.splat(0.0);
    for size in &mut sizes {
        *size = simd.abs(*size);
        all = simd.add(all, *size);
    }
    if !simd.sum(all).is_finite() {
        return f32::NAN; // Spreads to every output, as it would through a dense layer.
    }
    let (largest, most) = bound(simd, lookup, &sizes);
    let scale = most / largest;
    if scale.is_finite() {
        for (values, out) in values.into_iter().zip(rounded.as_chunks_mut::<LANES>().0) {
            let integers = simd.round_to_i32(simd.mul(values, simd.splat(scale)));
            out.iter_mut().zip(integers).for_each(|(out, x)| *out = x as i16);
        }
    }
    largest / most
}

/// The largest total of `sizes` that has a bound, and that bound.
#[inline(always)]
pub(in crate::kernel) fn bound<S: Simd>(simd: S, lookup: Lookup, sizes: &Sizes<S>) -> (f32, f32) {
    match lookup.backend() {
        #[cfg(x86)]
        Some(Backend::Avx512VbmiBytes) => byte_tables::largest_of_six(simd, sizes),
        _ if lookup.entries() == Entries::Bytes => byte_tables::largest_of_four(simd, sizes),
        _ => (largest_quarter(simd, sizes), QUARTER_TOTAL),
    }
}

#[inline(always)]
fn largest_quarter<S: Simd>(simd: S, sizes: &Sizes<S>) -> f32 {
    let mut largest = 0.0_f32;
    for &[first, second] in sizes.as_chunks::<{ QUARTER / LANES }>().0 {
        largest = largest.max(simd.sum(simd.add(first, second)));
    }
    largest
}

/// The entries for `BITS` columns. A set bit is a negative sign, so it takes its column's value off.
#[inline(always)]
pub(in crate::kernel) fn entries<const BITS: usize, const N: usize>(columns: [i16; BITS]) -> [i16; N] {
    let masks: &[[i16; N]; BITS] = &const {
        let mut masks = [[0; N]; BITS];
        let mut at = 0;
        while at < BITS * N {
            masks[at / N][at % N] = -((((at % N) >> (at / N)) & 1) as i16);
            at += 1;
        }
        masks
    };
    let mut table = [columns.iter().map(|&x| x.max(0)).sum::<i16>(); N];
    // Seen as constants, the masks would be folded into scalar code and shuffles.
    for (x, mask) in columns.into_iter().zip(std::hint::black_box(masks)) {
        for (entry, mask) in table.iter_mut().zip(mask) {
            *entry -= x & mask;
        }
    }
    table
}

/// The low digit of every entry, and then the high one.
#[inline(always)]
pub(in crate::kernel) fn digits<const N: usize>(entries: [i16; N]) -> [[u8; N]; 2] {
    let mut digits = [[0; N]; 2];
    for (at, entry) in entries.into_iter().enumerate() {
        digits[0][at] = (entry & ((1 << LOW_DIGIT_BITS) - 1)) as u8;
        digits[1][at] = (entry >> LOW_DIGIT_BITS) as u8;
    }
    digits
}

#[inline(always)]
fn nibble_tables(rounded: &[[i16; BLOCK_COLUMNS]], tables: &mut [NibbleTable]) {
    let parts = rounded.len();
    for (part, x) in rounded.iter().enumerate() {
        for (lookup, &columns) in x.as_chunks::<4>().0.iter().enumerate() {
            tables[lookup * parts + part] = digits(entries::<4, 16>(columns));
        }
    }
}
