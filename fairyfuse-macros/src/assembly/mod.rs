//! Writes the kernels as x86-64 assembly text, in Intel syntax.
//!
//! Text assembles in milliseconds where as many intrinsics would compile for minutes, it is as fast in
//! a debug build, and no optimiser can spill an accumulator or slip in a multiplication.
//! `docs/kernels.md` explains the layouts.

/// Appends instructions to a `String`. Each is a format string of its own.
macro_rules! emit {
    ($text:expr, $($instruction:literal),+ $(,)?) => {{
        $($text.push_str(&format!($instruction)); $text.push('\n');)+
    }};
}

mod masked;
mod permute;

use fairyfuse_shapes::geometry::{Form, QUARTER, QUARTERS};

pub use self::permute::batch::OPERANDS as BATCH_OPERANDS;

/// A routine's stack has this many bytes of aligned scratch, and then room for eight operands.
const STACKED_OPERANDS: usize = 1024;

/// The register that holds each field of `Call` on entry. `rbx`, `r14` and `r15` are free.
pub const OPERANDS: [(&str, &str); 11] = [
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

#[derive(Clone, Copy)]
pub enum Kernel {
    /// Lookups, on complex stages.
    Permute,
    /// Masked additions, on complex stages.
    Masked,
    /// Lookups, on real planes.
    Planes,
}

#[derive(Clone, Copy, Debug)]
pub enum Isa {
    Avx512,
    Avx2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unroll {
    /// No loop over columns.
    Full,
    /// A loop over unrolled blocks of 128 columns.
    Block,
}

/// What a specialised routine knows at build time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size {
    pub columns: usize,
    /// `None` if it loops over as many as each call gives it.
    pub stages: Option<usize>,
}

impl Isa {
    pub const ALL: [Self; 2] = [Self::Avx512, Self::Avx2];
}

impl Size {
    /// Whole blocks, and the quarters of the short block that follows them.
    fn blocks(self) -> (usize, usize) {
        let quarters = self.columns / QUARTER;
        (quarters / QUARTERS, quarters % QUARTERS)
    }
}

impl Kernel {
    pub const ALL: [Self; 3] = [Self::Permute, Self::Masked, Self::Planes];

    pub fn name(self) -> &'static str {
        match self {
            Self::Permute => "permute",
            Self::Masked => "masked",
            Self::Planes => "planes",
        }
    }

    /// The size of the routine that serves a declared shape. A model's planes differ from layer to
    /// layer, so their routine is specialised by its columns alone.
    pub fn size(self, inputs: usize, stages: usize) -> Size {
        match self {
            Self::Permute | Self::Masked => {
                Size { columns: Form::Complex.columns(inputs), stages: Some(stages) }
            }
            Self::Planes => Size { columns: Form::Real.columns(inputs), stages: None },
        }
    }

    /// The body of a routine. Without a `size` it serves any shape.
    pub fn assembly(self, isa: Isa, size: Option<Size>, unroll: Unroll) -> String {
        in_frame(|text| match self {
            Self::Permute => permute::routine(text, isa, Form::Complex, size, unroll),
            Self::Planes => permute::routine(text, isa, Form::Real, size, unroll),
            Self::Masked => masked::routine(text, isa, size, unroll),
        })
    }
}

/// The body of a routine that looks several tokens up in one block of any layer.
pub fn batch_assembly(isa: Isa, form: Form) -> String {
    in_frame(|text| permute::batch::routine(text, isa, form))
}

fn in_frame(write: impl FnOnce(&mut String)) -> String {
    let mut text = String::new();
    let frame = STACKED_OPERANDS + 64;
    // `rbx` and `rbp` cannot be declared as clobbered.
    emit!(text, "push rbx", "push rbp", "mov rbp, rsp", "sub rsp, {frame}", "and rsp, -64");
    write(&mut text);
    emit!(text, "vzeroupper", "mov rsp, rbp", "pop rbp", "pop rbx");
    text
}
