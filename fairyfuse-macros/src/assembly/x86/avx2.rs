//! `permute` on AVX2: `vpshufb` picks one of 16 bytes for 32 rows at once.
//!
//! A sum has two digits, its low 5 bits and the rest, each in a table of its own. Either digit of the
//! 8 lookups in a quarter of a block adds up within a byte, so the totals are widened once per block.
//!
//! A line fills two registers. Its *halves* are planes `p` and `q` of a complex term, or the first and the
//! last 32 bytes of a real plane.
//!
//! | Registers | While looking up | While scaling |
//! | --- | --- | --- |
//! | 0 to 7 | totals, by part, digit and half | the tile's sums |
//! | 8 to 14 | indices and tables | totals being widened |
//! | 15 | a mask of low nibbles | |

use fairyfuse_shapes::geometry::{LINE, QUARTER_LINES};
use fairyfuse_shapes::tables::{LOW_DIGIT_BITS, Tables};

use super::permute::{Lookup, Pairing, STACKED_SCALES, prefetch};
use crate::assembly::pass::{Pass, Token, halves};

/// Bytes of a register.
const VECTOR: usize = 32;

pub const VPSHUFB: Lookup = Lookup {
    tables: Tables::NIBBLE,
    complex_terms: 1,
    pairing: Pairing::None,
    constants,
    accumulate,
    scale_complex: |text, pass| scale_complex(text, pass, widen),
    scale_real,
    stack_unit,
    stack_scales,
};

/// Puts the 16-bit totals of one `part` and `half` into a register and the next: those of each lane's low byte, and
/// those of its high one. It may change register 12.
pub type Totals = fn(text: &mut String, pass: Pass, part: usize, half: usize, register: usize);

pub fn constants(text: &mut String) {
    emit!(text, "mov eax, 0x0F0F0F0F", "vmovd xmm15, eax", "vpbroadcastd ymm15, xmm15");
}

fn accumulate(text: &mut String, pass: Pass) {
    for line in 0..pass.lines() {
        prefetch(text, pass, line);
        load_indices(text, pass, line);
        look_up(text, pass, 2 * line, 8, line % QUARTER_LINES == 0);
        look_up(text, pass, 2 * line + 1, 10, false);
        if line % QUARTER_LINES == QUARTER_LINES - 1 {
            for total in 0..totals(pass) {
                let at = spilled(pass, line / QUARTER_LINES, total);
                emit!(text, "vmovdqa [rsp + {at}], ymm{total}");
            }
        }
    }
}

/// Puts the low nibbles of a line's halves into registers 8 and 9, and the high ones into 10 and 11.
fn load_indices(text: &mut String, pass: Pass, line: usize) {
    if pass.token != Token::Later {
        let p = pass.line(0, line);
        let q = pass.line(0, line) + LINE / 2;
        emit!(
            text,
            "vpand ymm8, ymm15, [rdi + {p}]",
            "vpand ymm9, ymm15, [rdi + {q}]",
            "vpandn ymm10, ymm15, [rdi + {p}]",
            "vpandn ymm11, ymm15, [rdi + {q}]",
            "vpsrlw ymm10, ymm10, 4",
            "vpsrlw ymm11, ymm11, 4",
        );
    }
    for vector in 0..4 {
        let register = 8 + vector;
        let at = 2 * line * Tables::NIBBLE.index_bytes + vector * VECTOR;
        match pass.token {
            Token::Only => {}
            Token::First => emit!(text, "vmovdqu [r14 + {at}], ymm{register}"),
            Token::Later => emit!(text, "vmovdqu ymm{register}, [r14 + {at}]"),
        }
    }
}

/// One for each part, digit and half.
fn totals(pass: Pass) -> usize {
    4 * pass.form.parts()
}

/// Where a quarter's total waits on the stack.
fn spilled(pass: Pass, quarter: usize, total: usize) -> usize {
    VECTOR * (totals(pass) * quarter + total)
}

/// Adds the digits that the nibbles in register `indices` and in the next one select.
fn look_up(text: &mut String, pass: Pass, lookup: usize, indices: usize, first: bool) {
    for table in 0..2 * pass.form.parts() {
        let part = table / 2;
        let digit = table % 2;
        let at = pass.header + Tables::NIBBLE.offset(pass.form, lookup, part) + 16 * digit;
        emit!(text, "vbroadcasti128 ymm12, [rsi + {at}]");
        let p = 2 * table;
        let q = 2 * table + 1;
        let q_indices = indices + 1;
        if first {
            emit!(text, "vpshufb ymm{p}, ymm12, ymm{indices}", "vpshufb ymm{q}, ymm12, ymm{q_indices}");
        } else {
            emit!(
                text,
                "vpshufb ymm13, ymm12, ymm{indices}",
                "vpshufb ymm14, ymm12, ymm{q_indices}",
                "vpaddb ymm{p}, ymm{p}, ymm13",
                "vpaddb ymm{q}, ymm{q}, ymm14",
            );
        }
    }
}

