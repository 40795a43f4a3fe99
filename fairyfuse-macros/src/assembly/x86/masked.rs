//! The paper's kernel: masked additions and subtractions of F32 activations.
//!
//! ```text
//! for each row:
//!     for each stage:
//!         for each chunk of 16 columns:                 unrolled by `full`
//!             load x_re, x_im and -x_im once            O2, O3
//!             for each of U_re, U_im, W_re, W_im:
//!                 decode a word into two masks          O1
//!                 add and subtract, into two totals     O4
//!         scale the eight totals
//!     add up the lanes
//! ```
//!
//! Vector registers 0 to 7 are the totals and 8 to 10 the activations. The stack holds the row's two
//! scaled sums. Beside the operands: `rbx` is the stage's factors, `r10` the chunk's activations, `r15`
//! counts stages, `r14` blocks, and `r9` the rows of a tile.

use fairyfuse_shapes::geometry::{QUARTER, QUARTERS};

use crate::assembly::{Size, Unroll};

const CHUNK: usize = 16;
/// Bytes of a chunk's four words.
const WORDS: usize = 16;
/// Bytes of a chunk's activations: `x_re`, `x_im` and `-x_im`.
const ACTIVATIONS: usize = 192;
/// For each word, the activations that go to `y_re` and to `y_im`.
const SOURCES: [[usize; 2]; 4] = [[0, 1], [2, 0], [0, 2], [1, 0]];
/// Where constants lie on the stack, past the two sums.
const CONSTANTS: usize = 128;

#[derive(Clone, Copy)]
pub enum Isa {
    Avx512,
    Avx2,
}

pub fn routine(text: &mut String, isa: Isa, size: Option<Size>, unroll: Unroll) {
    let v = match isa {
        Isa::Avx512 => "zmm",
        Isa::Avx2 => "ymm",
    };
    constants(text, isa);
    emit!(text, "2:", "mov r9, 32", "3:", "mov rbx, r8", "mov r15, r13");
    emit!(text, "vxorps xmm0, xmm0, xmm0", "vmovaps [rsp], {v}0", "vmovaps [rsp + 64], {v}0");
    emit!(text, "4:", "mov r10, rsi");
    for total in 0..8 {
        emit!(text, "vxorps xmm{total}, xmm{total}, xmm{total}");
    }
    columns(text, isa, size, unroll);

    emit!(text, "vmovaps {v}8, [rsp]", "vmovaps {v}9, [rsp + 64]");
    for word in 0..4 {
        // A term's first two factors are its `s_re` and `s_im`.
        let factor = 16 * (word / 2) + 4 * (word % 2);
        let re = 2 * word;
        let im = 2 * word + 1;
        emit!(
            text,
            "vbroadcastss {v}10, dword ptr [rbx + {factor}]",
            "vfmadd231ps {v}8, {v}{re}, {v}10",
            "vfmadd231ps {v}9, {v}{im}, {v}10",
        );
    }
    emit!(text, "vmovaps [rsp], {v}8", "vmovaps [rsp + 64], {v}9", "add rbx, 32", "dec r15", "jnz 4b");

    for (sum, at) in [(8, 0), (9, 128)] {
        if matches!(isa, Isa::Avx512) {
            emit!(text, "vextractf64x4 ymm0, zmm{sum}, 1", "vaddps ymm{sum}, ymm{sum}, ymm0");
        }
        emit!(
            text,
            "vextractf128 xmm0, ymm{sum}, 1",
            "vaddps xmm0, xmm0, xmm{sum}",
            "vhaddps xmm0, xmm0, xmm0",
            "vhaddps xmm0, xmm0, xmm0",
            "vmovss dword ptr [rdx + {at}], xmm0",
        );
    }
    emit!(text, "add rdx, 4", "dec r9", "jnz 3b", "add rdx, 128", "dec rcx", "jnz 2b");
}

