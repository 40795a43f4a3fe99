//! The most products that a CPU can do, against which the benchmarks hold the `int8` path.

use super::Multiplier;

/// Runs `$step` with `\i` as each of ten registers, as often as the `$counter` says. What the registers hold does not matter.
macro_rules! repeat {
    ($counter:tt = $turns:expr, $registers:literal, [$($step:literal),+], [$($again:literal),+]) => {
        std::arch::asm!(
            "2:", concat!(".irp i,", $registers), $($step,)+ ".endr", $($again,)+
            inout($counter) $turns => _,
            clobber_abi("C"),
        )
    };
}

impl Multiplier {
    /// Multiplies and adds bytes in registers, and returns the number of products.
    pub fn keep_busy(self, turns: usize) -> usize {
        assert!(turns > 0);
        #[cfg(x86)]
        macro_rules! x86 {
            ($($step:literal),+) => {
                repeat!("rcx" = turns, "0,1,2,3,4,5,6,7,8,9", [$($step),+], ["dec rcx", "jnz 2b", "vzeroupper"])
            };
        }
        #[cfg(neon)]
        macro_rules! neon {
            ($($step:literal),+) => {
                repeat!("x9" = turns, "16,17,18,19,20,21,22,23,24,25", [$($step),+], ["subs x9, x9, 1", "b.ne 2b"])
            };
        }
        // SAFETY: each variant proves its instructions, which touch no memory, and only registers that are declared lost.
        unsafe {
            match self {
                #[cfg(x86)]
                Self::Vnni(_) => {
                    x86!(r"vpdpbusd zmm\i, zmm14, zmm15");
                    640 * turns
                }
                #[cfg(x86)]
                Self::Avx512(_) => {
                    x86!("vpmaddubsw zmm13, zmm14, zmm15", r"vpaddw zmm\i, zmm\i, zmm13");
                    640 * turns
                }
                #[cfg(x86)]
                Self::AvxVnni(_) => {
                    x86!(r"{{vex}} vpdpbusd ymm\i, ymm14, ymm15");
                    320 * turns
                }
                #[cfg(x86)]
                Self::Avx2(_) => {
                    x86!("vpmaddubsw ymm13, ymm14, ymm15", r"vpaddw ymm\i, ymm\i, ymm13");
                    320 * turns
                }
                #[cfg(neon)]
                Self::Smmla(_) => {
                    neon!(".arch_extension i8mm", r"smmla v\i\().4s, v0.16b, v1.16b");
                    320 * turns
                }
                #[cfg(neon)]
                Self::Sdot(_) => {
                    neon!(".arch_extension dotprod", r"sdot v\i\().4s, v0.16b, v1.16b");
                    160 * turns
                }
            }
        }
    }
}
