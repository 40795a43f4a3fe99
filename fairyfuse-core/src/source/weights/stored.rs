//! What a tensor needs of the rows that a file stores, whatever their form.

use rayon::prelude::*;

use crate::kernel::grid::Stretch;
use crate::quantize::{Precision, StoredGrid};

pub(in crate::source) trait StoredRows: Send + Sync {
    /// Rows and columns.
    fn size(&self) -> (usize, usize);
    fn read(&self, row: usize, out: &mut [f32]);
    /// Lets go of the memory that reading took.
    fn release(&self);
    /// The bits of each value with its share of the scales, unless they are floats of 16 bits or more.
    fn quantised_bits(&self) -> Option<f64>;

    fn precision(&self) -> Precision {
        Precision::F32
    }

    /// If the kernels can run its codes and scales as they are.
    fn grid(&self) -> Option<StoredGrid> {
        None
    }

    /// Fills `out` with one row on that grid.
    fn read_stretches(&self, _row: usize, _out: &mut [Stretch]) {}

    /// Whether it has no code that its type leaves undefined.
    fn has_valid_codes(&self) -> bool {
        true
    }

    /// Sets `out` to some values, so that as many parts as rows have them all. This may be faster than a row.
    fn read_part(&self, part: usize, out: &mut [f32]) {
        self.read(part, out);
    }
}

impl dyn StoredRows {
    /// Maps all values, a part at a time.
    pub fn map_parts<T: Send>(
        &self,
        map: impl Fn(&[f32]) -> T + Send + Sync,
    ) -> impl ParallelIterator<Item = T> {
        let (rows, columns) = self.size();
        (0..rows).into_par_iter().map_init(
            move || vec![0.0; columns],
            move |values, part| {
                self.limit_memory(part);
                self.read_part(part, values);
                map(values)
            },
        )
    }

    /// An embedding can be larger than all else that a conversion holds, so it is let go of while it is read.
    pub fn limit_memory(&self, row: usize) {
        const LARGE: usize = 64 << 20;
        const ROWS_BETWEEN: usize = 4096;
        let (rows, columns) = self.size();
        if rows * columns > LARGE && row.is_multiple_of(ROWS_BETWEEN) {
            self.release();
        }
    }
}
