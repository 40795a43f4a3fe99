//! The default kernel: each few bits of a plane pick a ready-made sum of activations.
//!
//! The routines come from `fairyfuse-macros`. This module makes their tables and checks their buffers.

#[cfg_attr(not(vectors), allow(unused, reason = "portable code takes one token at a time"))]
mod batch;
#[cfg_attr(not(vectors), allow(dead_code, reason = "portable code has no tables of bytes"))]
mod byte_tables;
mod portable;
#[cfg_attr(not(vectors), allow(dead_code, reason = "portable code makes tables of its own"))]
mod tables;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(super) use batch::BatchCall;
#[cfg(vectors)]
pub(super) use byte_tables::{choices, picks};
pub(super) use tables::bound;
pub(crate) use tables::{block_bytes, build_tables, tables_of_rounded};
#[cfg(x86)]
pub(super) use tables::{digits, entries};

use super::layout::{BLOCK_COLUMNS, Codes, Form, Layout, Sums};
use super::{Backend, Call, Entries, Lookup, Prepared, any_shape};

/// Far enough ahead to hide the latency of DRAM, and near enough to stay in L2.
const PREFETCH: usize = 8192;

/// Sets `sums` to the products of `tiles`, which must lie in one group, and each token of `tables`. All tokens of a
/// tile lie together, and each gets the very bits that it would get alone.
///
/// With entries of a byte, that is the sum of what [`multiply_blocks`] gives for each range of columns, in their order.
#[inline]
pub(crate) fn multiply(
    lookup: Lookup,
    codes: Codes<'_>,
    tiles: Range<usize>,
    tables: Prepared<'_>,
    sums: &mut [Sums],
) {
    if lookup.entries() == Entries::Words {
        return multiply_blocks(lookup, codes, tiles, 0..codes.layout.blocks(), tables, sums);
    }
    codes.layout.sum_ranges(lookup.cpu(), sums, |blocks, sums| {
        multiply_blocks(lookup, codes, tiles.clone(), blocks, tables, sums);
    });
}

/// As [`multiply`], for only some `blocks` of the columns.
#[inline]
pub(crate) fn multiply_blocks(
    lookup: Lookup,
    codes: Codes<'_>,
    tiles: Range<usize>,
    blocks: Range<usize>,
    tables: Prepared<'_>,
    sums: &mut [Sums],
) {
    let layout = codes.layout;
    assert!(!tiles.is_empty() && tiles.end <= layout.group(tiles.start).end);
    assert!(!blocks.is_empty() && blocks.end <= layout.blocks());
    assert!(
        layout.stages > 0 && codes.factors.len() == layout.factors() && codes.bytes.len() == layout.bytes()
    );
    assert!(tables.block_bytes() == block_bytes(lookup, layout.form));
    assert!(tables.tokens() > 0 && sums.len() == tiles.len() * tables.tokens());
    sums.fill([0.0; _]);
    let Some(backend) = lookup.backend() else {
        return portable::multiply(codes, tiles, blocks, tables, sums);
    };
    // SAFETY: `lookup` proves its back end, and the sizes were checked above.
    unsafe {
        match tables.run(blocks.clone()) {
            Some(tables) => multiply_alone(backend, codes, tiles, blocks, tables, sums),
            None => batch::multiply(backend, codes, tiles, blocks, tables, sums),
        }
    }
}

/// # Safety
/// The CPU must have `backend`, the arguments must pass the checks of [`multiply_blocks`], and `tables` must be one
/// token's for `blocks`.
#[inline]
unsafe fn multiply_alone(
    backend: Backend,
    codes: Codes<'_>,
    tiles: Range<usize>,
    blocks: Range<usize>,
    tables: &[u8],
    sums: &mut [Sums],
) {
    let layout = codes.layout;
    let piece = layout.piece(tiles.start, blocks.start);
    let call = Call {
        codes: codes.bytes[piece.start..].as_ptr(),
        input: tables.as_ptr(),
        sums: sums.as_mut_ptr().cast(),
        tiles: tiles.len(),
        factors: codes.factors.as_ptr(),
        skip: (layout.group(tiles.start).len() - tiles.len()) * piece.len(),
        tail: codes.bytes[layout.piece(tiles.start, blocks.end - 1).start..].as_ptr(),
        prefetch: prefetch_distance(layout, &tiles),
        columns: layout.columns.min(blocks.end * BLOCK_COLUMNS) - blocks.start * BLOCK_COLUMNS,
        stages: layout.stages,
        scale_bytes: layout.scale_bytes(),
    };
    // SAFETY: the caller vouches for `backend`, and for the buffers that `call` points into.
    unsafe {
        match layout.form {
            Form::Complex if codes.specialised.is_some_and(|set| (set.permute)(backend, &call)) => {}
            Form::Complex => any_shape::permute(backend, &call),
            Form::Real if codes.specialised.is_some_and(|set| (set.planes)(backend, &call)) => {}
            Form::Real => any_shape::planes(backend, &call),
        }
    }
}

/// How many bytes ahead to prefetch, for a run of `tiles`.
fn prefetch_distance(layout: Layout, tiles: &Range<usize>) -> usize {
    let group = layout.group(tiles.start);
    // A part of a group is no single stream: what comes next is the same place in the next block.
    if *tiles == group { PREFETCH } else { group.len() * layout.piece(tiles.start, 0).len() }
}
