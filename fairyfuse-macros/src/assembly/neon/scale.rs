//! Adds the totals of a sweep, scaled, to the tile's sums. The steps are those of x86-64, and so are the bits.
//!
//! Byte `b` of each four in a line belongs to the `b`-th quarter of the tile's rows. A `tbl` with the `b`-th *order*
//! takes those four of a stream's totals, each into the high half of 32 bits.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | 0 to 7 | sums and scales |
//! | 16 to 19 | totals as floats |
//! | 20 to 23 | the orders |
//! | 24 to 29 | the block's total, its unit, and factors |

use super::lookup::{Sweep, TOTALS};
use super::{VECTOR, constant};
use crate::assembly::pass::{Pass, halves};

/// Where the stack holds a real tile's 64 scales, each times the unit of the block's input.
const STACKED_SCALES: usize = 0;
/// Where it holds the four orders.
const STACKED_ORDERS: usize = 256;

pub fn constants(text: &mut String) {
    for byte in 0..4 {
        // An index past the table gives zero.
        let pick = |row: usize| {
            let low = (2 * (4 * row + byte)) as u8;
            u32::from_le_bytes([0xFF, 0xFF, low, low + 1])
        };
        let at = STACKED_ORDERS + VECTOR * byte;
        constant(text, 0, std::array::from_fn(pick));
        emit!(text, "str q0, [sp, #{at}]");
    }
}

fn load_orders(text: &mut String) {
    let later = STACKED_ORDERS + 2 * VECTOR;
    emit!(text, "ldp q20, q21, [sp, #{STACKED_ORDERS}]", "ldp q22, q23, [sp, #{later}]");
}

/// Turns the signed totals in register `words` and the next into floats, in registers 16 to 19.
fn to_floats(text: &mut String, words: usize) {
    let later = words + 1;
    for byte in 0..4 {
        let floats = 16 + byte;
        let order = 20 + byte;
        emit!(text, "tbl v{floats}.16b, {{v{words}.16b, v{later}.16b}}, v{order}.16b");
    }
    for floats in 16..20 {
        emit!(text, "scvtf v{floats}.4s, v{floats}.4s");
    }
}

/// Fills the stack's scales with the unit alone.
pub fn stack_unit(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "ldr s24, [x1, #{unit}]", "dup v24.4s, v24.s[0]");
    for pair in 0..8 {
        let at = STACKED_SCALES + 2 * VECTOR * pair;
        emit!(text, "stp q24, q24, [sp, #{at}]");
    }
}

/// Fills them with the unit times the F16 scales at `x0`.
pub fn stack_scales(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "ldr s24, [x1, #{unit}]");
    for pair in 0..8 {
        let from = VECTOR * pair;
        let to = STACKED_SCALES + 2 * VECTOR * pair;
        emit!(
            text,
            "ldr q0, [x0, #{from}]",
            "fcvtl v1.4s, v0.4h",
            "fcvtl2 v2.4s, v0.8h",
            "fmul v1.4s, v1.4s, v24.s[0]",
            "fmul v2.4s, v2.4s, v24.s[0]",
            "stp q1, q2, [sp, #{to}]",
        );
    }
}

/// Turns each total `P` into the plane's signed sum `2 P - T`.
pub fn real(text: &mut String, pass: Pass) {
    let total = pass.total(0);
    load_orders(text);
    emit!(text, "ldr s24, [x1, #{total}]", "dup v24.4s, v24.s[0]", "ldr s25, [x12]");
    for stream in 0..4 {
        let first = TOTALS + 2 * stream;
        for words in [first, first + 1] {
            emit!(text, "add v{words}.8h, v{words}.8h, v{words}.8h", "sub v{words}.8h, v{words}.8h, v24.8h");
        }
        to_floats(text, first);
        for byte in 0..4 {
            let floats = 16 + byte;
            let scales = 4 + byte;
            let sums_at = VECTOR * (4 * byte + stream);
            let scales_at = STACKED_SCALES + sums_at;
            emit!(
                text,
                "ldr q{byte}, [x11, #{sums_at}]",
                "ldr q{scales}, [sp, #{scales_at}]",
                "fmul v{floats}.4s, v{floats}.4s, v25.s[0]",
                "fmla v{byte}.4s, v{floats}.4s, v{scales}.4s",
                "str q{byte}, [x11, #{sums_at}]",
            );
        }
    }
}

/// Turns the totals of planes `p` and `q` into those of the two axes.
pub fn complex(text: &mut String, Sweep { pass, index, .. }: Sweep) {
    // Registers 0 to 3 are the sweep's rows of `y_re`, and 4 to 7 those of `y_im`.
    let sums = || (0..8).map(|register| (register, VECTOR * (2 * register + index)));
    load_orders(text);
    sums().for_each(|(register, at)| emit!(text, "ldr q{register}, [x11, #{at}]"));
    for part in 0..2 {
        let total = pass.total(part);
        let unit = pass.unit(part);
        let factors = 8 * part;
        emit!(
            text,
            "ldr s24, [x1, #{total}]",
            "dup v24.4s, v24.s[0]",
            "ldr s25, [x1, #{unit}]",
            "ldr d26, [x12, #{factors}]",
            "fmul v26.2s, v26.2s, v25.s[0]",
        );
        let first = TOTALS + 4 * part;
        for p in [first, first + 1] {
            let q = p + 2;
            emit!(
                text,
                "add v27.8h, v{p}.8h, v{q}.8h",
                "sub v{q}.8h, v{p}.8h, v{q}.8h",
                "sub v{p}.8h, v27.8h, v24.8h"
            );
        }
        for (axis, half) in halves(part).into_iter().enumerate() {
            to_floats(text, first + 2 * axis);
            for byte in 0..4 {
                let register = 4 * half + byte;
                let floats = 16 + byte;
                emit!(text, "fmla v{register}.4s, v{floats}.4s, v26.s[{axis}]");
            }
        }
    }
    sums().for_each(|(register, at)| emit!(text, "str q{register}, [x11, #{at}]"));
}
