//! The ways of looking sums up, and which of them a CPU can run.

use fairyfuse_shapes::tables::{Entries, Tables};

use super::Cpu;
#[cfg(x86)]
use super::x86::Vbmi;

/// An instruction set, with one way of looking sums up. Each has generated routines, and tables of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    /// `vpermb`, once for each digit of a word.
    #[cfg(x86)]
    Avx512Vbmi,
    /// `vpermi2w`.
    #[cfg(x86)]
    Avx512,
    /// `vpshufb`, once for each digit of a word.
    #[cfg(x86)]
    Avx2,
    /// `tbl`, likewise.
    #[cfg(neon)]
    Neon,
    /// `vpermb` on bytes.
    #[cfg(x86)]
    Avx512VbmiBytes,
    /// `vpshufb` on bytes, in 512 bits.
    #[cfg(x86)]
    Avx512Bytes,
    /// `vpshufb` on bytes.
    #[cfg(x86)]
    Avx2Bytes,
    /// `tbl` on bytes.
    #[cfg(neon)]
    NeonBytes,
}

impl Backend {
    /// The one that needs nothing beyond the instruction set of `cpu`. Portable code has none.
    #[inline]
    pub(super) fn plainest(cpu: Cpu) -> Option<Self> {
        match cpu {
            #[cfg(x86)]
            Cpu::Avx512(_) => Some(Self::Avx512),
            #[cfg(x86)]
            Cpu::Avx2(_) => Some(Self::Avx2),
            #[cfg(neon)]
            Cpu::Neon(_) => Some(Self::Neon),
            Cpu::Portable(_) => None,
        }
    }

    /// Its name, the size of its entries, and its tables.
    #[inline]
    const fn description(self) -> (&'static str, Entries, Tables) {
        match self {
            #[cfg(x86)]
            Self::Avx512Vbmi => ("avx512 vpermb", Entries::Words, Tables::WIDE_DIGITS),
            #[cfg(x86)]
            Self::Avx512 => ("avx512 vpermi2w", Entries::Words, Tables::WIDE),
            #[cfg(x86)]
            Self::Avx2 => ("avx2 vpshufb", Entries::Words, Tables::NIBBLE),
            #[cfg(neon)]
            Self::Neon => ("neon tbl", Entries::Words, Tables::NIBBLE),
            #[cfg(x86)]
            Self::Avx512VbmiBytes => ("avx512 vpermb", Entries::Bytes, Tables::WIDE_BYTES),
            #[cfg(x86)]
            Self::Avx512Bytes => ("avx512 vpshufb", Entries::Bytes, Tables::NIBBLE_BYTES),
            #[cfg(x86)]
            Self::Avx2Bytes => ("avx2 vpshufb", Entries::Bytes, Tables::NIBBLE_BYTES),
            #[cfg(neon)]
            Self::NeonBytes => ("neon tbl", Entries::Bytes, Tables::NIBBLE_BYTES),
        }
    }

    #[inline]
    pub(super) fn tables(self) -> Tables {
        self.description().2
    }
}

/// A way of looking sums up, with the proof that the CPU can run it.
#[derive(Clone, Copy)]
pub(crate) struct Lookup {
    cpu: Cpu,
    /// Portable code has none.
    backend: Option<Backend>,
}

impl Lookup {
    /// Those of the instruction set of `cpu`. The first is of words.
    pub fn available(cpu: Cpu) -> Vec<Self> {
        let others: &[Backend] = match cpu {
            #[cfg(x86)]
            Cpu::Avx512(_) if Vbmi::detect().is_ok() => {
                &[Backend::Avx512Vbmi, Backend::Avx512VbmiBytes, Backend::Avx512Bytes]
            }
            #[cfg(x86)]
            Cpu::Avx512(_) => &[Backend::Avx512Bytes],
            #[cfg(x86)]
            Cpu::Avx2(_) => &[Backend::Avx2Bytes],
            #[cfg(neon)]
            Cpu::Neon(_) => &[Backend::NeonBytes],
            Cpu::Portable(_) => &[],
        };
        let backends = [Backend::plainest(cpu)].into_iter().chain(others.iter().copied().map(Some));
        backends.map(|backend| Self { cpu, backend }).collect()
    }

    /// Those of every instruction set, for a test.
    #[cfg(test)]
    pub fn all() -> Vec<Self> {
        Cpu::all().into_iter().flat_map(Self::available).collect()
    }

    #[inline]
    pub fn cpu(self) -> Cpu {
        self.cpu
    }

    #[inline]
    pub(super) fn backend(self) -> Option<Backend> {
        self.backend
    }

    #[inline]
    pub fn entries(self) -> Entries {
        self.backend.map_or(Entries::Words, |backend| backend.description().1)
    }

    pub fn instruction(self) -> &'static str {
        self.name().rsplit(' ').next().unwrap_or_default()
    }

    /// The instruction set and the instruction, as in `neon tbl`.
    pub fn name(self) -> &'static str {
        self.backend.map_or("portable", |backend| backend.description().0)
    }
}
