//! Multiplies some steps of a panel by a few tokens, with the totals of all 64 rows in registers.

use std::arch::x86_64::*;

use crate::kernel::x86::in_order_512;
use bytemuck::{cast, cast_mut, cast_ref};

use super::Step;
use crate::kernel::layout::Sums;
use crate::kernel::x86::{Avx512, Vnni};

/// A way to add up products of bytes. A value of the type proves AVX-512 F and BW, and all else that it needs.
pub trait Products: Copy {
    /// Whether a row's total lies in two lanes of 16 bits.
    const IS_NARROW: bool;

    /// Adds to each total the products of four unsigned weights and four signed values.
    fn add(self, totals: __m512i, weights: __m512i, values: __m512i) -> __m512i;
}

/// Without VNNI, in 16 bits.
#[derive(Clone, Copy)]
pub struct Narrow(pub Avx512);

/// Without VNNI, in 32 bits.
#[derive(Clone, Copy)]
pub struct Widened(pub Avx512);

impl Products for Vnni {
    const IS_NARROW: bool = false;

    intrinsics! {
        fn add(totals: __m512i, weights: __m512i, values: __m512i) -> __m512i =
            _mm512_dpbusd_epi32(totals, weights, values);
    }
}

impl Products for Narrow {
    const IS_NARROW: bool = true;

    intrinsics! {
        fn add(totals: __m512i, weights: __m512i, values: __m512i) -> __m512i =
            in_order_512(_mm512_add_epi16(totals, _mm512_maddubs_epi16(weights, values)));
    }
}

impl Products for Widened {
    const IS_NARROW: bool = false;

    intrinsics! {
        fn add(totals: __m512i, weights: __m512i, values: __m512i) -> __m512i =
            in_order_512(_mm512_add_epi32(totals, add_pairs(_mm512_maddubs_epi16(weights, values))));
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn add_pairs(words: __m512i) -> __m512i {
    _mm512_madd_epi16(words, _mm512_set1_epi16(1))
}

/// What one token brings to some steps.
pub struct Operand<'a, const STEPS: usize> {
    /// Four values for each step.
    pub values: &'a [i32; STEPS],
    /// What its totals start from.
    pub start: i32,
    pub scale: f32,
}

/// Adds to each token's `sums` its products with `steps`, times its scale and any `row_scales`.
#[inline(always)]
pub fn add_products<'a, P: Products, const N: usize, const STEPS: usize>(
    products: P,
    steps: &[Step],
    row_scales: Option<&Sums>,
    operand: impl Fn(usize) -> Operand<'a, STEPS>,
    sums: &mut [Sums; N],
) {
    let mut totals = [[cast([0; 16]); 4]; N];
    for (token, totals) in totals.iter_mut().enumerate() {
        *totals = [cast([operand(token).start; 16]); 4];
    }
    for (at, step) in (0..STEPS).zip(steps) {
        for (token, totals) in totals.iter_mut().enumerate() {
            let values = cast([operand(token).values[at]; 16]);
            for sixteen in 0..4 {
                totals[sixteen] = products.add(totals[sixteen], step[sixteen], values);
            }
        }
    }
    for token in 0..N {
        let sums = cast_mut::<Sums, [[f32; 16]; 4]>(&mut sums[token]);
        for (sixteen, sums) in sums.iter_mut().enumerate() {
            // SAFETY: `products` proves AVX-512 F and BW.
            *sums = cast(unsafe {
                let total = totals[token][sixteen];
                let total = _mm512_cvtepi32_ps(if P::IS_NARROW { add_pairs(total) } else { total });
                let scale = _mm512_set1_ps(operand(token).scale);
                match row_scales {
                    Some(row_scales) => {
                        let row_scales = cast(cast_ref::<Sums, [[f32; 16]; 4]>(row_scales)[sixteen]);
                        _mm512_fmadd_ps(_mm512_mul_ps(total, scale), row_scales, cast(*sums))
                    }
                    None => _mm512_fmadd_ps(total, scale, cast(*sums)),
                }
            });
        }
    }
}
