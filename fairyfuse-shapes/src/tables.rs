//! The tables of ready-made sums that the `permute` kernel reads.
//!
//! Each block of an input becomes a header and then its *lookups*. A lookup has one table for each part.

use crate::geometry::{BLOCK_COLUMNS, Form, LINE, LINE_COLUMNS};

/// Bytes before a block's first table.
pub const HEADER_BYTES: usize = 64;
/// Where the header has each part's unit, as an F32.
pub const HEADER_UNITS: usize = 0;
/// Where the header has each part's total, as two equal 16-bit integers.
pub const HEADER_TOTALS: usize = 8;

/// The bits of an entry's low digit, where entries are split into two bytes.
pub const LOW_DIGIT_BITS: usize = 5;

/// The size of the entries of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entries {
    /// Up to 13 bits, in one 16-bit word or two digits. Every back end gives the same sums.
    Words,
    /// One byte, which takes about two thirds of the instructions.
    Bytes,
}

/// The tables of one back end.
#[derive(Clone, Copy)]
pub struct Tables {
    /// Lookups in a whole block.
    pub lookups: usize,
    /// Bytes of one table.
    pub table_bytes: usize,
    /// Bytes of the indices that one term of a tile has for one lookup.
    pub index_bytes: usize,
}

impl Tables {
    /// For AVX2 and NEON: 4 bits pick one of 16 entries, which are stored as all low digits and then all high ones.
    pub const NIBBLE: Self = Self { lookups: BLOCK_COLUMNS / 4, table_bytes: 2 * 16, index_bytes: LINE };

    /// For AVX-512: 6 bits pick one of 64 entries of 16 bits. Each line has a lookup, and the two bits that
    /// are left over in each of three lines make one more.
    pub const WIDE: Self = Self {
        lookups: BLOCK_COLUMNS / LINE_COLUMNS + (BLOCK_COLUMNS / LINE_COLUMNS).div_ceil(3),
        table_bytes: 2 * 64,
        index_bytes: 2 * LINE,
    };

    /// For AVX-512 VBMI: 6 bits pick one of 64 entries, which are stored by digit. Each line has a lookup, and the
    /// two bits that are left over in each of two lines make one more. A batch keeps only the indices of that one.
    pub const WIDE_DIGITS: Self =
        Self { lookups: BLOCK_COLUMNS / LINE_COLUMNS * 3 / 2, table_bytes: 2 * 64, index_bytes: LINE };

    /// [`NIBBLE`](Self::NIBBLE) with entries of one byte.
    pub const NIBBLE_BYTES: Self = Self { table_bytes: 16, ..Self::NIBBLE };

    /// [`WIDE`](Self::WIDE) with entries of one byte. A batch keeps only the indices of the bits that are left over.
    pub const WIDE_BYTES: Self = Self { table_bytes: 64, index_bytes: LINE, ..Self::WIDE };

    /// Where a table lies, from the start of its block's header.
    pub const fn offset(self, form: Form, lookup: usize, part: usize) -> usize {
        HEADER_BYTES + (lookup * form.parts() + part) * self.table_bytes
    }

    /// Bytes of the indices of so many `terms` in a block, which a batch keeps for its later tokens.
    pub const fn kept_bytes(self, terms: usize) -> usize {
        terms * self.lookups * self.index_bytes
    }

    /// Bytes of a block's header and tables.
    pub const fn block_bytes(self, form: Form) -> usize {
        self.offset(form, self.lookups, 0)
    }
}
