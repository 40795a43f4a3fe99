//! `permute` on AVX-512: `vpermi2w` picks one of 64 sums for 32 lanes at once.
//!
//! A 16-bit lane of a line holds two rows. The low 6 bits of each byte index a table directly. The two
//! top bits of three lines in a row make up a fourth index, so 24 columns take 4 lookups.
//!
//! | Registers | Hold |
//! | --- | --- |
//! | 0 to 15 | totals, by term, part and byte of the lane |
//! | 16 to 19 | each term's top bits; then the tile's sums |
//! | 20 to 23 | the tables of a lookup; then a block's units and totals |
//! | 24 to 28 | indices |
//! | 29 to 31 | masks |

use fairyfuse_shapes::tables::{HEADER_TOTALS, Tables};

use super::{Backend, Pass, STACKED_SCALES, Token, halves};

/// Bytes of a register.
const VECTOR: usize = 64;

pub(super) const BACKEND: Backend = Backend {
    tables: Tables::WIDE,
    complex_terms: 4,
    constants,
    accumulate,
    scale_complex,
    scale_real,
    stack_unit,
    stack_scales,
};

fn constants(text: &mut String) {
    for (register, mask) in [(29, 0x0303_0303_u32), (30, 0x0F0F_0F0F), (31, 0xFFFF_0000)] {
        emit!(text, "mov eax, {mask:#x}", "vpbroadcastd zmm{register}, eax");
    }
}

fn accumulate(text: &mut String, pass: Pass) {
    for line in 0..pass.lines() {
        let triple = line / 3;
        let in_triple = line % 3;
        let lookup = 4 * triple + 1 + in_triple;
        load_tables(text, pass, lookup);
        for term in 0..pass.terms {
            pass.prefetch(text, line * pass.terms + term);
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

/// Turns the totals of planes `p` and `q` into those of the two axes, and adds them, scaled, to the sums.
fn scale_complex(text: &mut String, pass: Pass) {
    for vector in 0..4 {
        let register = 16 + vector;
        let at = 64 * vector;
        emit!(text, "vmovups zmm{register}, [rax + {at}]");
    }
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
    for vector in 0..4 {
        let register = 16 + vector;
        let at = 64 * vector;
        emit!(text, "vmovups [rax + {at}], zmm{register}");
    }
}

fn stack_unit(text: &mut String, pass: Pass) {
    let unit = pass.unit(0);
    emit!(text, "vbroadcastss zmm20, dword ptr [rsi + {unit}]");
    for vector in 0..4 {
        let at = STACKED_SCALES + VECTOR * vector;
        emit!(text, "vmovaps [rsp + {at}], zmm20");
    }
}

fn stack_scales(text: &mut String, pass: Pass) {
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
fn scale_real(text: &mut String, pass: Pass) {
    let total = pass.total(0);
    emit!(text, "vpbroadcastd zmm20, dword ptr [rsi + {total}]", "vbroadcastss zmm21, dword ptr [rbx]");
    for byte in 0..2 {
        emit!(
            text,
            "vpaddw zmm{byte}, zmm{byte}, zmm{byte}",
            "vpsubw zmm{byte}, zmm{byte}, zmm20",
            "vpslld zmm26, zmm{byte}, 16",
            "vpandd zmm27, zmm{byte}, zmm31",
        );
        for word in 0..2 {
            // Byte `b` of each four in the line belongs to the `b`-th sixteen rows.
            let sums = VECTOR * (2 * word + byte);
            let scales = STACKED_SCALES + sums;
            let signed = 26 + word;
            emit!(
                text,
                "vcvtdq2ps zmm{signed}, zmm{signed}",
                "vmulps zmm{signed}, zmm{signed}, zmm21",
                "vmovups zmm28, [rax + {sums}]",
                "vfmadd231ps zmm28, zmm{signed}, [rsp + {scales}]",
                "vmovups [rax + {sums}], zmm28",
            );
        }
    }
}
