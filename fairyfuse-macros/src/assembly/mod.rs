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

use fairyfuse_shapes::geometry::{Form, QUARTER, QUARTERS, RANGE_COLUMNS};
use fairyfuse_shapes::tables::Entries;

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
    Avx512VbmiBytes,
    Avx512Bytes,
    Avx2Bytes,
    NeonBytes,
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
    pub const ALL: [Self; 8] = [
        Self::Avx512Vbmi,
        Self::Avx512,
        Self::Avx2,
        Self::Neon,
        Self::Avx512VbmiBytes,
        Self::Avx512Bytes,
        Self::Avx2Bytes,
        Self::NeonBytes,
    ];

    /// The `cfg` under which the library has it.
    pub fn cfg(self) -> &'static str {
        if self.x86().is_some() { "x86" } else { "neon" }
    }

    pub fn entries(self) -> Entries {
        match self {
            Self::Avx512Vbmi | Self::Avx512 | Self::Avx2 | Self::Neon => Entries::Words,
            Self::Avx512VbmiBytes | Self::Avx512Bytes | Self::Avx2Bytes | Self::NeonBytes => Entries::Bytes,
        }
    }

    /// Its lookup, unless it is NEON's.
    fn x86(self) -> Option<&'static x86::Lookup> {
        match self {
            Self::Avx512Vbmi => Some(&x86::VPERMB),
            Self::Avx512 => Some(&x86::VPERMI2W),
            Self::Avx2 => Some(&x86::VPSHUFB),
            Self::Avx512VbmiBytes => Some(&x86::bytes::VPERMB),
            Self::Avx512Bytes => Some(&x86::bytes::VPSHUFB_512),
            Self::Avx2Bytes => Some(&x86::bytes::VPSHUFB_256),
            Self::Neon | Self::NeonBytes => None,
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

    /// The sizes of the routines that serve a declared shape. A model's planes differ from layer to
    /// layer, so their routine is specialised by its columns alone.
    pub fn sizes(self, backend: Backend, inputs: usize, stages: usize) -> Vec<Size> {
        let (columns, stages) = match self {
            Self::Permute | Self::Masked => (Form::Complex.columns(inputs), Some(stages)),
            Self::Planes => (Form::Real.columns(inputs), None),
        };
        let widths = match backend.entries() {
            Entries::Words => vec![columns],
            // A call takes one range: a whole one, or the last.
            Entries::Bytes => vec![columns.min(RANGE_COLUMNS), (columns - 1) % RANGE_COLUMNS + 1],
        };
        widths.into_iter().map(|columns| Size { columns, stages }).collect()
    }

    /// The back end whose routine serves `backend`. `masked` looks nothing up, so an instruction set has only one.
    pub fn served_by(self, backend: Backend) -> Backend {
        use Backend::*;
        match (self, backend) {
            (Self::Masked, Avx512Vbmi | Avx512VbmiBytes | Avx512Bytes) => Avx512,
            (Self::Masked, Avx2Bytes) => Avx2,
            (Self::Masked, NeonBytes) => Neon,
            _ => backend,
        }
    }

    /// Without a `size`, the routine serves any shape.
    pub fn routine(self, backend: Backend, size: Option<Size>, unroll: Unroll) -> Routine {
        let permute = |form: Form| match backend.x86() {
            Some(lookup) => x86::permute(lookup, form, size, unroll),
            None => neon::permute(backend.entries(), form, size, unroll),
        };
        match (self, self.served_by(backend)) {
            (Self::Permute, _) => permute(Form::Complex),
            (Self::Planes, _) => permute(Form::Real),
            (Self::Masked, Backend::Avx512) => x86::masked(x86::Isa::Avx512, size, unroll),
            (Self::Masked, Backend::Avx2) => x86::masked(x86::Isa::Avx2, size, unroll),
            (Self::Masked, _) => neon::masked(size, unroll),
        }
    }
}

/// A routine that looks several tokens up in one block of any layer.
pub fn batch_routine(backend: Backend, form: Form) -> Routine {
    match backend.x86() {
        Some(lookup) => x86::batch(lookup, form),
        None => neon::batch(backend.entries(), form),
    }
}
