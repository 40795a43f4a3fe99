//! The names of the instruction sets.

use std::fmt;

/// An instruction set for which FairyFuse has kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isa {
    /// AVX-512 F, BW, DQ and VL, with BMI2 and all that [`Avx2`](Self::Avx2) needs.
    Avx512,
    /// AVX2, with FMA and F16C.
    Avx2,
    /// Plain Rust, for every other CPU.
    Portable,
    /// NEON, which every aarch64 CPU has.
    Neon,
}

impl Isa {
    /// Every instruction set, the fastest first.
    pub const ALL: &'static [Self] = &[Self::Avx512, Self::Avx2, Self::Neon, Self::Portable];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Neon => "neon",
            Self::Portable => "portable",
        }
    }
}

impl fmt::Display for Isa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
