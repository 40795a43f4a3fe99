//! Writes the kernels as assembly text. Each architecture has a folder.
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

mod neon;
mod pass;
mod x86;

use fairyfuse_shapes::geometry::{Form, QUARTER, QUARTERS};

/// Assembly text, and what it needs of the function around it.
pub struct Routine {
    pub text: String,
    /// Each register that holds a field of the call on entry, and that field.
    pub operands: &'static [(&'static str, &'static str)],
    /// It may change the registers that a function of this ABI may.
    pub abi: &'static str,
    /// It may change these too.
    pub clobbers: &'static [&'static str],
}

#[derive(Clone, Copy)]
pub enum Kernel {
    /// Lookups, on complex stages.
    Permute,
    /// Masked additions, on complex stages.
    Masked,
    /// Lookups, on real planes.
    Planes,
}

/// An instruction set, with one way of looking sums up. The library has an enum with the same variants.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Avx512Vbmi,
    Avx512,
    Avx2,
    Neon,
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

impl Backend {
    pub const ALL: [Self; 4] = [Self::Avx512Vbmi, Self::Avx512, Self::Avx2, Self::Neon];

    /// The `cfg` under which the library has it.
    pub fn cfg(self) -> &'static str {
        match self {
            Self::Avx512Vbmi | Self::Avx512 | Self::Avx2 => "x86",
            Self::Neon => "neon",
        }
    }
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

    /// The back end whose routine serves `backend`. `masked` looks nothing up, so AVX-512 has only one.
    pub fn served_by(self, backend: Backend) -> Backend {
        match (self, backend) {
            (Self::Masked, Backend::Avx512Vbmi) => Backend::Avx512,
            _ => backend,
        }
    }

    /// Without a `size`, the routine serves any shape.
    pub fn routine(self, backend: Backend, size: Option<Size>, unroll: Unroll) -> Routine {
        let permute = |form: Form| match backend {
            Backend::Avx512Vbmi => x86::permute(&x86::VPERMB, form, size, unroll),
            Backend::Avx512 => x86::permute(&x86::VPERMI2W, form, size, unroll),
            Backend::Avx2 => x86::permute(&x86::VPSHUFB, form, size, unroll),
            Backend::Neon => neon::permute(form, size, unroll),
        };
        match (self, backend) {
            (Self::Permute, _) => permute(Form::Complex),
            (Self::Planes, _) => permute(Form::Real),
            (Self::Masked, Backend::Avx512Vbmi | Backend::Avx512) => {
                x86::masked(x86::Isa::Avx512, size, unroll)
            }
            (Self::Masked, Backend::Avx2) => x86::masked(x86::Isa::Avx2, size, unroll),
            (Self::Masked, Backend::Neon) => neon::masked(size, unroll),
        }
    }
}

/// A routine that looks several tokens up in one block of any layer.
pub fn batch_routine(backend: Backend, form: Form) -> Routine {
    match backend {
        Backend::Avx512Vbmi => x86::batch(&x86::VPERMB, form),
        Backend::Avx512 => x86::batch(&x86::VPERMI2W, form),
        Backend::Avx2 => x86::batch(&x86::VPSHUFB, form),
        Backend::Neon => neon::batch(form),
    }
}
