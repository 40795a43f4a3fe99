//! Which instructions multiply bytes.

use super::complex::{self, IntegerScales, Mode};
use super::real::{self, Heights};
use super::{Work, dot};
use crate::kernel::attention::{self, attend_bytes};
use crate::kernel::grid::product as grid;
#[cfg(neon)]
use crate::kernel::neon::{Sdot, Smmla};
#[cfg(x86)]
use crate::kernel::x86::{self, Avx2, Avx512, AvxVnni, Vnni};
use crate::kernel::{Cpu, rough, shorts};

/// Proof that such instructions are present. Portable code has none, so no layer there can take the `int8` path.
#[derive(Clone, Copy)]
pub(crate) enum Multiplier {
    #[cfg(x86)]
    Vnni(Vnni),
    #[cfg(x86)]
    Avx512(Avx512),
    #[cfg(x86)]
    AvxVnni(AvxVnni),
    #[cfg(x86)]
    Avx2(Avx2),
    #[cfg(neon)]
    Smmla(Smmla),
    #[cfg(neon)]
    Sdot(Sdot),
}

impl Multiplier {
    /// Those that go with the instruction set of `cpu`, the fastest first.
    pub fn available(cpu: Cpu) -> Vec<Self> {
        let detected: Vec<Result<Self, Vec<&str>>> = match cpu {
            #[cfg(x86)]
            Cpu::Avx512(avx512) => vec![Vnni::detect().map(Self::Vnni), Ok(Self::Avx512(avx512))],
            #[cfg(x86)]
            Cpu::Avx2(avx2) => vec![AvxVnni::detect().map(Self::AvxVnni), Ok(Self::Avx2(avx2))],
            #[cfg(neon)]
            Cpu::Neon(_) => vec![Smmla::detect().map(Self::Smmla), Sdot::detect().map(Self::Sdot)],
            Cpu::Portable(_) => Vec::new(),
        };
        detected.into_iter().flatten().collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(x86)]
            Self::Vnni(_) => "avx512 vnni",
            #[cfg(x86)]
            Self::Avx512(_) => "avx512",
            #[cfg(x86)]
            Self::AvxVnni(_) => "avx vnni",
            #[cfg(x86)]
            Self::Avx2(_) => "avx2",
            #[cfg(neon)]
            Self::Smmla(_) => "neon smmla",
            #[cfg(neon)]
            Self::Sdot(_) => "neon sdot",
        }
    }

    pub fn instruction(self) -> &'static str {
        match self {
            #[cfg(x86)]
            Self::Vnni(_) | Self::AvxVnni(_) => "vpdpbusd",
            #[cfg(x86)]
            Self::Avx512(_) | Self::Avx2(_) => "vpmaddubsw",
            #[cfg(neon)]
            Self::Smmla(_) => "smmla",
            #[cfg(neon)]
            Self::Sdot(_) => "sdot",
        }
    }

    /// How it can add up the products of complex stages, the fastest way first.
    pub(super) fn modes(self) -> &'static [Mode] {
        match self {
            #[cfg(x86)]
            Self::Vnni(_) => &[Mode::Pooled],
            #[cfg(x86)]
            Self::AvxVnni(_) => &[Mode::Vnni],
            #[cfg(x86)]
            Self::Avx512(_) | Self::Avx2(_) => &[Mode::Narrow, Mode::Wide],
            #[cfg(neon)]
            Self::Smmla(_) | Self::Sdot(_) => &[Mode::Signed],
        }
    }

    pub(super) fn real(self, heights: &Heights, work: Work<'_, real::InputBlock>) {
        match self {
            #[cfg(x86)]
            Self::Vnni(vnni) => x86::int8::avx512::real_on_vnni(vnni, heights, work),
            #[cfg(x86)]
            Self::Avx512(avx512) => x86::int8::avx512::real(avx512, heights, work),
            #[cfg(x86)]
            Self::AvxVnni(vnni) => dot::real(vnni, heights, work),
            #[cfg(x86)]
            Self::Avx2(avx2) => x86::int8::real_on_avx2(avx2, heights, work),
            #[cfg(neon)]
            Self::Smmla(smmla) => dot::real(smmla, heights, work),
            #[cfg(neon)]
            Self::Sdot(sdot) => dot::real(sdot, heights, work),
        }
    }

    /// As many strips and tokens go together as the registers hold.
    pub(in crate::kernel) fn grid(self, work: grid::Work<'_>) {
        match self {
            #[cfg(x86)]
            Self::Vnni(vnni) => grid::multiply::<_, 4, 3>(vnni, work),
            #[cfg(x86)]
            Self::Avx512(avx512) => grid::multiply::<_, 4, 2>(avx512, work),
            #[cfg(x86)]
            Self::AvxVnni(vnni) => grid::multiply::<_, 1, 3>(vnni, work),
            #[cfg(x86)]
            Self::Avx2(avx2) => grid::multiply::<_, 1, 3>(avx2, work),
            #[cfg(neon)]
            Self::Smmla(smmla) => grid::multiply::<Sdot, 1, 4>(smmla.into(), work),
            #[cfg(neon)]
            Self::Sdot(sdot) => grid::multiply::<_, 1, 4>(sdot, work),
        }
    }

    /// As many queries and lines go together as the registers hold.
    pub(in crate::kernel) fn attend(self, work: attention::Work<'_>) {
        match self {
            #[cfg(x86)]
            Self::Vnni(vnni) => attend_bytes::<_, 8, 2>(vnni, work),
            #[cfg(x86)]
            Self::Avx512(avx512) => attend_bytes::<_, 8, 2>(avx512, work),
            #[cfg(x86)]
            Self::AvxVnni(vnni) => attend_bytes::<_, 6, 1>(vnni, work),
            #[cfg(x86)]
            Self::Avx2(avx2) => attend_bytes::<_, 4, 1>(avx2, work),
            #[cfg(neon)]
            Self::Smmla(smmla) => attend_bytes::<Sdot, 6, 1>(smmla.into(), work),
            #[cfg(neon)]
            Self::Sdot(sdot) => attend_bytes::<_, 6, 1>(sdot, work),
        }
    }

    /// Whether it adds in 16 bits.
    pub(in crate::kernel) fn is_narrow(self) -> bool {
        self.instruction() == "vpmaddubsw"
    }

    /// As many strips and rows go together as the registers hold.
    /// Whether shorts are faster than floats. NEON has no instruction that adds up their products.
    pub fn gains_by_shorts(self) -> bool {
        cfg!(x86)
    }

    pub(in crate::kernel) fn shorts(self, work: shorts::Work<'_>) {
        match self {
            #[cfg(x86)]
            Self::Vnni(vnni) => shorts::multiply_with::<_, 4>(vnni, work),
            #[cfg(x86)]
            Self::Avx512(avx512) => shorts::multiply_with::<_, 4>(avx512, work),
            #[cfg(x86)]
            Self::AvxVnni(vnni) => shorts::multiply_with::<_, 1>(vnni, work),
            #[cfg(x86)]
            Self::Avx2(avx2) => shorts::multiply_with::<_, 1>(avx2, work),
            #[cfg(neon)]
            Self::Smmla(smmla) => shorts::multiply_with::<Sdot, 1>(smmla.into(), work),
            #[cfg(neon)]
            Self::Sdot(sdot) => shorts::multiply_with::<_, 1>(sdot, work),
        }
    }

    pub(in crate::kernel) fn rough(self, work: rough::Work<'_>) {
        match self {
            #[cfg(x86)]
            Self::Vnni(vnni) => rough::multiply_with::<_, 2, 6>(vnni, work),
            #[cfg(x86)]
            Self::Avx512(avx512) => rough::multiply_with::<_, 2, 6>(avx512, work),
            #[cfg(x86)]
            Self::AvxVnni(vnni) => rough::multiply_with::<_, 1, 6>(vnni, work),
            #[cfg(x86)]
            Self::Avx2(avx2) => rough::multiply_with::<_, 1, 6>(avx2, work),
            #[cfg(neon)]
            Self::Smmla(smmla) => rough::multiply_with::<Sdot, 1, 3>(smmla.into(), work),
            #[cfg(neon)]
            Self::Sdot(sdot) => rough::multiply_with::<_, 1, 3>(sdot, work),
        }
    }

    /// Leaves the sums in units of the scales.
    pub(super) fn complex(self, scales: &IntegerScales, work: Work<'_, complex::InputBlock>) {
        assert!(self.modes().contains(&scales.mode));
        match self {
            #[cfg(x86)]
            Self::Vnni(vnni) => x86::int8::avx512::complex_on_vnni(vnni, scales, work),
            #[cfg(x86)]
            Self::Avx512(avx512) => x86::int8::avx512::complex(avx512, scales, work),
            #[cfg(x86)]
            Self::AvxVnni(vnni) => dot::complex(vnni, scales, work),
            #[cfg(x86)]
            Self::Avx2(avx2) => x86::int8::complex_on_avx2(avx2, scales, work),
            #[cfg(neon)]
            Self::Smmla(smmla) => dot::complex(smmla, scales, work),
            #[cfg(neon)]
            Self::Sdot(sdot) => dot::complex(sdot, scales, work),
        }
    }
}