/// Turns the totals of planes `p` and `q` into those of the two axes, and adds them, scaled, to the sums.
pub fn scale_complex(text: &mut String, pass: Pass, totals: Totals) {
    for vector in 0..8 {
        let at = 32 * vector;
        emit!(text, "vmovups ymm{vector}, [rax + {at}]");
    }
    for part in 0..2 {
        totals(text, pass, part, 0, 8);
        totals(text, pass, part, 1, 10);
        let unit = pass.unit(part);
        let total = pass.total(part);
        emit!(text, "vpbroadcastd ymm13, dword ptr [rsi + {total}]");
        for byte in 0..2 {
            let p = 8 + byte;
            let q = 10 + byte;
            emit!(
                text,
                "vpaddw ymm12, ymm{p}, ymm{q}",
                "vpsubw ymm{q}, ymm{p}, ymm{q}",
                "vpsubw ymm{p}, ymm12, ymm13"
            );
        }
        emit!(text, "vpxor xmm14, xmm14, xmm14");
        for (axis, half) in halves(part).into_iter().enumerate() {
            let factor = 8 * part + 4 * axis;
            emit!(
                text,
                "vbroadcastss ymm12, dword ptr [rsi + {unit}]",
                "vbroadcastss ymm13, dword ptr [rbx + {factor}]",
                "vmulps ymm13, ymm13, ymm12",
            );
            for byte in 0..2 {
                let words = 8 + 2 * axis + byte;
                let first_rows = 4 * half + byte;
                let last_rows = 4 * half + byte + 2;
                emit!(
                    text,
                    "vpslld ymm12, ymm{words}, 16",
                    "vpblendw ymm{words}, ymm{words}, ymm14, 0x55",
                    "vcvtdq2ps ymm12, ymm12",
                    "vcvtdq2ps ymm{words}, ymm{words}",
                    "vfmadd231ps ymm{first_rows}, ymm12, ymm13",
                    "vfmadd231ps ymm{last_rows}, ymm{words}, ymm13",
                );
            }
        }
    }
    for vector in 0..8 {
        let at = 32 * vector;
        emit!(text, "vmovups [rax + {at}], ymm{vector}");
    }
}

fn stack_unit(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "vbroadcastss ymm12, dword ptr [rsi + {unit}]");
    for vector in 0..8 {
        let at = STACKED_SCALES + VECTOR * vector;
        emit!(text, "vmovaps [rsp + {at}], ymm12");
    }
}

fn stack_scales(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "vbroadcastss ymm12, dword ptr [rsi + {unit}]");
    for vector in 0..8 {
        let from = VECTOR / 2 * vector;
        let to = STACKED_SCALES + VECTOR * vector;
        emit!(
            text,
            "vcvtph2ps ymm13, xmmword ptr [rdi + {from}]",
            "vmulps ymm13, ymm13, ymm12",
            "vmovaps [rsp + {to}], ymm13",
        );
    }
}

fn scale_real(text: &mut String, pass: Pass) {
    emit!(text, "vbroadcastss ymm14, dword ptr [rbx]");
    add_plane(text, pass, widen);
}

/// Turns each total `P` into the plane's signed sum `2 P - T`, or that of twins into `2 P - 2 T`. Adds that to the sums,
/// times register 14 and the stacked scales.
pub fn add_plane(text: &mut String, pass: Pass, totals: Totals) {
    let total = pass.total(0);
    emit!(text, "vpbroadcastd ymm13, dword ptr [rsi + {total}]", "vpxor xmm7, xmm7, xmm7");
    if pass.terms == 2 {
        emit!(text, "vpaddw ymm13, ymm13, ymm13");
    }
    for half in 0..2 {
        totals(text, pass, 0, half, 8);
        for byte in 0..2 {
            let words = 8 + byte;
            emit!(
                text,
                "vpaddw ymm{words}, ymm{words}, ymm{words}",
                "vpsubw ymm{words}, ymm{words}, ymm13",
                "vpslld ymm0, ymm{words}, 16",
                "vpblendw ymm1, ymm{words}, ymm7, 0x55",
            );
            for word in 0..2 {
                // Byte `b` of each four in the line belongs to the `b`-th sixteen rows.
                let sums = VECTOR * (2 * (2 * word + byte) + half);
                let scales = STACKED_SCALES + sums;
                emit!(
                    text,
                    "vcvtdq2ps ymm{word}, ymm{word}",
                    "vmulps ymm{word}, ymm{word}, ymm14",
                    "vmovups ymm2, [rax + {sums}]",
                    "vfmadd231ps ymm2, ymm{word}, [rsp + {scales}]",
                    "vmovups [rax + {sums}], ymm2",
                );
            }
        }
    }
}

/// Adds up both digits of every quarter: the low byte of each lane in register `low`, the high byte in
/// the next. Whole lanes are added as they are, and the high bytes' share is taken out at the end.
fn widen(text: &mut String, pass: Pass, part: usize, half: usize, low: usize) {
    let high = low + 1;
    let total = 4 * part + half;
    for total in [total + 2, total] {
        for quarter in 0..pass.quarters {
            let at = spilled(pass, quarter, total);
            if quarter == 0 && total % 4 >= 2 {
                emit!(text, "vmovdqa ymm{low}, [rsp + {at}]", "vpsrlw ymm{high}, ymm{low}, 8");
            } else {
                emit!(
                    text,
                    "vmovdqa ymm12, [rsp + {at}]",
                    "vpaddw ymm{low}, ymm{low}, ymm12",
                    "vpsrlw ymm12, ymm12, 8",
                    "vpaddw ymm{high}, ymm{high}, ymm12",
                );
            }
        }
        if total % 4 >= 2 {
            emit!(
                text,
                "vpsllw ymm{low}, ymm{low}, {LOW_DIGIT_BITS}",
                "vpsllw ymm{high}, ymm{high}, {LOW_DIGIT_BITS}"
            );
        }
    }
    emit!(text, "vpsllw ymm12, ymm{high}, 8", "vpsubw ymm{low}, ymm{low}, ymm12");
}
