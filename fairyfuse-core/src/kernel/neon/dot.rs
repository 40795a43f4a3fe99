//! Multiplies by panels with `sdot`, or with `smmla`, which does twice its work.

use std::arch::aarch64::*;
use std::arch::asm;

use bytemuck::{cast, cast_mut};

use super::Neon;
use super::panels::{expand_planes, expand_stages};
use crate::kernel::int8::Ahead;
use crate::kernel::int8::complex::IntegerScales;
use crate::kernel::int8::dot::{ComplexPanel, Dot, Operand, RealPanel, Step, TOKENS};
use crate::kernel::int8::real::Heights;
use crate::kernel::layout::LINE;
use crate::kernel::simd::LANES;

token!(Sdot: "neon", "dotprod");
token!(Smmla: "neon", "dotprod", "i8mm");

impl From<Smmla> for Sdot {
    fn from(_: Smmla) -> Self {
        Self(())
    }
}

/// Implements [`Dot`] for a token, by its function for totals and the one that arranges a panel's steps for that.
macro_rules! dot {
    ($token:ident, $totals:ident, $arrange:expr) => {
        impl Dot for $token {
            type Simd = Neon;

            #[inline(always)]
            fn run(self, code: impl FnOnce(Neon)) {
                self.vectorize(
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
                // SAFETY: `self` proves NEON.
                unsafe {
                    expand_planes(panel, lines, ahead, heights);
                    $arrange(&mut panel[..]);
                }
            }

            fn expand_stages(
                self,
                panel: &mut ComplexPanel,
                lines: &[[u8; LINE]],
                ahead: &mut Ahead<'_>,
                scales: &IntegerScales,
            ) {
                // SAFETY: `self` proves NEON.
                unsafe {
                    expand_stages(panel, lines, ahead, scales);
                    $arrange(panel.as_flattened_mut());
                }
            }

            #[inline(always)]
            fn totals<const N: usize>(
                self,
                steps: &[Step],
                sixteen: usize,
                tokens: [Operand<'_>; N],
            ) -> [[i32; LANES]; N] {
                // SAFETY: `self` proves the function's features.
                unsafe { $totals(steps, sixteen, tokens) }
            }
        }
    };
}

dot!(Sdot, sdot_totals, std::convert::identity);
dot!(Smmla, smmla_totals, pair_rows);

/// `sdot` takes four rows and four columns of one token.
#[inline]
#[target_feature(enable = "neon,dotprod")]
fn sdot_totals<const N: usize>(
    steps: &[Step],
    sixteen: usize,
    tokens: [Operand<'_>; N],
) -> [[i32; LANES]; N] {
    assert!(tokens.iter().all(|token| token.values.len() >= steps.len()));
    let mut totals = tokens.map(|token| [vdupq_n_s32(token.start); 4]);
    for (at, step) in steps.iter().enumerate() {
        let weights: [int8x16_t; 4] = cast(step.0[sixteen]);
        for (totals, token) in totals.iter_mut().zip(tokens) {
            for (total, weights) in totals.iter_mut().zip(weights) {
                // SAFETY: it only computes on registers, and this function has the feature.
                unsafe {
                    asm!(
                        "sdot {:v}.4s, {:v}.16b, {:v}.4b[0]",
                        inout(vreg) *total, in(vreg) weights, in(vreg) token.values[at],
                        options(pure, nomem, nostack, preserves_flags),
                    );
                }
            }
        }
    }
    totals.map(cast)
}

/// Arranges each two steps for `smmla`. Of every four rows, the first step gets all eight columns of the first two, and
/// the second step those of the other two.
#[target_feature(enable = "neon")]
fn pair_rows(steps: &mut [Step]) {
    for [first, second] in steps.as_chunks_mut().0 {
        let first = cast_mut::<Step, [int32x4_t; 16]>(first);
        for (first, second) in first.iter_mut().zip(cast_mut::<Step, [int32x4_t; 16]>(second)) {
            [*first, *second] = [vzip1q_s32(*first, *second), vzip2q_s32(*first, *second)];
        }
    }
}

/// `smmla` takes two rows and eight columns of two tokens. An odd token out is paired with itself.
#[inline]
#[target_feature(enable = "neon,i8mm")]
fn smmla_totals<const N: usize>(
    steps: &[Step],
    sixteen: usize,
    tokens: [Operand<'_>; N],
) -> [[i32; LANES]; N] {
    assert!(N <= TOKENS && tokens.iter().all(|token| token.values.len() >= steps.len()));
    // By pair of tokens, step and four rows: two rows of the first token, then of the second.
    let mut totals = [[[vdupq_n_s32(0); 4]; 2]; TOKENS / 2];
    for (at, steps) in steps.as_chunks::<2>().0.iter().enumerate() {
        for (pair, totals) in totals.iter_mut().enumerate().take(N.div_ceil(2)) {
            let eight = |token: usize| tokens[token.min(N - 1)].values.as_chunks::<2>().0[at];
            let values: int8x16_t = cast([eight(2 * pair), eight(2 * pair + 1)]);
            for (totals, step) in totals.iter_mut().zip(steps) {
                for (total, weights) in totals.iter_mut().zip(cast::<_, [int8x16_t; 4]>(step.0[sixteen])) {
                    // SAFETY: it only computes on registers, and this function has the feature.
                    unsafe {
                        asm!(
                            "smmla {:v}.4s, {:v}.16b, {:v}.16b",
                            inout(vreg) *total, in(vreg) values, in(vreg) weights,
                            options(pure, nomem, nostack, preserves_flags),
                        );
                    }
                }
            }
        }
    }
    std::array::from_fn(|token| {
        let [first, second]: [[int64x2_t; 4]; 2] = cast(totals[token / 2]);
        cast([0, 1, 2, 3].map(|four| {
            let own = if token % 2 == 0 {
                vzip1q_s64(first[four], second[four])
            } else {
                vzip2q_s64(first[four], second[four])
            };
            vaddq_s32(cast(own), vdupq_n_s32(tokens[token].start))
        }))
    })
}
