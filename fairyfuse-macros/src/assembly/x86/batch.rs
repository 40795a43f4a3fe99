//! The loops of the `permute` kernel for a batch, which `pass` describes.
//!
//! Beside the operands: `rsi` is the token's tables, `rbx` the term's factors, `r14` its indices, `r15` counts
//! terms, and `rdx` is what to prefetch next.

use fairyfuse_shapes::geometry::{BLOCK_SCALE_BYTES, Form, QUARTERS, SUMS_BYTES};

use super::permute::{Lookup, Pairing, STACKED_SCALE_BYTES};
use crate::assembly::pass::{Pass, Token};

/// The register that holds each field of `BatchCall` on entry.
pub const OPERANDS: &[(&str, &str)] = &[
    ("rdi", "codes"),
    ("r10", "tables"),
    ("r12", "tables_end"),
    ("rax", "sums"),
    ("rcx", "sums_end"),
    ("r8", "factors"),
    ("r9", "indices"),
    ("r11", "prefetch_step"),
    ("r13", "terms"),
    ("r14", "quarters"),
    // These move to the stack.
    ("rsi", "scale_bytes"),
    ("rdx", "prefetch"),
    ("r15", "tables_stride"),
];

const STACKED_PREFETCH: usize = STACKED_SCALE_BYTES + 8;
const STACKED_STRIDE: usize = STACKED_PREFETCH + 8;
/// Where the stack holds the start of the tile's codes.
const STACKED_CODES: usize = STACKED_STRIDE + 8;

pub fn routine(text: &mut String, lookup: &Lookup, form: Form) {
    emit!(
        text,
        "mov [rsp + {STACKED_SCALE_BYTES}], rsi",
        "mov [rsp + {STACKED_PREFETCH}], rdx",
        "mov [rsp + {STACKED_STRIDE}], r15",
        "mov rsi, rax",
    );
    (lookup.constants)(text);
    emit!(text, "mov rax, rsi");
    // Any number of stages has whole pairs of terms.
    let terms = if form == Form::Complex { lookup.complex_terms.min(2) } else { 1 };
    for quarters in (1..=QUARTERS).rev() {
        emit!(text, "cmp r14, {quarters}", "jne 8f");
        tiles(text, lookup, Pass { form, terms, quarters, header: 0, token: Token::First });
        emit!(text, "jmp 9f", "8:");
    }
    emit!(text, "9:");
}

fn tiles(text: &mut String, lookup: &Lookup, first: Pass) {
    emit!(
        text,
        "2:",
        "mov [rsp + {STACKED_CODES}], rdi",
        "mov rdx, [rsp + {STACKED_PREFETCH}]",
        "add rdx, rdi",
        "mov rsi, r10",
    );
    token(text, lookup, first);
    emit!(text, "cmp rsi, r12", "je 22f", "3:", "mov rdi, [rsp + {STACKED_CODES}]");
    token(text, lookup, Pass { token: Token::Later, ..first });
    emit!(text, "cmp rsi, r12", "jne 3b", "22:", "cmp rax, rcx", "jne 2b");
}

fn token(text: &mut String, lookup: &Lookup, pass: Pass) {
    if pass.form == Form::Real {
        emit!(text, "cmp qword ptr [rsp + {STACKED_SCALE_BYTES}], 0", "je 5f");
        (lookup.stack_scales)(text, pass);
        emit!(text, "add rdi, {BLOCK_SCALE_BYTES}", "jmp 6f", "5:");
        (lookup.stack_unit)(text, pass);
        emit!(text, "6:");
    }
    emit!(text, "mov rbx, r8", "mov r14, r9");
    let in_turn = |text: &mut String| {
        emit!(text, "mov r15, r13");
        passes(text, lookup, pass, pass.terms);
    };
    match pass.form {
        Form::Complex => in_turn(text),
        Form::Real if lookup.pairing == Pairing::InBatches => {
            emit!(text, "mov r15, r13", "shr r15, 1", "jz 7f");
            passes(text, lookup, Pass { terms: 2, ..pass }, 1);
            emit!(text, "7:", "test r13, 1", "jz 7f");
            lookup.pass(text, pass);
            emit!(text, "7:");
        }
        Form::Real => lookup.planes(text, pass, in_turn),
    }
    emit!(text, "add rsi, [rsp + {STACKED_STRIDE}]", "add rax, {SUMS_BYTES}");
}

/// Repeats `pass`, and each time takes `step` off the count, until that is zero.
fn passes(text: &mut String, lookup: &Lookup, pass: Pass, step: usize) {
    let indices = lookup.tables.kept_bytes(pass.terms);
    emit!(text, "4:");
    lookup.pass(text, pass);
    emit!(text, "add r14, {indices}", "sub r15, {step}", "jnz 4b");
}
