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
        let cells = &self.cells[row * self.width + column..][..values.len()];
        let ((fours, last_cells), (whole, last_values)) = (cells.as_chunks(), values.as_chunks());
        fours.iter().zip(whole).for_each(|(cells, &values)| store_four(cells, values));
        last_cells.iter().zip(last_values).for_each(|(cell, value)| cell.store(value.to_bits(), Relaxed));
    }
}

/// The compiler never joins atomic stores, and one for each value would fill the CPU's queue while a line is missing.
#[inline(always)]
fn store_four(cells: &[AtomicU32; 4], values: [f32; 4]) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this does no more than four relaxed stores to `cells` would, since each lies within one cache line.
    unsafe {
        let values: std::arch::x86_64::__m128 = bytemuck::cast(values);
        std::arch::asm!("movups [{}], {}", in(reg) cells, in(xmm_reg) values, options(nostack, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    cells.iter().zip(values).for_each(|(cell, value)| cell.store(value.to_bits(), Relaxed));
}
