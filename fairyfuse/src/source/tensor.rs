//! One tensor of a checkpoint, read in place.

use std::path::{Path, PathBuf};

use rayon::prelude::*;

use super::encoding::Encoding;
use crate::error::{Error, Result};
use crate::os::Bytes;
use crate::quantize::{Matrix, Precision};

/// How the rows of a matrix are stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Plain,
    /// As columns, as in GPT-2's `Conv1D`.
    Transposed,
    /// With rows `i` and `i + head_dim / 2` of each head side by side, or in a vector, those values.
    Paired {
        head_dim: usize,
    },
}

/// A matrix, or a vector as a matrix of one row.
pub(crate) struct Tensor {
    path: PathBuf,
    name: String,
    bytes: Bytes,
    encoding: Encoding,
    order: Order,
    rows: usize,
    columns: usize,
}

impl Tensor {
    /// Checks the shape that was `found` against the one that the configuration implies.
    pub(super) fn new(
        (path, name): (&Path, String),
        bytes: Bytes,
        encoding: Encoding,
        order: Order,
        found: &[usize],
        shape: &[usize],
    ) -> Result<Self> {
        let wanted: Vec<_> =
            if order == Order::Transposed { shape.iter().rev().copied().collect() } else { shape.into() };
        if found != wanted {
            let problem = format!(
                "tensor {name} has shape {found:?}, but the config implies {wanted:?}; check that they belong together"
            );
            return Err(Error::invalid_file(path, problem));
        }
        let (rows, columns) = if let [rows, columns] = *shape { (rows, columns) } else { (1, shape[0]) };
        Ok(Self { path: path.into(), name, bytes, encoding, order, rows, columns })
    }

    /// Checks that every value is finite and no larger than `limit`.
    pub fn check_values(&self, limit: f32) -> Result<()> {
        let rows = self.bytes.par_chunks(self.encoding.bytes(self.columns));
        let largest = rows.map_init(
            || vec![0.0; self.columns],
            |values, bytes| {
                self.encoding.decode(bytes, values);
                // Without their signs, floats order as their bits do, with NaN above all.
                values.iter().fold(0, |most, x| x.abs().to_bits().max(most))
            },
        );
        let problem = match f32::from_bits(largest.max().unwrap_or(0)) {
            largest if largest <= limit => return Ok(()),
            largest if largest.is_nan() => "NaN".into(),
            f32::INFINITY => "an infinite value".into(),
            largest => format!("a value of size {largest:e}, where the limit is {limit}"),
        };
        Err(Error::invalid_file(
            &self.path,
            format!("tensor {} holds {problem}; the checkpoint is damaged, so get it again", self.name),
        ))
    }

    /// Whether it has the values of `other`, which has its shape.
    pub(super) fn equals(&self, other: &Self) -> bool {
        let scratch = || [vec![0.0; self.columns], vec![0.0; self.columns]];
        let rows = (0..self.rows).into_par_iter().map_init(scratch, |[ours, theirs], row| {
            self.read_row(row, ours);
            other.read_row(row, theirs);
            ours == theirs
        });
        rows.all(|is_equal| is_equal)
    }

    /// Lets go of the memory that reading it took.
    pub fn release(&self) {
        self.bytes.release();
    }
}

impl Matrix for Tensor {
    fn size(&self) -> (usize, usize) {
        (self.rows, self.columns)
    }

    fn precision(&self) -> Precision {
        self.encoding.precision
    }

    fn read_row(&self, row: usize, out: &mut [f32]) {
        let read = |first, out: &mut [f32]| {
            self.encoding
                .decode(&self.bytes[self.encoding.bytes(first)..][..self.encoding.bytes(out.len())], out);
        };
        match self.order {
            Order::Plain => read(row * self.columns, out),
            Order::Paired { head_dim } => {
                let stored = |at: usize| {
                    at / head_dim * head_dim + at % (head_dim / 2) * 2 + at % head_dim / (head_dim / 2)
                };
                if self.rows > 1 {
                    return read(stored(row) * self.columns, out);
                }
                read(0, out);
                let paired = out.to_vec();
                out.iter_mut().enumerate().for_each(|(at, out)| *out = paired[stored(at)]);
            }
            Order::Transposed => {
                out.chunks_mut(1).enumerate().for_each(|(column, out)| read(column * self.rows + row, out))
            }
        }
    }
}
