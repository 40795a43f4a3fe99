//! Parallel loops in which each task has memory of its own to write.

use std::ops::Range;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use super::{Grain, Team};

/// Cells that lie line after line. A *strip* is some lines of one column.
#[derive(Clone, Copy)]
pub(crate) struct Grid {
    /// Items in a cell.
    pub cell: usize,
    pub columns: usize,
    /// Lines in a strip. A column's last strip has all that are left.
    pub strip: usize,
    /// Strips in a column.
    pub strips: usize,
}

impl Team {
    /// Calls `task` with the index and the contents of each chunk of `size` items.
    pub fn for_chunks<T: Send>(
        &self,
        items: &mut [T],
        size: usize,
        grain: Grain,
        task: impl Fn(usize, &mut [T]) + Sync,
    ) {
        let start = AtomicPtr::new(items.as_mut_ptr());
        let len = items.len();
        self.for_ranges(len.div_ceil(size), grain, |chunks| {
            for index in chunks {
                let first = index * size;
                // SAFETY: `items` is borrowed mutably for the whole call, the chunk lies within it, and
                // `for_ranges` gives out each index once.
                let chunk = unsafe {
                    std::slice::from_raw_parts_mut(start.load(Relaxed).add(first), size.min(len - first))
                };
                task(index, chunk);
            }
        });
    }

    /// Calls `task` with the column, the lines and the cells of each strip of `items`.
    pub fn for_strips<T: Send>(
        &self,
        items: &mut [T],
        Grid { cell, columns, strip, strips }: Grid,
        grain: Grain,
        task: impl Fn(usize, Range<usize>, &mut dyn Iterator<Item = &mut [T]>) + Sync,
    ) {
        let lines = items.len() / (columns * cell);
        assert!(strips > 0 && (strips - 1) * strip < lines);
        let start = AtomicPtr::new(items.as_mut_ptr());
        self.for_ranges(columns * strips, grain, |taken| {
            for (column, index) in taken.map(|at| (at / strips, at % strips)) {
                let own = index * strip..if index + 1 == strips { lines } else { (index + 1) * strip };
                let mut cells = own.clone().map(|line| {
                    let first = (line * columns + column) * cell;
                    // SAFETY: `items` is borrowed mutably for the whole call, and has this line. No cell lies in two
                    // strips, `for_ranges` gives out each strip once, and the iterator each of its cells.
                    unsafe { std::slice::from_raw_parts_mut(start.load(Relaxed).add(first), cell) }
                });
                task(column, own, &mut cells);
            }
        });
    }

    /// Calls `task` with each of `items`. It allocates nothing.
    pub fn for_each<T: Send>(&self, items: impl Iterator<Item = T>, grain: Grain, task: impl Fn(T) + Sync) {
        let mut items = items.peekable();
        let mut batch = [const { None }; 128];
        while items.peek().is_some() {
            let count = batch.iter_mut().zip(&mut items).map(|(place, item)| *place = Some(item)).count();
            self.for_chunks(&mut batch[..count], 1, grain, |_, item| {
                item[0].take().into_iter().for_each(&task)
            });
        }
    }
}
