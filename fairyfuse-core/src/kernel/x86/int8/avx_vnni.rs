//! Multiplies by panels with AVX-VNNI.

use std::arch::x86_64::*;

use bytemuck::{cast, cast_mut};

use super::{complex_panel, real_panel};
use crate::kernel::int8::Ahead;
use crate::kernel::int8::complex::IntegerScales;
use crate::kernel::int8::dot::{ComplexPanel, Dot, Operand, RealPanel, Step};
use crate::kernel::int8::real::Heights;
use crate::kernel::layout::LINE;
use crate::kernel::simd::LANES;
use crate::kernel::x86::{Avx2, AvxVnni};

/// `vpdpbusd` in 256 bits. No emulator at hand has the instruction, so a test stands in for it.
pub trait Dpbusd: Copy + Into<Avx2> {
    /// Compiles `code` for it, and for all that AVX2 needs.
    fn compile(self, code: impl FnOnce());
    /// Adds to each total the products of four unsigned weights and four signed values.
    fn dpbusd(self, totals: __m256i, weights: __m256i, values: __m256i) -> __m256i;
}

impl Dpbusd for AvxVnni {
    #[inline(always)]
    fn compile(self, code: impl FnOnce()) {
        self.vectorize(code);
    }

    intrinsics! {
        fn dpbusd(totals: __m256i, weights: __m256i, values: __m256i) -> __m256i =
            _mm256_dpbusd_avx_epi32(totals, weights, values);
    }
}

impl<D: Dpbusd> Dot for D {
    type Simd = Avx2;

    #[inline(always)]
    fn run(self, code: impl FnOnce(Avx2)) {
        self.compile(
            #[inline(always)]
            || code(self.into()),
        );
    }

    fn expand_planes(
        self,
        panel: &mut RealPanel,
        lines: &[[u8; LINE]],
        ahead: &mut Ahead<'_>,
        heights: &Heights,
    ) {
        // SAFETY: `self` turns into the token that proves AVX2.
        unsafe { cast_mut::<_, real_panel::Panel>(panel).expand(lines, ahead, heights) };
    }

    fn expand_stages(
        self,
        panel: &mut ComplexPanel,
        lines: &[[u8; LINE]],
        ahead: &mut Ahead<'_>,
        scales: &IntegerScales,
    ) {
        // SAFETY: `self` turns into the token that proves AVX2.
        unsafe { cast_mut::<_, complex_panel::Panel>(panel).expand(lines, ahead, scales) };
    }

    #[inline(always)]
    fn totals<const N: usize>(
        self,
        steps: &[Step],
        sixteen: usize,
        tokens: [Operand<'_>; N],
    ) -> [[i32; LANES]; N] {
        let mut totals = [[0; LANES]; N];
        for token in 0..N {
            assert!(tokens[token].values.len() >= steps.len());
            totals[token] = [tokens[token].start; LANES];
        }
        for (at, step) in steps.iter().enumerate() {
            let [first, second]: [__m256i; 2] = cast(step.0[sixteen]);
            for token in 0..N {
                let values = cast([tokens[token].values[at]; 8]);
                let [low, high]: [__m256i; 2] = cast(totals[token]);
                totals[token] = cast([self.dpbusd(low, first, values), self.dpbusd(high, second, values)]);
            }
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::kernel::Cpu;
    use crate::kernel::int8::complex::Mode;
    use crate::kernel::int8::{Rounding, Work, dot};
    use crate::kernel::self_check::{Sample, relative_error};

    /// The instruction as Intel's manual defines it.
    #[derive(Clone, Copy)]
    struct Emulated(Avx2);

    impl From<Emulated> for Avx2 {
        fn from(emulated: Emulated) -> Self {
            emulated.0
        }
    }

    impl Dpbusd for Emulated {
        fn compile(self, code: impl FnOnce()) {
            self.0.vectorize(code);
        }

        fn dpbusd(self, totals: __m256i, weights: __m256i, values: __m256i) -> __m256i {
            let mut totals: [i32; 8] = cast(totals);
            let pairs = cast::<_, [u8; 32]>(weights).into_iter().zip(cast::<_, [i8; 32]>(values));
            pairs
                .enumerate()
                .for_each(|(at, (weight, value))| totals[at / 4] += i32::from(weight) * i32::from(value));
            cast(totals)
        }
    }

    #[test]
    fn the_code_around_the_instruction_gives_the_exact_paths_sums() {
        let Ok(avx2) = Avx2::detect() else {
            return writeln!(std::io::stderr(), "SKIPPED: the code around AVX-VNNI needs AVX2").unwrap();
        };
        let cpu = Cpu::Avx2(avx2);
        for inputs in [190, 512] {
            let sample = Sample::planes(&[8.0, 4.0, 2.0, 1.0, 0.5], inputs);
            let heights = Heights::new(sample.codes().factors).unwrap();
            let input = sample.rounded(cpu, Rounding::Real { reach: heights.reach() });
            let mut found = sample.zeros();
            dot::real(
                Emulated(avx2),
                &heights,
                Work::new(sample.codes(), sample.tiles(), input.prepared(), &mut found),
            );
            assert!(relative_error(found.as_flattened(), &sample.reference()) < 0.02);

            let sample = Sample::stages(inputs);
            let scales = IntegerScales::new(sample.codes().factors.as_chunks().0, Mode::Vnni).unwrap();
            let input = sample.rounded(cpu, Rounding::Complex(Mode::Vnni));
            let mut found = sample.zeros();
            dot::complex(
                Emulated(avx2),
                &scales,
                Work::new(sample.codes(), sample.tiles(), input.prepared(), &mut found),
            );
            let found: Vec<_> = found.as_flattened().iter().map(|sum| sum * scales.unit).collect();
            assert!(relative_error(&found, &sample.reference()) < 0.02);
        }
    }
}
