//! Output that threads write side by side.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// A matrix whose rows several threads fill at once, each its own columns.
#[derive(Clone, Copy)]
pub(crate) struct SharedRows<'a> {
    cells: &'a [AtomicU32],
    width: usize,
}

impl<'a> SharedRows<'a> {
    pub fn new(values: &'a mut [f32], width: usize) -> Self {
        // SAFETY: `AtomicU32` has the size and alignment of `f32`, any bits suit both, and the exclusive
        // borrow rules out every other access for `'a`.
        let cells = unsafe { std::slice::from_raw_parts(values.as_mut_ptr().cast(), values.len()) };
        Self { cells, width }
    }

    /// The same rows, less the first `rows` of them and the first `columns` of each.
    pub fn from(self, rows: usize, columns: usize) -> Self {
        Self { cells: &self.cells[rows * self.width + columns..], ..self }
    }

    #[inline]
    pub fn write(&self, row: usize, column: usize, values: &[f32]) {
        for (cell, value) in self.cells[row * self.width + column..][..values.len()].iter().zip(values) {
            cell.store(value.to_bits(), Relaxed);
        }
    }
}
