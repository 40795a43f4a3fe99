//! One tensor of a checkpoint, read in place.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fairyfuse_families::{Mapping, Placement};
use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::kernel::{Cpu, Rotation};
use crate::os::Bytes;
use crate::quantize::{LARGEST_WEIGHT, Matrix, Precision};
use crate::source::encoding::{Encoding, mxfp4, trit};

/// How the rows of a matrix are stored.
#[derive(Clone, Copy, PartialEq)]
enum Order {
    Plain,
    /// As columns, as in GPT-2's `Conv1D`.
    Transposed,
    /// With four rows in the bits of each stored one. The first quarter of the rows has the lowest bits.
    Quartered,
}

/// How stored values become weights.
enum Scaling {
    None,
    Times(f32),
    /// They are rounded to this step, to its negative or to zero.
    Ternary(f32),
    /// Each block has a power of two, in a byte of these.
    Exponents(Bytes),
}

/// A matrix, or a vector as a matrix of one row.
pub(crate) struct Tensor {
    path: PathBuf,
    name: String,
    bytes: Bytes,
    encoding: Encoding,
    order: Order,
    scaling: Scaling,
    /// Of what is stored.
    rows: usize,
    columns: usize,
    /// The stored rows and columns that it has, unless it has all in their order.
    row_order: Option<Vec<usize>>,
    column_order: Option<Vec<usize>>,
    mapping: Mapping,
    /// A rotation that is folded into the stored rows, and is undone as they are read.
    fold: Option<Arc<Rotation>>,
}

impl Tensor {
    /// Checks the shape that was `found` against the one that the configuration implies, and takes the part of the
    /// `bytes` that `placement` points at.
    pub(in crate::source) fn new(
        path: &Path,
        placement: Placement,
        mut bytes: Bytes,
        encoding: Encoding,
        found: &[usize],
    ) -> Result<Self> {
        let Placement { name, shape, span, entries, columns: column_order, mapping, is_transposed, .. } =
            placement;
        let order = match shape.len() {
            2.. if encoding.name == Encoding::FOUR_TRITS.name => Order::Quartered,
            2.. if is_transposed => Order::Transposed,
            _ => Order::Plain,
        };
        let wanted = match (order, &shape[..]) {
            (Order::Transposed, &[ref stack @ .., rows, columns]) => [stack, &[columns, rows]].concat(),
            (Order::Quartered, &[rows, columns]) => vec![rows.div_ceil(4), columns],
            _ => shape.clone(),
        };
        // Formats differ in whether they keep a dimension of one.
        let is_kept = |size: &&usize| **size != 1;
        if !found.iter().filter(is_kept).eq(wanted.iter().filter(is_kept)) {
            let problem = format!(
                "tensor {name} has shape {found:?}, but the config implies {wanted:?}; check that they belong together"
            );
            return Err(Error::invalid_file(path, problem));
        }
        let columns = shape[shape.len() - 1];
        if !columns.is_multiple_of(encoding.block_values) {
            return Err(Error::invalid_file(
                path,
                format!("tensor {name} has rows that its type cannot hold"),
            ));
        }
        let (rows, row_order, column_order) = if shape.len() == 1 {
            let is_whole = entries.is_none() && span.len() == columns;
            let entries = entries.unwrap_or_else(|| (0..span.len()).collect());
            (1, None, (!is_whole).then(|| entries.iter().map(|at| span.start + at).collect()))
        } else {
            if span.len() < shape[..shape.len() - 1].iter().product() {
                bytes = bytes.slice(encoding.bytes(span.start * columns)..encoding.bytes(span.end * columns));
            }
            (span.len(), entries, column_order)
        };
        Ok(Self {
            path: path.into(),
            name,
            bytes,
            encoding,
            order,
            scaling: Scaling::None,
            rows,
            columns,
            row_order,
            column_order,
            mapping,
            fold: None,
        })
    }

    /// With the rotation taken out that is folded into it, if one is.
    pub(crate) fn unfolded(self, fold: Option<Arc<Rotation>>) -> Self {
        Self { fold, ..self }
    }

