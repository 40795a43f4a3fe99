//! The kernels for x86-64, in Intel syntax.

mod avx2;
mod avx512;
mod batch;
pub mod bytes;
mod masked;
mod permute;
mod vpermb;
mod vpermi2w;

use fairyfuse_shapes::geometry::Form;

pub use self::avx2::VPSHUFB;
pub use self::masked::Isa;
pub use self::permute::Lookup;
pub use self::vpermb::VPERMB;
pub use self::vpermi2w::VPERMI2W;
use super::{Routine, Size, Unroll};

/// A routine's stack has this many bytes of aligned scratch, and then room for eight operands.
const STACKED_OPERANDS: usize = 1024;

/// The register that holds each field of `Call` on entry. `rbx`, `r14` and `r15` are free.
const OPERANDS: &[(&str, &str)] = &[
    ("rdi", "codes"),
    ("rsi", "input"),
    ("rdx", "sums"),
    ("rcx", "tiles"),
    ("r8", "factors"),
    ("r9", "skip"),
    ("r10", "tail"),
    ("r11", "prefetch"),
    ("r12", "columns"),
    ("r13", "stages"),
    ("rax", "scale_bytes"),
];

pub fn permute(lookup: &Lookup, form: Form, size: Option<Size>, unroll: Unroll) -> Routine {
    in_frame(|text| permute::routine(text, lookup, form, size, unroll))
}

pub fn masked(isa: Isa, size: Option<Size>, unroll: Unroll) -> Routine {
    in_frame(|text| masked::routine(text, isa, size, unroll))
}

pub fn batch(lookup: &Lookup, form: Form) -> Routine {
    let routine = in_frame(|text| batch::routine(text, lookup, form));
    Routine { operands: batch::OPERANDS, clobbers: &[], ..routine }
}

fn in_frame(write: impl FnOnce(&mut String)) -> Routine {
    let mut text = String::new();
    let frame = STACKED_OPERANDS + 64;
    // `rbx` and `rbp` cannot be declared as clobbered.
    emit!(text, "push rbx", "push rbp", "mov rbp, rsp", "sub rsp, {frame}", "and rsp, -64");
    write(&mut text);
    emit!(text, "vzeroupper", "mov rsp, rbp", "pop rbp", "pop rbx");
    Routine { text, operands: OPERANDS, abi: "sysv64", clobbers: &["r14", "r15"] }
}
