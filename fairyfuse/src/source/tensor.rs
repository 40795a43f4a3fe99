//! One tensor of a checkpoint, read in place.

use std::path::{Path, PathBuf};

use half::slice::HalfFloatSliceExt;
use half::{bf16, f16};
use rayon::prelude::*;
use safetensors::Dtype;

use crate::os::Bytes;
use crate::quantize::{Matrix, Precision};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    F32,
    F16,
    Bf16,
}

impl Encoding {
    pub fn of_dtype(dtype: Dtype) -> Option<Self> {
        match dtype {
            Dtype::F32 => Some(Self::F32),
            Dtype::F16 => Some(Self::F16),
            Dtype::BF16 => Some(Self::Bf16),
            _ => None,
        }
    }

    /// Bytes that `count` values take.
    fn bytes(self, count: usize) -> usize {
        count * if self == Self::F32 { 4 } else { 2 }
    }

    fn decode(self, bytes: &[u8], out: &mut [f32]) {
        fn each<const N: usize>(bytes: &[u8], out: &mut [f32], read: impl Fn([u8; N]) -> f32) {
            out.iter_mut().zip(bytes.as_chunks().0).for_each(|(out, &bytes)| *out = read(bytes));
        }
        match self {
            Self::F32 => each(bytes, out, f32::from_le_bytes),
            Self::Bf16 => each(bytes, out, |bytes| {
                f32::from_bits(u32::from(bf16::from_le_bytes(bytes).to_bits()) << 16)
            }),
            Self::F16 => match bytemuck::try_cast_slice::<_, f16>(bytes) {
                Ok(values) => values.convert_to_f32_slice(out),
                Err(_) => each(bytes, out, |bytes| f16::from_le_bytes(bytes).to_f32()),
            },
        }
    }
}

/// How the rows of a matrix are stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Plain,
    /// As columns, as in GPT-2's `Conv1D`.
    Transposed,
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
        match self.encoding {
            Encoding::F32 => Precision::F32,
            Encoding::F16 => Precision::F16,
            Encoding::Bf16 => Precision::Bf16,
        }
    }

    fn read_row(&self, row: usize, out: &mut [f32]) {
        let read = |first, out: &mut [f32]| {
            self.encoding
                .decode(&self.bytes[self.encoding.bytes(first)..][..self.encoding.bytes(out.len())], out);
        };
        match self.order {
            Order::Plain => read(row * self.columns, out),
            Order::Transposed => {
                out.chunks_mut(1).enumerate().for_each(|(column, out)| read(column * self.rows + row, out))
            }
        }
    }
}
