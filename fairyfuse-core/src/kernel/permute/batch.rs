//! Looks several tokens up at once. Each gets the very bits that it would get alone.

use std::cell::RefCell;
use std::ops::Range;

use fairyfuse_shapes::geometry::QUARTER_LINES;

use super::prefetch_distance;
use crate::kernel::layout::{Codes, Form, Sums};
use crate::kernel::{Backend, Prepared, any_shape};
use crate::os::Aligned;

/// The arguments of a generated routine, which works on one block of a run of tiles.
pub(crate) struct BatchCall {
    /// The run's first codes in this block.
    pub codes: *const u8,
    /// The first token's tables for this block.
    pub tables: *const u8,
    /// Bytes from there to the next token's.
    pub tables_stride: usize,
    /// Where those of one more token would be.
    pub tables_end: *const u8,
    /// For each tile, the sums of each token.
    pub sums: *mut Sums,
    pub sums_end: *mut Sums,
    pub factors: *const f32,
    /// Room for the indices of all terms.
    pub indices: *mut u8,
    /// How many bytes ahead to prefetch.
    pub prefetch: usize,
    /// Bytes from one prefetch to the next.
    pub prefetch_step: usize,
    pub terms: usize,
    /// Quarters in this block.
    pub quarters: usize,
    /// As in [`Call`](crate::kernel::Call).
    pub scale_bytes: usize,
}

/// Adds to `sums`, a block at a time.
///
/// # Safety
/// The CPU must have `backend`, and the arguments must pass the checks of [`multiply_blocks`](super::multiply_blocks).
pub(super) unsafe fn multiply(
    backend: Backend,
    codes: Codes<'_>,
    tiles: Range<usize>,
    blocks: Range<usize>,
    input: Prepared<'_>,
    sums: &mut [Sums],
) {
    thread_local! {
        static INDICES: RefCell<Aligned<u8>> = RefCell::default();
    }
    let layout = codes.layout;
    let tokens = input.tokens();
    let sums = sums.as_mut_ptr_range();

    INDICES.with_borrow_mut(|indices| {
        let indices = indices.resize(backend.tables().kept_bytes(layout.terms()));
        for block in blocks {
            let piece = layout.piece(tiles.start, block);
            let tables = input.block(block).as_ptr_range();
            // The first token prefetches at every line, and the others at every second one.
            let prefetches = layout.terms() * layout.lines(block) * (tokens + 1) / 2;
            let call = BatchCall {
                codes: codes.bytes[piece.start..].as_ptr(),
                tables: tables.start,
                tables_stride: input.block_bytes(),
                tables_end: tables.end,
                sums: sums.start,
                sums_end: sums.end,
                factors: codes.factors.as_ptr(),
                indices: indices.as_mut_ptr(),
                prefetch: prefetch_distance(layout, &tiles),
                prefetch_step: piece.len().div_ceil(prefetches),
                terms: layout.terms(),
                quarters: layout.lines(block) / QUARTER_LINES,
                scale_bytes: layout.scale_bytes(),
            };
            // SAFETY: the caller vouches for `backend` and for the other buffers, and `indices` was sized above.
            unsafe {
                match layout.form {
                    Form::Complex => any_shape::permute_batch(backend, &call),
                    Form::Real => any_shape::planes_batch(backend, &call),
                }
            }
        }
    });
}
