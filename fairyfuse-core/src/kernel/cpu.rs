//! Finds out, once, which instruction set to run.

use std::sync::LazyLock;

#[cfg(neon)]
use super::neon::Neon;
use super::simd::Portable;
#[cfg(x86)]
use super::x86::{Avx2, Avx512};
use crate::error::{Error, Result};
use crate::isa::Isa;

impl Isa {
    /// Whether this CPU and this build can run it.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// assert!(fairyfuse::Isa::Portable.is_available());
    /// ```
    pub fn is_available(self) -> bool {
        Cpu::new(Some(self)).is_ok()
    }
}

/// Proof that an instruction set is present.
#[derive(Clone, Copy)]
pub(crate) enum Cpu {
    #[cfg(x86)]
    Avx512(Avx512),
    #[cfg(x86)]
    Avx2(Avx2),
    #[cfg(neon)]
    Neon(Neon),
    Portable(Portable),
}

impl Cpu {
    pub fn best() -> Self {
        static BEST: LazyLock<Cpu> = LazyLock::new(|| Cpu::available()[0]);
        *BEST
    }

    pub fn new(forced: Option<Isa>) -> Result<Self> {
        let Some(isa) = forced else { return Ok(Self::best()) };
        Self::detect(isa).map_err(|missing| Error::IsaUnavailable { isa, missing })
    }

    fn detect(isa: Isa) -> Result<Self, Vec<&'static str>> {
        match isa {
            #[cfg(x86)]
            Isa::Avx512 => Avx512::detect().map(Self::Avx512),
            #[cfg(x86)]
            Isa::Avx2 => Avx2::detect().map(Self::Avx2),
            #[cfg(not(x86))]
            Isa::Avx512 | Isa::Avx2 => Err(vec!["the x86-64 back ends in this build"]),
            #[cfg(neon)]
            Isa::Neon => Neon::detect().map(Self::Neon),
            #[cfg(not(neon))]
            Isa::Neon => Err(vec!["the aarch64 back end in this build"]),
            Isa::Portable => Ok(Self::Portable(Portable)),
        }
    }

    #[inline]
    pub fn isa(self) -> Isa {
        match self {
            #[cfg(x86)]
            Self::Avx512(_) => Isa::Avx512,
            #[cfg(x86)]
            Self::Avx2(_) => Isa::Avx2,
            #[cfg(neon)]
            Self::Neon(_) => Isa::Neon,
            Self::Portable(_) => Isa::Portable,
        }
    }

    /// Every instruction set that can run here, and last the portable code.
    pub fn available() -> Vec<Self> {
        Isa::ALL.iter().filter_map(|&isa| Self::detect(isa).ok()).collect()
    }

    /// The same for a test. Says which instruction sets it cannot run, past the test's capture.
    #[cfg(test)]
    pub fn all() -> Vec<Self> {
        use std::io::Write;
        static SAID: std::sync::Once = std::sync::Once::new();
        SAID.call_once(|| {
            for isa in Isa::ALL.iter().filter(|isa| !isa.is_available()) {
                writeln!(std::io::stderr(), "SKIPPED: the {isa} part of each kernel test cannot run here")
                    .unwrap();
            }
        });
        let all = Self::available();
        assert!(all.len() > 1 || !cfg!(neon), "only the portable kernels were found");
        #[cfg(x86)]
        assert!(all.len() > 1 || !is_x86_feature_detected!("avx2"), "only the portable kernels were found");
        if let Ok(wanted) = std::env::var("FAIRYFUSE_TEST_ISA") {
            assert!(all.iter().any(|cpu| cpu.isa().to_string() == wanted), "this CPU lacks {wanted}");
        }
        all
    }
}
