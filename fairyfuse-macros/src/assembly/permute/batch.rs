//! `permute` for several tokens, on one block. They share one read of the weights, and one decoding of their bits.
//!
//! ```text
//! for each tile of the run:
//!     for each token:
//!         for each term:
//!             the first token cuts the term's bits into indices and keeps them; the others load them
//!             look up, add and scale, as for a token on its own
//! ```
//!
//! Every token prefetches its share of the coming weights, so that memory is read all the time.
//!
//! Beside the operands: `rsi` is the token's tables, `rbx` the term's factors, `r14` its indices, `r15` counts
//! terms, and `rdx` is what to prefetch next.

use fairyfuse_shapes::geometry::{BLOCK_SCALE_BYTES, Form, QUARTERS, SUMS_BYTES};

use super::{Backend, Pass, STACKED_SCALE_BYTES, Token};
use crate::assembly::Isa;

/// The register that holds each field of `BatchCall` on entry.
pub const OPERANDS: [(&str, &str); 13] = [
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

pub fn routine(text: &mut String, isa: Isa, form: Form) {
    let backend = Backend::of(isa);
    emit!(
        text,
        "mov [rsp + {STACKED_SCALE_BYTES}], rsi",
        "mov [rsp + {STACKED_PREFETCH}], rdx",
        "mov [rsp + {STACKED_STRIDE}], r15",
        "mov rsi, rax",
    );
    (backend.constants)(text);
    emit!(text, "mov rax, rsi");
    // Any number of stages has whole pairs of terms.
    let terms = if form == Form::Complex { backend.complex_terms.min(2) } else { 1 };
    for quarters in (1..=QUARTERS).rev() {
        emit!(text, "cmp r14, {quarters}", "jne 8f");
        tiles(text, backend, Pass { form, terms, quarters, header: 0, token: Token::First });
        emit!(text, "jmp 9f", "8:");
    }
    emit!(text, "9:");
}

fn tiles(text: &mut String, backend: &Backend, first: Pass) {
    emit!(
        text,
        "2:",
        "mov [rsp + {STACKED_CODES}], rdi",
        "mov rdx, [rsp + {STACKED_PREFETCH}]",
        "add rdx, rdi",
        "mov rsi, r10",
    );
    token(text, backend, first);
    emit!(text, "3:", "mov rdi, [rsp + {STACKED_CODES}]");
    token(text, backend, Pass { token: Token::Later, ..first });
    emit!(text, "cmp rsi, r12", "jne 3b", "cmp rax, rcx", "jne 2b");
}

fn token(text: &mut String, backend: &Backend, pass: Pass) {
    if pass.form == Form::Real {
        emit!(text, "cmp qword ptr [rsp + {STACKED_SCALE_BYTES}], 0", "je 5f");
        (backend.stack_scales)(text, pass);
        emit!(text, "add rdi, {BLOCK_SCALE_BYTES}", "jmp 6f", "5:");
        (backend.stack_unit)(text, pass);
        emit!(text, "6:");
    }
    emit!(text, "mov rbx, r8", "mov r14, r9", "mov r15, r13", "4:");
    backend.pass(text, pass);
    let terms = pass.terms;
    let indices = backend.tables.kept_bytes(terms);
    emit!(
        text,
        "add r14, {indices}",
        "sub r15, {terms}",
        "jnz 4b",
        "add rsi, [rsp + {STACKED_STRIDE}]",
        "add rax, {SUMS_BYTES}",
    );
}