    /// With every value times `scale`.
    pub(crate) fn scaled(self, scale: f32) -> Result<Self> {
        if !scale.is_finite() {
            return Err(self.damaged("a scale that is not finite"));
        }
        Ok(Self { scaling: Scaling::Times(scale), ..self })
    }

    /// With each block times a power of two. `exponents` has a byte for each block of this tensor's stored rows.
    pub(in crate::source) fn with_exponents(self, exponents: Bytes) -> Self {
        Self { scaling: Scaling::Exponents(exponents), ..self }
    }

    /// With its values rounded as BitNet rounds latent weights: to a step of their mean size.
    pub(crate) fn made_ternary(self) -> Result<Self> {
        const LEAST_STEP: f32 = 1e-5;
        self.check_values(LARGEST_WEIGHT)?;
        let sums: Vec<f64> =
            self.map_stored_rows(|values| values.iter().map(|x| f64::from(x.abs())).sum()).collect();
        let mean = sums.iter().sum::<f64>() / (self.rows * self.columns) as f64;
        self.release();
        Ok(Self { scaling: Scaling::Ternary((mean as f32).max(LEAST_STEP)), ..self })
    }

    /// The bits of each value, if they are stored in a quantised type.
    pub fn quantised_bits(&self) -> Option<f64> {
        let Encoding { block_bytes, block_values, .. } = self.encoding;
        let bytes = block_bytes + usize::from(matches!(self.scaling, Scaling::Exponents(_)));
        self.encoding.is_quantised().then(|| 8.0 * bytes as f64 / block_values as f64)
    }

    /// Checks that every value is defined, finite and no larger than `limit`.
    pub fn check_values(&self, limit: f32) -> Result<()> {
        if !self.stored_rows().all(|bytes| self.encoding.has_valid_codes(bytes)) {
            return Err(self.damaged("a code that is out of range for ternary weights"));
        }
        // Without their signs, floats order as their bits do, with NaN above all.
        let largest =
            self.map_stored_rows(|values| values.iter().fold(0, |most, x| x.abs().to_bits().max(most)));
        let mut largest =
            if self.order == Order::Quartered { 1.0 } else { f32::from_bits(largest.max().unwrap_or(0)) };
        match &self.scaling {
            Scaling::Times(scale) => largest *= scale.abs(),
            Scaling::Exponents(exponents) => {
                largest *= mxfp4::scale(exponents.iter().copied().max().unwrap_or(0))
            }
            Scaling::None | Scaling::Ternary(_) => {}
        }
        if self.mapping == Mapping::NegativeExp && largest.is_finite() {
            let most = self.map_stored_rows(|values| values.iter().copied().fold(0.0, f32::max));
            largest = most.reduce(|| 0.0, f32::max).exp();
        }
        let problem = match largest {
            _ if largest <= limit => return Ok(()),
            _ if largest.is_finite() => format!("a value of size {largest:e}, where the limit is {limit}"),
            _ if self.encoding.is_quantised() => "a scale that is not finite".into(),
            f32::INFINITY => "an infinite value".into(),
            _ => "NaN".into(),
        };
        Err(self.damaged(&problem))
    }

    fn damaged(&self, flaw: &str) -> Error {
        let problem =
            format!("tensor {} holds {flaw}; the checkpoint is damaged, so get it again", self.name);
        Error::invalid_file(&self.path, problem)
    }

    /// All bytes, in runs as long as a row.
    fn stored_rows(&self) -> impl IndexedParallelIterator<Item = &[u8]> {
        self.bytes.par_chunks(self.encoding.bytes(self.columns))
    }

    fn map_stored_rows<T: Send>(
        &self,
        map: impl Fn(&[f32]) -> T + Send + Sync,
    ) -> impl ParallelIterator<Item = T> {
        self.stored_rows().enumerate().map_init(
            || vec![0.0; self.columns],
            move |values, (row, bytes)| {
                self.limit_memory(row);
                self.encoding.decode(bytes, values);
                map(values)
            },
        )
    }

