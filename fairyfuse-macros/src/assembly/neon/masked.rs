//! The paper's kernel, with the loops that `x86/masked.rs` describes.
//!
//! NEON has no mask registers, so a mask is a vector, and it clears the activations that it leaves out.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | `v0` to `v7` | the totals |
//! | `v8` to `v15` | for each four columns, the bits that add them and the bits that subtract them |
//! | `v16` to `v27` | a chunk's `x_re`, `x_im` and `-x_im` |
//! | `v28` to `v31` | a word, a mask, and what is left under it |
//! | `x11`, `x12` | the chunk's activations, and the stage's factors |
//! | `x5`, `x13`, `x14` | counts of rows, stages and blocks |
//!
//! The stack holds the row's two scaled sums.

use fairyfuse_shapes::geometry::{QUARTER, QUARTERS};

use super::constant;
use crate::assembly::{Size, Unroll};

const CHUNK: usize = 16;
/// For each word, the activations that go to `y_re` and to `y_im`.
const SOURCES: [[usize; 2]; 4] = [[0, 1], [2, 0], [0, 2], [1, 0]];

pub fn routine(text: &mut String, size: Option<Size>, unroll: Unroll) {
    // Bit `2k + 1` of a word adds column `k`, and bit `2k` subtracts it.
    for (four, sign) in (0..4).flat_map(|four| [(four, 0), (four, 1)]) {
        constant(text, 8 + 2 * four + sign, std::array::from_fn(|lane| 2 >> sign << (2 * (4 * four + lane))));
    }
    emit!(
        text,
        "2:",
        "mov x5, #32",
        "3:",
        "mov x12, x4",
        "mov x13, x9",
        "movi v0.4s, #0",
        "stp q0, q0, [sp]"
    );
    emit!(text, "4:", "mov x11, x1");
    for total in 0..8 {
        emit!(text, "movi v{total}.4s, #0");
    }
    columns(text, size, unroll);

    // A term's first two factors are its `s_re` and `s_im`.
    emit!(text, "ldp q16, q17, [sp]", "ldp q18, q19, [x12], #32");
    for word in 0..4 {
        let factors = 18 + word / 2;
        let axis = word % 2;
        let re = 2 * word;
        let im = re + 1;
        emit!(
            text,
            "fmla v16.4s, v{re}.4s, v{factors}.s[{axis}]",
            "fmla v17.4s, v{im}.4s, v{factors}.s[{axis}]"
        );
    }
    emit!(text, "stp q16, q17, [sp]");
    count_down(text, "x13", "4b");

    for (sum, at) in [(16, 0), (17, 128)] {
        emit!(text, "faddp v0.4s, v{sum}.4s, v{sum}.4s", "faddp s0, v0.2s", "str s0, [x2, #{at}]");
    }
    emit!(text, "add x2, x2, #4");
    count_down(text, "x5", "3b");
    emit!(text, "add x2, x2, #128");
    count_down(text, "x3", "2b");
}

/// A fully unrolled row may be longer than the megabyte that a conditional branch reaches.
fn count_down(text: &mut String, counter: &str, label: &str) {
    emit!(text, "subs {counter}, {counter}, #1", "b.eq 7f", "b {label}", "7:");
}

fn columns(text: &mut String, size: Option<Size>, unroll: Unroll) {
    let Some(size) = size else {
        emit!(text, "lsr x14, x8, #7", "cbz x14, 6f");
        chunk_loop(text, QUARTERS);
        emit!(text, "6:", "ubfx x14, x8, #5, #2", "cbz x14, 6f");
        chunk_loop(text, 1);
        emit!(text, "6:");
        return;
    };
    match size.blocks() {
        (blocks @ 1.., tail) if unroll == Unroll::Block => {
            emit!(text, "mov x14, #{blocks}");
            chunk_loop(text, QUARTERS);
            chunks(text, tail);
        }
        _ => chunks(text, size.columns / QUARTER),
    }
}

fn chunk_loop(text: &mut String, quarters: usize) {
    emit!(text, "5:");
    chunks(text, quarters);
    emit!(text, "subs x14, x14, #1", "b.ne 5b");
}

fn chunks(text: &mut String, quarters: usize) {
    for chunk in 0..quarters * QUARTER / CHUNK {
        // Four chunks have a cache line of words.
        if chunk % 4 == 0 {
            emit!(text, "prfm pldl2keep, [x0, x7]");
        }
        for first in (16..28).step_by(2) {
            let second = first + 1;
            emit!(text, "ldp q{first}, q{second}, [x11], #32");
        }
        for (word, sources) in SOURCES.into_iter().enumerate() {
            emit!(text, "ld1r {{v28.4s}}, [x0], #4");
            (0..4).for_each(|four| four_columns(text, word, sources, four));
        }
    }
}

fn four_columns(text: &mut String, word: usize, sources: [usize; 2], four: usize) {
    for (sign, operation) in ["fadd", "fsub"].into_iter().enumerate() {
        let bits = 8 + 2 * four + sign;
        emit!(text, "cmtst v29.4s, v28.4s, v{bits}.4s");
        for (output, source) in sources.into_iter().enumerate() {
            let total = 2 * word + output;
            let x = 16 + 4 * source + four;
            let left = 30 + output;
            emit!(
                text,
                "and v{left}.16b, v29.16b, v{x}.16b",
                "{operation} v{total}.4s, v{total}.4s, v{left}.4s"
            );
        }
    }
}
