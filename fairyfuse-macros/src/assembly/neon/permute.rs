//! The loops of the `permute` kernel, which `pass` describes. A pass takes one term.
//!
//! | Register | Holds |
//! | --- | --- |
//! | `x0` | the term's codes |
//! | `x1` | the block's header and tables |
//! | `x3` | the end of the sums |
//! | `x11` | the tile's sums |
//! | `x12` | the term's factors |
//! | `x13` | a count of terms |
//! | `x14` | a count of blocks; in a batch, the term's indices |
//! | `x15` | what to prefetch |
//! | `x21` | in a batch, the tile's codes |

use fairyfuse_shapes::geometry::{
    BLOCK_COLUMNS, BLOCK_SCALE_BYTES, Form, LINE, QUARTER, QUARTERS, SUMS_BYTES,
};
use fairyfuse_shapes::tables::Entries;

use super::lookup::{self, Sweep};
use super::scale;
use crate::assembly::pass::{Pass, Token};
use crate::assembly::{Size, Unroll};

/// What a routine reads: the entries of its tables, and the form of its weights.
#[derive(Clone, Copy)]
pub struct Layer {
    pub entries: Entries,
    pub form: Form,
}

pub fn routine(text: &mut String, layer: Layer, size: Option<Size>, unroll: Unroll) {
    scale::constants(text);
    lookup::constants(text);
    let sums_shift = SUMS_BYTES.ilog2();
    emit!(text, "add x3, x2, x3, lsl #{sums_shift}");
    if layer.form == Form::Complex {
        emit!(text, "add x9, x9, x9"); // A stage has two terms.
    }
    let Some(size) = size else { return any_columns(text, layer) };
    let (blocks, tail) = size.blocks();
    if unroll == Unroll::Full {
        (0..blocks).for_each(|_| whole_block(text, layer));
    } else if blocks > 0 {
        emit!(text, "mov x14, #{blocks}");
        block_loop(text, layer);
    }
    if tail > 0 {
        emit!(text, "mov x0, x6");
        block(text, layer, tail);
    }
}

fn any_columns(text: &mut String, layer: Layer) {
    let block_shift = BLOCK_COLUMNS.ilog2();
    let tail_mask = BLOCK_COLUMNS - 1;
    emit!(text, "lsr x14, x8, #{block_shift}", "cbz x14, 7f");
    block_loop(text, layer);
    emit!(text, "7:", "mov x0, x6", "and x8, x8, #{tail_mask}");
    for tail in 1..QUARTERS {
        let columns = tail * QUARTER;
        emit!(text, "cmp x8, #{columns}", "b.ne 7f");
        block(text, layer, tail);
        emit!(text, "7:");
    }
}

fn block_loop(text: &mut String, layer: Layer) {
    emit!(text, "2:");
    whole_block(text, layer);
    emit!(text, "subs x14, x14, #1", "b.ne 2b");
}

/// A load reaches too few bytes from its base for all the tables, so the pointers move on after each block.
fn whole_block(text: &mut String, layer: Layer) {
    let tables = lookup::tables(layer.entries).block_bytes(layer.form);
    block(text, layer, QUARTERS);
    emit!(text, "add x0, x0, x5", "add x1, x1, #{tables}");
}

/// One block for every tile of the run, so that its code and its tables stay hot.
fn block(text: &mut String, layer: Layer, quarters: usize) {
    emit!(text, "mov x11, x2", "3:");
    tile(text, layer.entries, Pass::single(layer.form, quarters, Token::Only));
    emit!(text, "cmp x11, x3", "b.ne 3b");
}

pub fn batch(text: &mut String, layer: Layer) {
    scale::constants(text);
    lookup::constants(text);
    for quarters in (1..=QUARTERS).rev() {
        emit!(text, "cmp x14, #{quarters}", "b.ne 8f");
        emit!(text, "2:", "mov x21, x0", "add x15, x0, x20", "mov x1, x2");
        tile(text, layer.entries, Pass::single(layer.form, quarters, Token::First));
        emit!(text, "add x1, x1, x5", "cmp x1, x6", "b.eq 7f", "3:", "mov x0, x21");
        tile(text, layer.entries, Pass::single(layer.form, quarters, Token::Later));
        emit!(text, "add x1, x1, x5", "cmp x1, x6", "b.ne 3b", "7:", "cmp x11, x3", "b.ne 2b", "b 9f", "8:");
    }
    emit!(text, "9:");
}

/// Every term of one tile for one token. Moves on to the next codes and sums.
fn tile(text: &mut String, entries: Entries, pass: Pass) {
    if pass.form == Form::Real {
        row_scales(text, pass);
    }
    if pass.token != Token::Only {
        emit!(text, "mov x14, x8");
    }
    emit!(text, "mov x12, x4", "mov x13, x9", "4:");
    for sweep in Sweep::all(entries, pass) {
        lookup::accumulate(text, sweep);
        match pass.form {
            Form::Real => scale::real(text, pass),
            Form::Complex => scale::complex(text, sweep),
        }
    }
    let codes = pass.line(1, 0);
    let factors = pass.factors(1);
    emit!(text, "add x0, x0, #{codes}", "add x12, x12, #{factors}");
    if pass.token != Token::Only {
        let indices = lookup::tables(entries).kept_bytes(1);
        emit!(text, "add x14, x14, #{indices}");
    }
    emit!(text, "subs x13, x13, #1", "b.ne 4b", "add x11, x11, #{SUMS_BYTES}");
}

/// Puts the scales of a real tile's rows on the stack, whether or not the matrix has any in each block.
fn row_scales(text: &mut String, pass: Pass) {
    emit!(text, "cbz x10, 5f");
    if pass.token == Token::Only {
        emit!(text, "add x15, x0, x7", "prfm pldl2keep, [x15]", "prfm pldl2keep, [x15, #{LINE}]");
    }
    scale::stack_scales(text, pass);
    emit!(text, "add x0, x0, #{BLOCK_SCALE_BYTES}", "b 6f", "5:");
    scale::stack_unit(text, pass);
    emit!(text, "6:");
}