    /// Whether it has the values of `other`, which has its shape.
    pub(crate) fn equals(&self, other: &Self) -> bool {
        let scratch = || [vec![0.0; self.columns], vec![0.0; self.columns]];
        let rows = (0..self.rows).into_par_iter().map_init(scratch, |[ours, theirs], row| {
            self.read_row(row, ours);
            other.read_row(row, theirs);
            ours == theirs
        });
        rows.all(|is_equal| is_equal)
    }

    /// An embedding can be larger than all else that a conversion holds, so it is let go of while it is read.
    fn limit_memory(&self, row: usize) {
        const LARGE: usize = 128 << 20;
        const ROWS_BETWEEN: usize = 4096;
        if self.bytes.len() > LARGE && row.is_multiple_of(ROWS_BETWEEN) {
            self.release();
        }
    }
}

impl Matrix for Tensor {
    fn size(&self) -> (usize, usize) {
        let len = |order: &Option<Vec<usize>>, all: usize| order.as_ref().map_or(all, Vec::len);
        (len(&self.row_order, self.rows), len(&self.column_order, self.columns))
    }

    fn precision(&self) -> Precision {
        let is_as_stored = matches!(self.scaling, Scaling::None) && self.fold.is_none();
        if is_as_stored { self.encoding.precision } else { Precision::F32 }
    }

    fn read_row(&self, row: usize, out: &mut [f32]) {
        self.limit_memory(row);
        let row = self.row_order.as_ref().map_or(row, |order| order[row]);
        if let Some(order) = &self.column_order {
            let mut stored = vec![0.0; self.columns];
            self.read_stored_row(row, &mut stored);
            out.iter_mut().zip(order).for_each(|(out, &column)| *out = stored[column]);
        } else {
            self.read_stored_row(row, out);
        }
        match self.mapping {
            Mapping::Same => {}
            Mapping::PlusOne => out.iter_mut().for_each(|x| *x += 1.0),
            Mapping::NegativeExp => out.iter_mut().for_each(|x| *x = -x.exp()),
            Mapping::Times(factor) => out.iter_mut().for_each(|x| *x *= factor),
        }
        if let Some(rotation) = &self.fold {
            rotation.restore_weights(Cpu::best(), out);
        }
    }

    fn release(&self) {
        self.bytes.release();
    }
}

impl Tensor {
    /// All its values, row after row.
    pub fn to_vec(&self) -> Vec<f32> {
        let (rows, columns) = self.size();
        let mut values = vec![0.0; rows * columns];
        values.chunks_mut(columns).enumerate().for_each(|(row, out)| self.read_row(row, out));
        values
    }

    fn read_stored_row(&self, row: usize, out: &mut [f32]) {
        self.read_unscaled_row(row, out);
        match self.scaling {
            Scaling::None => {}
            Scaling::Times(scale) => out.iter_mut().for_each(|x| *x *= scale),
            Scaling::Exponents(ref exponents) => {
                let blocks = out.chunks_mut(self.encoding.block_values);
                let first = row * blocks.len();
                for (block, &exponent) in blocks.zip(&exponents[first..]) {
                    block.iter_mut().for_each(|x| *x *= mxfp4::scale(exponent));
                }
            }
            Scaling::Ternary(step) => {
                let inverse = step.recip();
                // A half rounds to zero, the even one of its neighbours.
                out.iter_mut()
                    .for_each(|x| *x = if (*x * inverse).abs() > 0.5 { step.copysign(*x) } else { 0.0 });
            }
        }
    }

    fn read_unscaled_row(&self, row: usize, out: &mut [f32]) {
        let read = |first, out: &mut [f32]| {
            self.encoding
                .decode(&self.bytes[self.encoding.bytes(first)..][..self.encoding.bytes(out.len())], out);
        };
        match self.order {
            Order::Plain => read(row * self.columns, out),
            Order::Quartered => {
                let stored_rows = self.rows.div_ceil(4);
                let shift = 2 * (row / stored_rows);
                for (value, byte) in out.iter_mut().zip(&self.bytes[row % stored_rows * self.columns..]) {
                    *value = trit(byte >> shift);
                }
            }
            Order::Transposed => {
                out.chunks_mut(1).enumerate().for_each(|(column, out)| read(column * self.rows + row, out))
            }
        }
    }
}
