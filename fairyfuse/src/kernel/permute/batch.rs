//! Looks several tokens up at once. Each gets the very bits that it would get alone.

use std::cell::RefCell;
use std::ops::Range;

use fairyfuse_shapes::geometry::QUARTER_LINES;

use super::{block_bytes, prefetch_distance, token_bytes};
use crate::kernel::layout::{Codes, Form, Sums};
use crate::kernel::{Cpu, any_shape};
use crate::os::Aligned;

/// The arguments of a generated routine, which works on one block of a run of tiles.
pub(crate) struct BatchCall {
    /// The run's first codes in this block.
    pub codes: *const u8,
    /// The first token's tables for this block.
    pub tables: *const u8,
    /// Bytes from there to the next token's.
    pub tables_stride: usize,
    /// Where those of one more token would be. There are at least two tokens.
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

/// Whether `cpu` can run [`multiply_batch`].
pub(crate) fn has_batches(cpu: Cpu) -> bool {
    cpu.backend().is_some()
}

/// Sets `sums` to the products of `tiles`, which must lie in one group, and two or more tokens' `tables`.
/// All tokens of a tile lie together.
pub(crate) fn multiply_batch(
    cpu: Cpu,
    codes: Codes<'_>,
    tiles: Range<usize>,
    tables: &[u8],
    sums: &mut [Sums],
) {
    thread_local! {
        static INDICES: RefCell<Aligned<u8>> = RefCell::default();
    }
    let backend = cpu.backend().expect("the caller has asked `has_batches`");
    let layout = codes.layout;
    let stride = token_bytes(cpu, layout);
    let tokens = tables.len() / stride;
    assert!(tokens >= 2 && sums.len() == tiles.len() * tokens);
    assert!(!tiles.is_empty() && tiles.end <= layout.group(tiles.start).end);
    assert!(layout.stages > 0 && codes.factors.len() == layout.factors());
    assert_eq!(codes.bytes.len(), layout.bytes());
    sums.fill([0.0; _]);
    let sums = sums.as_mut_ptr_range();

    INDICES.with_borrow_mut(|indices| {
        let indices = indices.resize(backend.tables().kept_bytes(layout.terms()));
        for block in 0..layout.blocks() {
            let piece = layout.piece(tiles.start, block);
            let tables = tables[block * block_bytes(cpu, layout.form)..].as_ptr();
            // The first token prefetches at every line, and the others at every second one.
            let prefetches = layout.terms() * layout.lines(block) * (tokens + 1) / 2;
            let call = BatchCall {
                codes: codes.bytes[piece.start..].as_ptr(),
                tables,
                tables_stride: stride,
                tables_end: tables.wrapping_add(tokens * stride),
                sums: sums.start,
                sums_end: sums.end,
                factors: codes.factors.as_ptr(),
                indices: indices.as_mut_ptr(),
                prefetch: prefetch_distance(layout, tiles.start, tiles.len()),
                prefetch_step: piece.len().div_ceil(prefetches),
                terms: layout.terms(),
                quarters: layout.lines(block) / QUARTER_LINES,
                scale_bytes: layout.scale_bytes(),
            };
            // SAFETY: `cpu` proves its back end, and every buffer of `call` was checked or sized above.
            unsafe {
                match layout.form {
                    Form::Complex => any_shape::permute_batch(backend, &call),
                    Form::Real => any_shape::planes_batch(backend, &call),
                }
            }
        }
    });
}
