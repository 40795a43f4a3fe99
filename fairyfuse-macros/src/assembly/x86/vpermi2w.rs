//! `permute` on AVX-512: `vpermi2w` picks one of 64 sums for 32 lanes at once.
//!
//! A 16-bit lane of a line holds two rows. The low 6 bits of each byte index a table directly. The two
//! top bits of three lines in a row make up a fourth index, so 24 columns take 4 lookups.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | 0 to 15 | totals, by term, part and byte of the lane |
//! | 16 to 19 | each term's top bits |
//! | 20 to 23 | the tables of a lookup |
//! | 24 to 28 | indices |
//! | 29 to 31 | masks |

use fairyfuse_shapes::tables::Tables;

use super::avx512::{VECTOR, constants, scale_complex, scale_real, stack_scales, stack_unit};
use super::permute::{Lookup, Pairing, prefetch};
use crate::assembly::pass::{Pass, Token};

pub const VPERMI2W: Lookup = Lookup {
    tables: Tables::WIDE,
    complex_terms: 4,
    pairing: Pairing::None,
    constants,
    accumulate,
    scale_complex,
    scale_real,
    stack_unit,
    stack_scales,
};

fn accumulate(text: &mut String, pass: Pass) {
    for line in 0..pass.lines() {
        let triple = line / 3;
        let in_triple = line % 3;
        let lookup = 4 * triple + 1 + in_triple;
        load_tables(text, pass, lookup);
        for term in 0..pass.terms {
            prefetch(text, pass, line * pass.terms + term);
            if pass.token != Token::Later {
                load_line(text, pass, term, line);
            }
            load_indices(text, pass, term, lookup, 24);
            look_up(text, pass, term, 24, line == 0);
        }
        if in_triple == 2 || line + 1 == pass.lines() {
            load_tables(text, pass, 4 * triple);
            for term in 0..pass.terms {
                load_indices(text, pass, term, 4 * triple, 16 + term);
                look_up(text, pass, term, 16 + term, false);
            }
        }
    }
}

/// Puts a line into register 24, and adds its top bits to the term's.
fn load_line(text: &mut String, pass: Pass, term: usize, line: usize) {
    let at = pass.line(term, line);
    let top = 16 + term;
    let in_triple = line % 3;
    emit!(text, "vmovdqu64 zmm24, [rdi + {at}]");
    if in_triple == 0 {
        emit!(text, "vpsrlw zmm{top}, zmm24, 6");
    } else {
        // 0xE2 keeps the bits under the mask, and takes the others from the last operand.
        let shift = 6 - 2 * in_triple;
        let mask = 28 + in_triple;
        emit!(text, "vpsrlw zmm28, zmm24, {shift}", "vpternlogd zmm{top}, zmm{mask}, zmm28, 0xE2");
    }
}

/// Leaves the indices of each lane's low byte in register `bits`, and those of its high byte in register 25.
fn load_indices(text: &mut String, pass: Pass, term: usize, lookup: usize, bits: usize) {
    let low = Tables::WIDE.kept_bytes(term) + lookup * Tables::WIDE.index_bytes;
    let high = low + VECTOR;
    if pass.token == Token::Later {
        return emit!(text, "vmovdqu64 zmm{bits}, [r14 + {low}]", "vmovdqu64 zmm25, [r14 + {high}]");
    }
    emit!(text, "vpsrlw zmm25, zmm{bits}, 8");
    if pass.token == Token::First {
        emit!(text, "vmovdqu64 [r14 + {low}], zmm{bits}", "vmovdqu64 [r14 + {high}], zmm25");
    }
}

fn load_tables(text: &mut String, pass: Pass, lookup: usize) {
    for half in 0..2 * pass.form.parts() {
        let register = 20 + half;
        let at = pass.header + Tables::WIDE.offset(pass.form, lookup, 0) + VECTOR * half;
        emit!(text, "vmovdqu64 zmm{register}, [rsi + {at}]");
    }
}

/// Adds the sums that registers `bits` and 25 select.
fn look_up(text: &mut String, pass: Pass, term: usize, bits: usize, first: bool) {
    for (byte, index) in [bits, 25].into_iter().enumerate() {
        // The lookup overwrites its index, so with two parts the first works on a copy.
        let mut indices = vec![index];
        if pass.form.parts() == 2 {
            let copy = 26 + byte;
            emit!(text, "vmovdqa64 zmm{copy}, zmm{index}");
            indices.insert(0, copy);
        }
        for (part, picked) in indices.into_iter().enumerate() {
            let total = 4 * term + 2 * part + byte;
            let low = 20 + 2 * part;
            let high = 21 + 2 * part;
            emit!(text, "vpermi2w zmm{picked}, zmm{low}, zmm{high}");
            if first {
                emit!(text, "vmovdqa64 zmm{total}, zmm{picked}");
            } else {
                emit!(text, "vpaddw zmm{total}, zmm{total}, zmm{picked}");
            }
        }
    }
}
