//! `permute` on AVX-512 VBMI: `vpermb` picks one of 64 bytes for a whole line at once.
//!
//! Intel's CPUs run it as one micro-operation, where `vpermi2w` takes three. A sum has two digits, as on AVX2. The low
//! 6 bits of a byte index a table directly, and the top bits of two lines make up a third index. So a quarter of a
//! block takes 6 lookups, whose digits add up within a byte.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | 0 to 3 | the block's low digits, and in the end its totals, by part and byte of the lane |
//! | 4 to 7 | its high digits, likewise |
//! | 8 to 11 | a quarter's totals, by part and digit |
//! | 16 | the top bits of two lines |
//! | 24 | a line |

use fairyfuse_shapes::geometry::QUARTER_LINES;
use fairyfuse_shapes::tables::{LOW_DIGIT_BITS, Tables};

use super::avx512::{VECTOR, constants, scale_complex, scale_real, stack_scales, stack_unit};
use super::permute::{Lookup, Pairing, prefetch};
use crate::assembly::pass::{Pass, Token};

const TOP_BITS: usize = 16;
const LINE: usize = 24;

pub const VPERMB: Lookup = Lookup {
    tables: Tables::WIDE_DIGITS,
    complex_terms: 1,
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
        let lookup = 3 * (line / 2) + line % 2;
        let at = pass.line(0, line);
        prefetch(text, pass, line);
        emit!(text, "vmovdqu64 zmm{LINE}, [rdi + {at}]");
        look_up(text, pass, lookup, LINE, line % QUARTER_LINES == 0);
        gather_top_bits(text, pass, line);
        if line % 2 == 1 {
            look_up(text, pass, lookup + 1, TOP_BITS, false);
        }
        if line % QUARTER_LINES == QUARTER_LINES - 1 {
            widen(text, pass, line / QUARTER_LINES);
        }
    }
    join_digits(text, pass);
}

/// After an odd line, the low 4 bits of each index are the top bits of the pair. Its table ignores the others.
fn gather_top_bits(text: &mut String, pass: Pass, line: usize) {
    let kept = line / 2 * VECTOR;
    match (pass.token, line % 2) {
        (Token::Later, 0) => emit!(text, "vmovdqu64 zmm{TOP_BITS}, [r14 + {kept}]"),
        (Token::Later, _) => {}
        (_, 0) => emit!(text, "vpsrlw zmm{TOP_BITS}, zmm{LINE}, 6"),
        (token, _) => {
            // 0xE2 keeps the bits under the mask, and takes the others from the last operand.
            emit!(text, "vpsrlw zmm{LINE}, zmm{LINE}, 4", "vpternlogd zmm{TOP_BITS}, zmm29, zmm{LINE}, 0xE2");
            if token == Token::First {
                emit!(text, "vmovdqu64 [r14 + {kept}], zmm{TOP_BITS}");
            }
        }
    }
}

/// Adds the digits that register `indices` selects.
fn look_up(text: &mut String, pass: Pass, lookup: usize, indices: usize, first: bool) {
    for table in 0..2 * pass.form.parts() {
        let at = pass.header + Tables::WIDE_DIGITS.offset(pass.form, lookup, 0) + VECTOR * table;
        let total = 8 + table;
        if first {
            emit!(text, "vpermb zmm{total}, zmm{indices}, [rsi + {at}]");
        } else {
            emit!(text, "vpermb zmm25, zmm{indices}, [rsi + {at}]", "vpaddb zmm{total}, zmm{total}, zmm25");
        }
    }
}

/// Adds a quarter's totals to the block's: whole lanes as they are, and their high bytes apart.
fn widen(text: &mut String, pass: Pass, quarter: usize) {
    for (part, digit) in (0..pass.form.parts()).flat_map(|part| [(part, 0), (part, 1)]) {
        let total = 8 + 2 * part + digit;
        let lanes = 4 * digit + 2 * part;
        let high_bytes = lanes + 1;
        if quarter == 0 {
            emit!(text, "vmovdqa64 zmm{lanes}, zmm{total}", "vpsrlw zmm{high_bytes}, zmm{total}, 8");
        } else {
            emit!(
                text,
                "vpaddw zmm{lanes}, zmm{lanes}, zmm{total}",
                "vpsrlw zmm{total}, zmm{total}, 8",
                "vpaddw zmm{high_bytes}, zmm{high_bytes}, zmm{total}",
            );
        }
    }
}

/// Adds the high digits to the low ones, and takes the high bytes' share out of the whole lanes.
fn join_digits(text: &mut String, pass: Pass) {
    for part in 0..pass.form.parts() {
        let lanes = 2 * part;
        let high_bytes = lanes + 1;
        for low in [lanes, high_bytes] {
            let high = 4 + low;
            emit!(
                text,
                "vpsllw zmm{high}, zmm{high}, {LOW_DIGIT_BITS}",
                "vpaddw zmm{low}, zmm{low}, zmm{high}"
            );
        }
        emit!(text, "vpsllw zmm25, zmm{high_bytes}, 8", "vpsubw zmm{lanes}, zmm{lanes}, zmm25");
    }
}
