//! `permute` on AVX2: `vpshufb` picks one of 16 bytes for 32 rows at once.
//!
//! A sum has two digits, its low 5 bits and the rest, each in a table of its own. Either digit of the
//! 8 lookups in a quarter of a block adds up within a byte, so the totals are widened once per block.
//!
//! | Registers | While looking up | While scaling |
//! | --- | --- | --- |
//! | 0 to 7 | totals, by part, digit and plane | the tile's sums |
//! | 8 to 14 | indices and tables | totals being widened |
//! | 15 | a mask of low nibbles | |

use super::{Backend, HEADER, LINE, LINES, Pass, QUARTERS, TOTALS, halves};

/// Bytes of a lookup's four tables, by part and digit.
const LOOKUP: usize = 64;
const LOW_DIGIT_BITS: usize = 5;

pub(super) const BACKEND: Backend =
    Backend { terms: 1, tables: HEADER + QUARTERS * LINES * 2 * LOOKUP, constants, pass };

fn constants(text: &mut String) {
    emit!(text, "mov eax, 0x0F0F0F0F", "vmovd xmm15, eax", "vpbroadcastd ymm15, xmm15");
}

fn pass(text: &mut String, pass: Pass) {
    for line in 0..pass.lines() {
        let (p, q) = (pass.line(0, line), pass.line(0, line) + LINE / 2);
        emit!(
            text,
            "prefetcht1 [rdi + r11 + {p}]",
            "vpand ymm8, ymm15, [rdi + {p}]",
            "vpand ymm9, ymm15, [rdi + {q}]",
            "vpandn ymm10, ymm15, [rdi + {p}]",
            "vpandn ymm11, ymm15, [rdi + {q}]",
            "vpsrlw ymm10, ymm10, 4",
            "vpsrlw ymm11, ymm11, 4",
        );
        look_up(text, pass, 2 * line, 8, line % LINES == 0);
        look_up(text, pass, 2 * line + 1, 10, false);
        if line % LINES == LINES - 1 {
            for total in 0..8 {
                let at = spilled(line / LINES, total);
                emit!(text, "vmovdqa [rsp + {at}], ymm{total}");
            }
        }
    }
    scale(text, pass);
}

/// Where a quarter's total waits on the stack.
fn spilled(quarter: usize, total: usize) -> usize {
    32 * (8 * quarter + total)
}

/// Adds the digits that the nibbles in registers `indices` (plane `p`) and the next (`q`) select.
fn look_up(text: &mut String, pass: Pass, lookup: usize, indices: usize, first: bool) {
    for table in 0..4 {
        let at = pass.header + HEADER + lookup * LOOKUP + 16 * table;
        emit!(text, "vbroadcasti128 ymm12, [rsi + {at}]");
        let (p, q, q_indices) = (2 * table, 2 * table + 1, indices + 1);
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
fn scale(text: &mut String, pass: Pass) {
    for vector in 0..8 {
        let at = 32 * vector;
        emit!(text, "vmovups ymm{vector}, [rax + {at}]");
    }
    for part in 0..2 {
        widen(text, pass, 4 * part, 8);
        widen(text, pass, 4 * part + 1, 10);
        let (unit, total) = (pass.header + 4 * part, pass.header + TOTALS + 4 * part);
        emit!(text, "vpbroadcastd ymm13, dword ptr [rsi + {total}]");
        for byte in 0..2 {
            let (p, q) = (8 + byte, 10 + byte);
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
                let (words, first_rows, last_rows) =
                    (8 + 2 * axis + byte, 4 * half + byte, 4 * half + byte + 2);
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

/// Adds up both digits of every quarter: the low byte of each lane in register `low`, the high byte in
/// the next. Whole lanes are added as they are, and the high bytes' share is taken out at the end.
fn widen(text: &mut String, pass: Pass, total: usize, low: usize) {
    let high = low + 1;
    for total in [total + 2, total] {
        for quarter in 0..pass.quarters {
            let at = spilled(quarter, total);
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
