//! The default kernel: each few bits of a plane pick a ready-made sum of activations.
//!
//! The routines come from `fairyfuse-macros`. This module makes their tables and checks their buffers.

#[cfg_attr(not(vectors), allow(unused, reason = "portable code takes one token at a time"))]
mod batch;
mod portable;
#[cfg_attr(not(vectors), allow(dead_code, reason = "portable code makes tables of its own"))]
mod tables;

pub(super) use batch::BatchCall;
pub(crate) use batch::{has_batches, multiply_batch};
pub(crate) use tables::{block_bytes, build_tables, token_bytes};
#[cfg(x86)]
pub(super) use tables::{digits, entries};

use super::layout::{BLOCK_COLUMNS, Codes, Form, Layout, Sums};
use super::{Call, Cpu, KernelSet, any_shape};

/// Far enough ahead to hide the latency of DRAM, and near enough to stay in L2.
const PREFETCH: usize = 8192;

/// Sets `sums` to the products of the input behind `tables` and as many tiles, from tile `first` on.
/// The tiles must lie in one group.
#[inline]
pub(crate) fn multiply<K: KernelSet>(
    cpu: Cpu,
    codes: Codes<'_>,
    first: usize,
    tables: &[u8],
    sums: &mut [Sums],
) {
    let tables = &tables[..codes.layout.blocks() * block_bytes(cpu, codes.layout.form)];
    let call = prepare(cpu, codes, first, tables, sums);
    let Some(backend) = cpu.backend() else { return portable::multiply(codes, first, tables, sums) };
    // SAFETY: `cpu` proves its back end, and `prepare` checked every buffer of `call`.
    unsafe {
        match codes.layout.form {
            Form::Complex if codes.specialised && K::permute(backend, &call) => {}
            Form::Complex => any_shape::permute(backend, &call),
            Form::Real if codes.specialised && K::planes(backend, &call) => {}
            Form::Real => any_shape::planes(backend, &call),
        }
    }
}

fn prepare(cpu: Cpu, codes: Codes<'_>, first: usize, tables: &[u8], sums: &mut [Sums]) -> Call {
    let layout = codes.layout;
    let group = layout.group(first);
    assert!(!sums.is_empty() && first + sums.len() <= group.end);
    assert!(layout.stages > 0 && codes.factors.len() == layout.factors());
    assert_eq!(codes.bytes.len(), layout.bytes());
    assert_eq!(tables.len(), layout.blocks() * block_bytes(cpu, layout.form));
    sums.fill([0.0; _]);

    let piece = layout.piece(first, 0);
    let skip = (group.len() - sums.len()) * piece.len();
    Call {
        codes: codes.bytes[piece.start..].as_ptr(),
        input: tables.as_ptr(),
        sums: sums.as_mut_ptr().cast(),
        tiles: sums.len(),
        factors: codes.factors.as_ptr(),
        skip,
        tail: codes.bytes[layout.piece(first, (layout.columns - 1) / BLOCK_COLUMNS).start..].as_ptr(),
        prefetch: prefetch_distance(layout, first, sums.len()),
        columns: layout.columns,
        stages: layout.stages,
        scale_bytes: layout.scale_bytes(),
    }
}

/// How many bytes ahead to prefetch, for a run of so many `tiles` from tile `first` on.
fn prefetch_distance(layout: Layout, first: usize, tiles: usize) -> usize {
    let group = layout.group(first);
    // A part of a group is no single stream: what comes next is the same place in the next block.
    if tiles == group.len() { PREFETCH } else { group.len() * layout.piece(first, 0).len() }
}
