//! What the lookups of AVX-512 share: the scaling of their totals.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | 0 to 15 | 16-bit totals, by term, part and byte of the lane |
//! | 16 to 28 | the tile's sums, a block's units and totals, and scratch |
//! | 31 | a mask of the high half of each 32 bits |

use fairyfuse_shapes::tables::HEADER_TOTALS;

use super::permute::STACKED_SCALES;
use crate::assembly::pass::{Pass, halves};

/// Bytes of a register.
pub const VECTOR: usize = 64;

/// Register 29 keeps the two low bits of each byte, and register 30 the four.
pub fn constants(text: &mut String) {
    for (register, mask) in [(29, 0x0303_0303_u32), (30, 0x0F0F_0F0F), (31, 0xFFFF_0000)] {
        emit!(text, "mov eax, {mask:#x}", "vpbroadcastd zmm{register}, eax");
    }
}

/// Turns the totals of planes `p` and `q` into those of the two axes, and adds them, scaled, to the sums.
pub fn scale_complex(text: &mut String, pass: Pass) {
    load_sums(text);
    for word in 0..4 {
        let register = 20 + word;
        let at = pass.header + 4 * word;
        emit!(text, "vpbroadcastd zmm{register}, dword ptr [rsi + {at}]");
    }
    for (term, part) in (0..pass.terms).flat_map(|term| [(term, 0), (term, 1)]) {
        let low = 4 * term + 2 * part;
        let high = 4 * term + 2 * part + 1;
        let unit = 20 + part;
        let total = 20 + HEADER_TOTALS / 4 + part;
        emit!(
            text,
            "vshufi64x2 zmm24, zmm{low}, zmm{high}, 0x44",
            "vshufi64x2 zmm25, zmm{low}, zmm{high}, 0xEE",
            "vpaddw zmm{low}, zmm24, zmm25",
            "vpsubw zmm{low}, zmm{low}, zmm{total}",
            "vpsubw zmm{high}, zmm24, zmm25",
        );
        for (axis, half) in halves(part).into_iter().enumerate() {
            let words = low + axis;
            let factor = pass.factors(term) + 8 * part + 4 * axis;
            let first_rows = 16 + 2 * half;
            let last_rows = 17 + 2 * half;
            emit!(
                text,
                "vpslld zmm26, zmm{words}, 16",
                "vpandd zmm27, zmm{words}, zmm31",
                "vcvtdq2ps zmm26, zmm26",
                "vcvtdq2ps zmm27, zmm27",
                "vmulps zmm28, zmm{unit}, dword ptr [rbx + {factor}]{{1to16}}",
                "vfmadd231ps zmm{first_rows}, zmm26, zmm28",
                "vfmadd231ps zmm{last_rows}, zmm27, zmm28",
            );
        }
    }
    store_sums(text);
}

pub fn stack_unit(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "vbroadcastss zmm20, dword ptr [rsi + {unit}]");
    for vector in 0..4 {
        let at = STACKED_SCALES + VECTOR * vector;
        emit!(text, "vmovaps [rsp + {at}], zmm20");
    }
}

pub fn stack_scales(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "vbroadcastss zmm20, dword ptr [rsi + {unit}]");
    for vector in 0..4 {
        let from = VECTOR / 2 * vector;
        let to = STACKED_SCALES + VECTOR * vector;
        emit!(
            text,
            "vcvtph2ps zmm21, ymmword ptr [rdi + {from}]",
            "vmulps zmm21, zmm21, zmm20",
            "vmovaps [rsp + {to}], zmm21",
        );
    }
}

/// Turns each total `P` into the plane's signed sum `2 P - T`, and adds that, scaled, to the sums.
pub fn scale_real(text: &mut String, pass: Pass) {
    let total = pass.total(0);
    emit!(text, "vpbroadcastd zmm20, dword ptr [rsi + {total}]");
    load_sums(text);
    for term in 0..pass.terms {
        let span = pass.factors(term);
        emit!(text, "vbroadcastss zmm21, dword ptr [rbx + {span}]");
        for byte in 0..2 {
            let words = 4 * term + byte;
            emit!(
                text,
                "vpaddw zmm{words}, zmm{words}, zmm{words}",
                "vpsubw zmm{words}, zmm{words}, zmm20",
                "vpslld zmm26, zmm{words}, 16",
                "vpandd zmm27, zmm{words}, zmm31",
            );
            for word in 0..2 {
                // Byte `b` of each four in the line belongs to the `b`-th sixteen rows.
                let sixteen = 2 * word + byte;
                let sums = 16 + sixteen;
                let scales = STACKED_SCALES + VECTOR * sixteen;
                let signed = 26 + word;
                emit!(
                    text,
                    "vcvtdq2ps zmm{signed}, zmm{signed}",
                    "vmulps zmm{signed}, zmm{signed}, zmm21",
                    "vfmadd231ps zmm{sums}, zmm{signed}, [rsp + {scales}]",
                );
            }
        }
    }
    store_sums(text);
}

fn load_sums(text: &mut String) {
    for (register, at) in (16..20).zip((0..).step_by(VECTOR)) {
        emit!(text, "vmovups zmm{register}, [rax + {at}]");
    }
}

fn store_sums(text: &mut String) {
    for (register, at) in (16..20).zip((0..).step_by(VECTOR)) {
        emit!(text, "vmovups [rax + {at}], zmm{register}");
    }
}
