//! Sixteen floats in one AVX-512 register.

use std::arch::x86_64::*;

use bytemuck::cast;
use half::{bf16, f16};

use super::avx2::reduce;
use crate::kernel::simd::{LANES, Simd};

token!(Avx512: "avx", "avx2", "fma", "f16c", "bmi2", "avx512f", "avx512bw", "avx512dq", "avx512vl");
token! {
    /// Lets `permute` look bytes up.
    Vbmi: "avx512vbmi"
}
token! {
    /// Lets the `int8` path multiply and add in one instruction.
    Vnni: "avx", "avx2", "fma", "f16c", "bmi2", "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512vnni"
}

impl From<Vnni> for Avx512 {
    fn from(_: Vnni) -> Self {
        Self(())
    }
}

impl Simd for Avx512 {
    type Vector = __m512;

    const WIDE: bool = true;

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> __m512 {
        cast(*values)
    }

    #[inline(always)]
    fn to_array(self, a: __m512) -> [f32; LANES] {
        cast(a)
    }

    intrinsics! {
        fn splat(value: f32) -> __m512 = _mm512_set1_ps(value);
        fn load_f16(values: &[f16; LANES]) -> __m512 = _mm512_cvtph_ps(cast(*values));
        fn load_bf16(values: &[bf16; LANES]) -> __m512 =
            _mm512_castsi512_ps(_mm512_slli_epi32::<16>(_mm512_cvtepu16_epi32(cast(*values))));
        fn to_f16(a: __m512) -> [f16; LANES] = cast(_mm512_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(a));
        fn add(a: __m512, b: __m512) -> __m512 = _mm512_add_ps(a, b);
        fn sub(a: __m512, b: __m512) -> __m512 = _mm512_sub_ps(a, b);
        fn mul(a: __m512, b: __m512) -> __m512 = _mm512_mul_ps(a, b);
        fn div(a: __m512, b: __m512) -> __m512 = _mm512_div_ps(a, b);
        fn mul_add(a: __m512, b: __m512, c: __m512) -> __m512 = _mm512_fmadd_ps(a, b, c);
        fn max(a: __m512, b: __m512) -> __m512 = _mm512_max_ps(a, b);
        fn min(a: __m512, b: __m512) -> __m512 = _mm512_min_ps(a, b);
        fn if_at_least(a: __m512, b: __m512, yes: __m512, no: __m512) -> __m512 =
            _mm512_mask_blend_ps(_mm512_cmp_ps_mask::<_CMP_GE_OQ>(a, b), no, yes);
        fn bits_to_exponent(a: __m512) -> __m512 = _mm512_castsi512_ps(_mm512_slli_epi32::<23>(_mm512_castps_si512(a)));
        fn exchange(a: __m512, distance: usize) -> __m512 = match distance {
            1 => _mm512_permute_ps::<0b10_11_00_01>(a),
            2 => _mm512_permute_ps::<0b01_00_11_10>(a),
            4 => _mm512_shuffle_f32x4::<0b10_11_00_01>(a, a),
            _ => _mm512_shuffle_f32x4::<0b01_00_11_10>(a, a),
        };
        fn sum(a: __m512) -> f32 =
            reduce!(_mm_add_ps, _mm256_add_ps(_mm512_castps512_ps256(a), _mm512_extractf32x8_ps::<1>(a)));
        fn largest(a: __m512) -> f32 =
            reduce!(_mm_max_ps, _mm256_max_ps(_mm512_castps512_ps256(a), _mm512_extractf32x8_ps::<1>(a)));
    }
}
