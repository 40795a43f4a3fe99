//! Bytes on AVX-512 VBMI: `vpermb` picks one of 64 entries for a whole line at once.
//!
//! The low 6 bits of each byte index a table directly. The two top bits of three lines in a row make up a fourth
//! index, so a block takes 22 lookups. A pass has two tallies: the parts of a complex term, or a pair of real planes.

use fairyfuse_shapes::tables::Tables;

use super::tally::{Tally, Width};
use crate::assembly::pass::{Pass, Token};
use crate::assembly::x86::avx512::{VECTOR, scale_complex, scale_real, stack_scales, stack_unit};
use crate::assembly::x86::permute::{Lookup, Pairing, prefetch};

const TABLES: Tables = Tables::WIDE_BYTES;
/// By term, the registers of a line, and those of the top bits.
const LINES: [usize; 2] = [10, 11];
const TOP_BITS: [usize; 2] = [12, 13];
const TABLE: usize = 28;

pub const VPERMB: Lookup = Lookup {
    tables: TABLES,
    complex_terms: 1,
    pairing: Pairing::InBatches,
    constants: |text| Width::Zmm.constants(text),
    accumulate,
    scale_complex,
    scale_real,
    stack_unit,
    stack_scales,
};

fn accumulate(text: &mut String, pass: Pass) {
    let parts = pass.form.parts();
    let mut tallies: Vec<_> = (0..pass.terms * parts).map(|index| Tally::new(Width::Zmm, index)).collect();
    for line in 0..pass.lines() {
        let triple = line / 3;
        for (term, register) in LINES.into_iter().enumerate().take(pass.terms) {
            let at = pass.line(term, line);
            prefetch(text, pass, line * pass.terms + term);
            emit!(text, "vmovdqu64 zmm{register}, [rdi + {at}]");
        }
        look_up(text, pass, 4 * triple + 1 + line % 3, LINES, &mut tallies);
        if pass.token != Token::Later {
            (0..pass.terms).for_each(|term| gather_top_bits(text, term, line % 3));
        }
        if line % 3 == 2 || line + 1 == pass.lines() {
            (0..pass.terms).for_each(|term| share_top_bits(text, pass, term, triple));
            look_up(text, pass, 4 * triple, TOP_BITS, &mut tallies);
        }
    }
    for (index, tally) in tallies.into_iter().enumerate() {
        let totals = 4 * (index / parts) + 2 * (index % parts);
        tally.finish(text, [totals, totals + 1]);
    }
}

/// Adds the top bits of a term's line to those of the earlier lines of its triple.
fn gather_top_bits(text: &mut String, term: usize, in_triple: usize) {
    let (line, top) = (LINES[term], TOP_BITS[term]);
    if in_triple == 0 {
        emit!(text, "vpsrlw zmm{top}, zmm{line}, 6");
    } else {
        // 0xE2 keeps the bits under the mask, and takes the others from the last operand.
        let shift = 6 - 2 * in_triple;
        let mask = 28 + in_triple;
        emit!(
            text,
            "vpsrlw zmm{line}, zmm{line}, {shift}",
            "vpternlogd zmm{top}, zmm{mask}, zmm{line}, 0xE2"
        );
    }
}

/// The first token of a batch keeps the top bits of a triple, and the later ones load them.
fn share_top_bits(text: &mut String, pass: Pass, term: usize, triple: usize) {
    let top = TOP_BITS[term];
    let kept = TABLES.kept_bytes(term) + triple * VECTOR;
    match pass.token {
        Token::Only => {}
        Token::First => emit!(text, "vmovdqu64 [r14 + {kept}], zmm{top}"),
        Token::Later => emit!(text, "vmovdqu64 zmm{top}, [r14 + {kept}]"),
    }
}

/// Adds the entries that each term's register of `indices` selects.
fn look_up(text: &mut String, pass: Pass, lookup: usize, indices: [usize; 2], tallies: &mut [Tally]) {
    let parts = pass.form.parts();
    for part in 0..parts {
        let mut table = format!("[rsi + {}]", pass.header + TABLES.offset(pass.form, lookup, part));
        if pass.terms > 1 {
            emit!(text, "vmovdqu64 zmm{TABLE}, {table}");
            table = format!("zmm{TABLE}");
        }
        for (tally, indices) in tallies[part..].iter_mut().step_by(parts).zip(indices) {
            let entries = tally.next();
            emit!(text, "vpermb zmm{entries}, zmm{indices}, {table}");
            tally.add(text);
        }
    }
}
