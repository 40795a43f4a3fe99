//! Small floats whose scales are a tensor of their own.

use std::ops::Range;

use bytemuck::Zeroable;

use super::encoded::Encoded;
use super::stored::StoredRows;
use crate::kernel::grid::{GROUP_COLUMNS, STRETCH_COLUMNS, Stretch, Unit};
use crate::os::Bytes;
use crate::quantize::StoredGrid;

pub(in crate::source) struct Mxfp4Rows {
    pub codes: Encoded,
    /// A power of two for each group of each row.
    pub exponents: Bytes,
}

impl StoredRows for Mxfp4Rows {
    fn size(&self) -> (usize, usize) {
        self.codes.size()
    }

    fn read(&self, row: usize, out: &mut [f32]) {
        let mut stretches = vec![Stretch::zeroed(); out.len().div_ceil(STRETCH_COLUMNS)];
        self.read_stretches(row, &mut stretches);
        self.grid().expect("MXFP4 is a grid").scheme.row(&stretches, out);
    }

    fn release(&self) {
        self.codes.release();
        self.exponents.release();
    }

    fn quantised_bits(&self) -> Option<f64> {
        self.codes.quantised_bits().map(|bits| bits + 8.0 / GROUP_COLUMNS as f64)
    }

    fn grid(&self) -> Option<StoredGrid> {
        self.codes.grid()
    }

    fn read_stretches(&self, row: usize, out: &mut [Stretch]) {
        self.codes.read_stretches(row, out);
        let groups = self.size().1 / GROUP_COLUMNS;
        let exponents = self.exponents[row * groups..][..groups].chunks(STRETCH_COLUMNS / GROUP_COLUMNS);
        for (stretch, exponents) in out.iter_mut().zip(exponents) {
            let units = stretch.scales.units.iter_mut().zip(exponents);
            units.for_each(|(unit, &exponent)| *unit = u16::from(exponent) << Unit::SHORT_SHIFT);
        }
    }
}

pub(in crate::source) struct Fp8Rows {
    pub values: Encoded,
    /// Those of the whole stored tensor, row after row.
    pub scales: Vec<f32>,
    /// The rows and columns that share a scale.
    pub block: [usize; 2],
    /// The rows of each stored matrix, of which a tensor may be a stack.
    pub matrix_rows: usize,
    /// Its own among all stored rows.
    pub span: Range<usize>,
}

impl StoredRows for Fp8Rows {
    fn size(&self) -> (usize, usize) {
        self.values.size()
    }

    fn read(&self, row: usize, out: &mut [f32]) {
        self.values.read(row, out);
        let ([rows, columns], stored) = (self.block, self.span.start + row);
        let row_of_scales =
            stored / self.matrix_rows * self.matrix_rows.div_ceil(rows) + stored % self.matrix_rows / rows;
        let scales = &self.scales[row_of_scales * out.len().div_ceil(columns)..];
        for (block, scale) in out.chunks_mut(columns).zip(scales) {
            block.iter_mut().for_each(|x| *x *= scale);
        }
    }

    fn release(&self) {
        self.values.release();
    }

    fn quantised_bits(&self) -> Option<f64> {
        self.values.quantised_bits()
    }
}