fn columns(text: &mut String, isa: Isa, size: Option<Size>, unroll: Unroll) {
    let Some(size) = size else {
        emit!(text, "mov r14, r12", "shr r14, 7", "jz 6f");
        chunk_loop(text, isa, QUARTERS);
        emit!(text, "6:", "mov r14, r12", "shr r14, 5", "and r14, 3", "jz 6f");
        chunk_loop(text, isa, 1);
        emit!(text, "6:");
        return;
    };
    match size.blocks() {
        (blocks @ 1.., tail) if unroll == Unroll::Block => {
            emit!(text, "mov r14, {blocks}");
            chunk_loop(text, isa, QUARTERS);
            chunks(text, isa, tail);
        }
        _ => chunks(text, isa, size.columns / QUARTER),
    }
}

fn chunk_loop(text: &mut String, isa: Isa, quarters: usize) {
    emit!(text, "5:");
    chunks(text, isa, quarters);
    emit!(text, "dec r14", "jnz 5b");
}

fn chunks(text: &mut String, isa: Isa, quarters: usize) {
    let count = quarters * QUARTER / CHUNK;
    for chunk in 0..count {
        let words = chunk * WORDS;
        let activations = chunk * ACTIVATIONS;
        if words.is_multiple_of(64) {
            emit!(text, "prefetcht1 [rdi + r11 + {words}]");
        }
        match isa {
            Isa::Avx512 => avx512_chunk(text, words, activations),
            Isa::Avx2 => avx2_chunk(text, words, activations),
        }
    }
    let words = count * WORDS;
    let activations = count * ACTIVATIONS;
    emit!(text, "add rdi, {words}", "add r10, {activations}");
}

/// Bit `2k + 1` of a word adds column `k`, and bit `2k` subtracts it.
fn constants(text: &mut String, isa: Isa) {
    let values: Vec<u32> = match isa {
        Isa::Avx512 => vec![0xAAAA_AAAA, 0x5555_5555],
        // Per half of a chunk, the bit that adds each lane, then the bit that subtracts it.
        Isa::Avx2 => (0..32).map(|at| 1 << (at / 16 * 16 + at % 8 * 2 + 1 - at / 8 % 2)).collect(),
    };
    for (index, value) in values.into_iter().enumerate() {
        let at = CONSTANTS + 4 * index;
        emit!(text, "mov dword ptr [rsp + {at}], {value:#x}");
    }
}

fn avx512_chunk(text: &mut String, words: usize, activations: usize) {
    for source in 0..3 {
        let register = 8 + source;
        let at = activations + 64 * source;
        emit!(text, "vmovups zmm{register}, [r10 + {at}]");
    }
    for (word, sources) in SOURCES.into_iter().enumerate() {
        let at = words + 4 * word;
        for (mask, bits) in [(1, CONSTANTS), (2, CONSTANTS + 4)] {
            emit!(text, "mov eax, [rdi + {at}]", "pext eax, eax, [rsp + {bits}]", "kmovw k{mask}, eax");
        }
        for (output, source) in sources.into_iter().enumerate() {
            let total = 2 * word + output;
            let x = 8 + source;
            emit!(
                text,
                "vaddps zmm{total} {{k1}}, zmm{total}, zmm{x}",
                "vsubps zmm{total} {{k2}}, zmm{total}, zmm{x}",
            );
        }
    }
}

/// AVX2 has no mask registers, so a mask is a vector, and it clears the activations that it leaves out.
fn avx2_chunk(text: &mut String, words: usize, activations: usize) {
    for half in 0..2 {
        for source in 0..3 {
            let register = 8 + source;
            let at = activations + 64 * source + 32 * half;
            emit!(text, "vmovups ymm{register}, [r10 + {at}]");
        }
        for (word, sources) in SOURCES.into_iter().enumerate() {
            let at = words + 4 * word;
            emit!(text, "vpbroadcastd ymm11, dword ptr [rdi + {at}]");
            for (sign, operation) in ["vaddps", "vsubps"].into_iter().enumerate() {
                let bits = CONSTANTS + 64 * half + 32 * sign;
                emit!(
                    text,
                    "vmovdqa ymm12, [rsp + {bits}]",
                    "vpand ymm13, ymm11, ymm12",
                    "vpcmpeqd ymm13, ymm13, ymm12"
                );
                for (output, source) in sources.into_iter().enumerate() {
                    let total = 2 * word + output;
                    let x = 8 + source;
                    emit!(text, "vandps ymm14, ymm13, ymm{x}", "{operation} ymm{total}, ymm{total}, ymm14");
                }
            }
        }
    }
}
