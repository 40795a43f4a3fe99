//! Rows that lie in one stored tensor, in one [`Encoding`].

use std::path::Path;

use fairyfuse_families::Placement;
use rayon::prelude::*;

use super::stored::StoredRows;
use crate::error::{Error, Result};
use crate::kernel::grid::Stretch;
use crate::os::Bytes;
use crate::quantize::{Precision, StoredGrid};
use crate::source::encoding::{Encoding, trit};

/// How the rows of a matrix are stored.
#[derive(Clone, Copy, PartialEq)]
enum Order {
    Plain,
    /// As columns, as in GPT-2's `Conv1D`.
    Transposed,
    /// With four rows in the bits of each stored one. The first quarter of the rows has the lowest bits.
    Quartered,
}

impl Order {
    fn of(placement: &Placement, encoding: Encoding) -> Self {
        match placement.shape.len() {
            2.. if encoding.name == Encoding::FOUR_TRITS.name => Self::Quartered,
            2.. if placement.is_transposed => Self::Transposed,
            _ => Self::Plain,
        }
    }
}

pub(in crate::source) struct Encoded {
    bytes: Bytes,
    encoding: Encoding,
    order: Order,
    rows: usize,
    columns: usize,
}

/// Checks the shape that was `found` against the one that the configuration implies.
pub(in crate::source) fn check_shape(
    path: &Path,
    placement: &Placement,
    encoding: Encoding,
    found: &[usize],
) -> Result<()> {
    let Placement { name, shape, .. } = placement;
    let order = Order::of(placement, encoding);
    let wanted = match (order, &shape[..]) {
        (Order::Transposed, &[ref stack @ .., rows, columns]) => [stack, &[columns, rows]].concat(),
        (Order::Quartered, &[rows, columns]) => vec![rows.div_ceil(4), columns],
        _ => shape.clone(),
    };
    // Formats differ in whether they keep a dimension of one.
    let is_kept = |size: &&usize| **size != 1;
    let problem = if !found.iter().filter(is_kept).eq(wanted.iter().filter(is_kept)) {
        format!(
            "tensor {name} has shape {found:?}, but the config implies {wanted:?}; check that they belong together"
        )
    } else if encoding.is_quantised()
        && (order == Order::Transposed || !shape[shape.len() - 1].is_multiple_of(encoding.block_values))
    {
        format!("tensor {name} has rows that its type cannot hold")
    } else {
        return Ok(());
    };
    Err(Error::invalid_file(path, problem))
}

impl Encoded {
    /// The rows that `placement` spans among `bytes`, which have the shape that was `found`. A vector is one row.
    pub fn new(
        path: &Path,
        placement: &Placement,
        mut bytes: Bytes,
        encoding: Encoding,
        found: &[usize],
    ) -> Result<Self> {
        check_shape(path, placement, encoding, found)?;
        let Placement { shape, span, .. } = placement;
        let (columns, all_rows) = (shape[shape.len() - 1], shape[..shape.len() - 1].iter().product());
        let rows = if shape.len() == 1 { 1 } else { span.len() };
        if rows < all_rows {
            bytes = bytes.slice(encoding.bytes(span.start * columns)..encoding.bytes(span.end * columns));
        }
        Ok(Self { bytes, encoding, order: Order::of(placement, encoding), rows, columns })
    }

    /// The bytes of `count` values from the `first` on.
    fn values(&self, first: usize, count: usize) -> &[u8] {
        &self.bytes[self.encoding.bytes(first)..][..self.encoding.bytes(count)]
    }
}

impl StoredRows for Encoded {
    fn size(&self) -> (usize, usize) {
        (self.rows, self.columns)
    }

    fn read(&self, row: usize, out: &mut [f32]) {
        match self.order {
            Order::Plain => self.read_part(row, out),
            Order::Quartered => {
                let stored_rows = self.rows.div_ceil(4);
                let shift = 2 * (row / stored_rows);
                for (value, byte) in out.iter_mut().zip(&self.bytes[row % stored_rows * self.columns..]) {
                    *value = trit(byte >> shift);
                }
            }
            Order::Transposed => {
                for (column, out) in out.chunks_mut(1).enumerate() {
                    self.encoding.decode(self.values(column * self.rows + row, 1), out);
                }
            }
        }
    }

    fn read_part(&self, part: usize, out: &mut [f32]) {
        match self.order {
            Order::Quartered => self.read(part, out),
            _ => self.encoding.decode(self.values(part * self.columns, self.columns), out),
        }
    }

    fn release(&self) {
        self.bytes.release();
    }

    fn quantised_bits(&self) -> Option<f64> {
        let Encoding { block_bytes, block_values, .. } = self.encoding;
        (self.encoding.is_quantised() || self.encoding.is_fp8())
            .then(|| 8.0 * block_bytes as f64 / block_values as f64)
    }

    fn precision(&self) -> Precision {
        self.encoding.precision
    }

    fn grid(&self) -> Option<StoredGrid> {
        self.encoding.scheme.map(|scheme| StoredGrid { scheme, order: Vec::new() })
    }

    fn read_stretches(&self, row: usize, out: &mut [Stretch]) {
        self.encoding.unpack(self.values(row * self.columns, self.columns), out);
    }

    fn has_valid_codes(&self) -> bool {
        self.bytes
            .par_chunks(self.encoding.bytes(self.columns))
            .all(|bytes| self.encoding.has_valid_codes(bytes))
    }
}
