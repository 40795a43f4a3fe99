//! `permute` on NEON: `tbl` picks one of 16 bytes for 16 rows at once.
//!
//! The tables are AVX2's. A sum has two digits, and either digit of the 8 lookups in a quarter of a block adds up
//! within a byte. A `tbl` on more registers would take more bits, but costs as much more on most CPUs.
//! Entries of one byte take half the lookups, and are widened as they are added.
//!
//! The registers hold four *streams*, each of 16 rows and one part of the input. That is all of a real plane. A complex
//! term takes two *sweeps*, each with 16 rows of `p` and of `q`, for both parts.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | 0 to 7 | a quarter's totals, by stream and digit |
//! | 8 to 15 | the block's totals, as two vectors of 16-bit lanes for each stream |
//! | 16 to 19 | bytes of a line |
//! | 20 to 23 | indices |
//! | 24, 25 | the two digits of a table |
//! | 26 to 29 | what was looked up |
//! | 31 | a mask of low nibbles |

use fairyfuse_shapes::geometry::{Form, LINE, QUARTER_LINES};
use fairyfuse_shapes::tables::{Entries, LOW_DIGIT_BITS, Tables};

use super::VECTOR;
use crate::assembly::pass::{Pass, Token};

/// The first register of the block's totals.
pub const TOTALS: usize = 8;
/// How a widening instruction names the low half of a register, and the high one.
const HALVES: [(&str, &str); 2] = [("", "8b"), ("2", "16b")];

/// Once through the lines of a term.
#[derive(Clone, Copy)]
pub struct Sweep {
    entries: Entries,
    pub pass: Pass,
    pub index: usize,
}

impl Sweep {
    pub fn all(entries: Entries, pass: Pass) -> impl Iterator<Item = Self> {
        (0..pass.form.parts()).map(move |index| Self { entries, pass, index })
    }

    /// How many vectors of a line it takes.
    fn vectors(self) -> usize {
        4 / self.pass.form.parts()
    }
}

pub fn tables(entries: Entries) -> Tables {
    match entries {
        Entries::Words => Tables::NIBBLE,
        Entries::Bytes => Tables::NIBBLE_BYTES,
    }
}

pub fn constants(text: &mut String) {
    emit!(text, "movi v31.16b, #0x0F");
}

pub fn accumulate(text: &mut String, sweep: Sweep) {
    let pass = sweep.pass;
    if pass.token == Token::Only && sweep.index == 0 {
        emit!(text, "add x15, x0, x7");
    }
    for quarter in 0..pass.quarters {
        // A pair of loads reaches only 1 KB, so `x16` and `x17` point at the quarter's tables and kept indices.
        let tables = tables(sweep.entries).offset(pass.form, 2 * QUARTER_LINES * quarter, 0);
        emit!(text, "add x16, x1, #{tables}");
        if pass.token != Token::Only {
            let kept = 2 * QUARTER_LINES * quarter * Tables::NIBBLE.index_bytes;
            emit!(text, "add x17, x14, #{kept}");
        }
        for lookup in 0..2 * QUARTER_LINES {
            if lookup % 2 == 0 {
                load_line(text, sweep, quarter * QUARTER_LINES + lookup / 2);
            }
            load_indices(text, sweep, lookup);
            match sweep.entries {
                Entries::Words => look_up(text, sweep, lookup),
                Entries::Bytes => look_up_bytes(text, sweep, lookup, quarter + lookup == 0),
            }
        }
        if sweep.entries == Entries::Words {
            widen(text, quarter);
        }
    }
}

fn load_line(text: &mut String, Sweep { pass, index, .. }: Sweep, line: usize) {
    let at = pass.line(0, line);
    if index == 0 && pass.token == Token::Only {
        emit!(text, "prfm pldl2keep, [x15, #{at}]");
    } else if index == 0 && pass.prefetches_at(line) {
        emit!(text, "prfm pldl2keep, [x15]", "add x15, x15, x7");
    }
    let first_half = at + VECTOR * index;
    let second_half = first_half + LINE / 2;
    match (pass.token, pass.form) {
        (Token::Later, _) => {}
        (_, Form::Real) => {
            emit!(text, "ldp q16, q17, [x0, #{first_half}]", "ldp q18, q19, [x0, #{second_half}]")
        }
        (_, Form::Complex) => emit!(text, "ldr q16, [x0, #{first_half}]", "ldr q17, [x0, #{second_half}]"),
    }
}

