//! Sixteen floats in two AVX registers.

use std::arch::x86_64::*;

use bytemuck::cast;
use half::{bf16, f16};

use crate::kernel::simd::{LANES, Simd};

token!(Avx2: "avx", "avx2", "fma", "f16c");
token! {
    /// VNNI in 256 bits, as Intel's CPUs have since Alder Lake.
    AvxVnni: "avx", "avx2", "fma", "f16c", "avxvnni"
}

impl From<AvxVnni> for Avx2 {
    fn from(_: AvxVnni) -> Self {
        Self(())
    }
}

impl From<super::Avx512> for Avx2 {
    fn from(_: super::Avx512) -> Self {
        Self(())
    }
}

type Pair = [__m256; 2];

/// Evaluates `$body` for the low half and for the high half.
macro_rules! halves {
    (|$half:ident| $body:expr) => {
        [
            {
                let $half = 0;
                $body
            },
            {
                let $half = 1;
                $body
            },
        ]
    };
}
pub(super) use halves;

/// Combines the 8 lanes of a register, 4 apart, then 2 and 1.
macro_rules! reduce {
    ($operation:ident, $eight:expr) => {{
        let eight = $eight;
        let four = $operation(_mm256_castps256_ps128(eight), _mm256_extractf128_ps::<1>(eight));
        let two = $operation(four, _mm_movehl_ps(four, four));
        _mm_cvtss_f32($operation(two, _mm_movehdup_ps(two)))
    }};
}
pub(super) use reduce;

#[inline(always)]
fn split<T: bytemuck::Pod>(values: &[T; LANES]) -> [__m128i; 2] {
    cast(*values)
}

impl Simd for Avx2 {
    type Vector = Pair;

    const WIDE: bool = false;

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> Pair {
        cast(*values)
    }

    #[inline(always)]
    fn to_array(self, a: Pair) -> [f32; LANES] {
        cast(a)
    }

    intrinsics! {
        fn splat(value: f32) -> Pair = [_mm256_set1_ps(value); 2];
        fn load_f16(values: &[f16; LANES]) -> Pair = halves!(|h| _mm256_cvtph_ps(split(values)[h]));
        fn load_bf16(values: &[bf16; LANES]) -> Pair =
            halves!(|h| _mm256_castsi256_ps(_mm256_slli_epi32::<16>(_mm256_cvtepu16_epi32(split(values)[h]))));
        fn to_f16(a: Pair) -> [f16; LANES] = cast(halves!(|h| _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(a[h])));
        fn add(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_add_ps(a[h], b[h]));
        fn sub(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_sub_ps(a[h], b[h]));
        fn mul(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_mul_ps(a[h], b[h]));
        fn div(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_div_ps(a[h], b[h]));
        fn mul_add(a: Pair, b: Pair, c: Pair) -> Pair = halves!(|h| _mm256_fmadd_ps(a[h], b[h], c[h]));
        fn max(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_max_ps(a[h], b[h]));
        fn min(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_min_ps(a[h], b[h]));
        fn if_at_least(a: Pair, b: Pair, yes: Pair, no: Pair) -> Pair =
            halves!(|h| _mm256_blendv_ps(no[h], yes[h], _mm256_cmp_ps::<_CMP_GE_OQ>(a[h], b[h])));
        fn bits_to_exponent(a: Pair) -> Pair =
            halves!(|h| _mm256_castsi256_ps(_mm256_slli_epi32::<23>(_mm256_castps_si256(a[h]))));
        fn exchange(a: Pair, distance: usize) -> Pair = match distance {
            1 => halves!(|h| _mm256_permute_ps::<0b10_11_00_01>(a[h])),
            2 => halves!(|h| _mm256_permute_ps::<0b01_00_11_10>(a[h])),
            4 => halves!(|h| _mm256_permute2f128_ps::<1>(a[h], a[h])),
            _ => [a[1], a[0]],
        };
        fn sum(a: Pair) -> f32 = reduce!(_mm_add_ps, _mm256_add_ps(a[0], a[1]));
        fn largest(a: Pair) -> f32 = reduce!(_mm_max_ps, _mm256_max_ps(a[0], a[1]));
    }
}