/// Takes the line's low nibbles for an even `lookup` of the quarter, and its high ones for an odd one.
fn load_indices(text: &mut String, sweep: Sweep, lookup: usize) {
    let token = sweep.pass.token;
    for vector in (0..sweep.vectors()).filter(|_| token != Token::Later) {
        let bytes = 16 + vector;
        let indices = 20 + vector;
        if lookup.is_multiple_of(2) {
            emit!(text, "and v{indices}.16b, v{bytes}.16b, v31.16b");
        } else {
            emit!(text, "ushr v{indices}.16b, v{bytes}.16b, #4");
        }
    }
    for vector in (0..sweep.vectors()).step_by(2) {
        let at = lookup * Tables::NIBBLE.index_bytes + VECTOR * (sweep.index * sweep.vectors() + vector);
        let first = 20 + vector;
        let second = first + 1;
        match token {
            Token::Only => {}
            Token::First => emit!(text, "stp q{first}, q{second}, [x17, #{at}]"),
            Token::Later => emit!(text, "ldp q{first}, q{second}, [x17, #{at}]"),
        }
    }
}

/// Adds the digits that the indices select. The first `lookup` of a quarter starts its totals.
fn look_up(text: &mut String, sweep: Sweep, lookup: usize) {
    let parts = sweep.pass.form.parts();
    for part in 0..parts {
        let at = (lookup * parts + part) * Tables::NIBBLE.table_bytes;
        emit!(text, "ldp q24, q25, [x16, #{at}]");
        // The additions follow four lookups later, so that a CPU that runs in order need not wait.
        for first in (0..2 * sweep.vectors()).step_by(4) {
            let mut additions = String::new();
            for at in first..first + 4 {
                let total = 4 * part + at;
                let table = 24 + at % 2;
                let indices = 20 + at / 2;
                let picked = if lookup == 0 { total } else { 26 + at % 4 };
                emit!(text, "tbl v{picked}.16b, {{v{table}.16b}}, v{indices}.16b");
                if lookup > 0 {
                    emit!(additions, "add v{total}.16b, v{total}.16b, v{picked}.16b");
                }
            }
            text.push_str(&additions);
        }
    }
}

/// Adds the bytes that the indices select to the block's totals, which the `first` lookup starts.
fn look_up_bytes(text: &mut String, sweep: Sweep, lookup: usize, first: bool) {
    let parts = sweep.pass.form.parts();
    for part in 0..parts {
        let table = 24 + part;
        let at = (lookup * parts + part) * Tables::NIBBLE_BYTES.table_bytes;
        emit!(text, "ldr q{table}, [x16, #{at}]");
    }
    for stream in 0..4 {
        let picked = 26 + stream;
        let table = 24 + stream / sweep.vectors();
        let indices = 20 + stream % sweep.vectors();
        emit!(text, "tbl v{picked}.16b, {{v{table}.16b}}, v{indices}.16b");
    }
    for (stream, picked) in (26..30).enumerate() {
        for (half, (suffix, lanes)) in HALVES.into_iter().enumerate() {
            let total = TOTALS + 2 * stream + half;
            if first {
                emit!(text, "uxtl{suffix} v{total}.8h, v{picked}.{lanes}");
            } else {
                emit!(text, "uaddw{suffix} v{total}.8h, v{total}.8h, v{picked}.{lanes}");
            }
        }
    }
}

/// Adds both digits of a quarter's totals to the block's.
fn widen(text: &mut String, quarter: usize) {
    for stream in 0..4 {
        let low = 2 * stream;
        let high = low + 1;
        for (half, (suffix, lanes)) in HALVES.into_iter().enumerate() {
            let total = TOTALS + 2 * stream + half;
            let shifted = if quarter == 0 { total } else { 26 + total % 4 };
            emit!(
                text,
                "ushll{suffix} v{shifted}.8h, v{high}.{lanes}, #{LOW_DIGIT_BITS}",
                "uaddw{suffix} v{total}.8h, v{total}.8h, v{low}.{lanes}",
            );
            if quarter > 0 {
                emit!(text, "add v{total}.8h, v{total}.8h, v{shifted}.8h");
            }
        }
    }
}
