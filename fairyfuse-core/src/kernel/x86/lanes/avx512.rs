//! A line in one AVX-512 register.

use std::arch::x86_64::*;

use bytemuck::cast;

use crate::kernel::simd::LANES;
use crate::kernel::simd::lanes::{Lanes, Products};
use crate::kernel::x86::{Avx512, Vnni, in_order_512};

impl Lanes for Avx512 {
    type Bytes = __m512i;

    intrinsics! {
        fn splat_word(word: i32) -> __m512i = _mm512_set1_epi32(word);
        fn and(a: __m512i, b: __m512i) -> __m512i = _mm512_and_si512(a, b);
        fn or(a: __m512i, b: __m512i) -> __m512i = _mm512_or_si512(a, b);
        fn xor(a: __m512i, b: __m512i) -> __m512i = _mm512_xor_si512(a, b);
        fn shift_left(a: __m512i, bits: i32) -> __m512i = match bits {
            ..0 => _mm512_srl_epi32(a, _mm_cvtsi32_si128(-bits)),
            _ => _mm512_sll_epi32(a, _mm_cvtsi32_si128(bits)),
        };
        fn look_up(table: &[u8; 16], a: __m512i) -> __m512i = _mm512_shuffle_epi8(_mm512_broadcast_i32x4(cast(*table)), a);
        fn add_words(a: __m512i, b: __m512i) -> __m512i = _mm512_add_epi32(a, b);
        fn words_to_floats(a: __m512i) -> __m512 = _mm512_cvtepi32_ps(a);
        fn load_bytes(bytes: &[u8; LANES]) -> __m512 = _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(cast(*bytes)));
        fn low_bytes(a: __m512) -> [u8; LANES] = cast(_mm512_cvtepi32_epi8(cast(a)));
    }
}

impl Products for Vnni {
    type Lanes = Avx512;

    const IS_NARROW: bool = false;
    const TAKES_WIDE: bool = true;

    run_with_features!();

    intrinsics! {
        fn add_products(totals: __m512i, weights: __m512i, values: i32, _signed: bool) -> __m512i =
            _mm512_dpbusd_epi32(totals, weights, _mm512_set1_epi32(values));
        fn add_shorts(totals: __m512i, weights: __m512i, values: i32) -> __m512i =
            _mm512_dpwssd_epi32(totals, weights, _mm512_set1_epi32(values));
    }
}

impl Products for Avx512 {
    type Lanes = Self;

    const IS_NARROW: bool = true;
    const TAKES_WIDE: bool = false;

    run_with_features!();

    intrinsics! {
        fn add_products(totals: __m512i, weights: __m512i, values: i32, signed: bool) -> __m512i = {
            let values = _mm512_set1_epi32(values);
            // The instruction takes one side unsigned, so a weight hands its sign to the value.
            let products = match signed {
                true => _mm512_maddubs_epi16(
                    _mm512_abs_epi8(weights),
                    _mm512_mask_sub_epi8(values, _mm512_movepi8_mask(weights), _mm512_setzero_si512(), values),
                ),
                false => _mm512_maddubs_epi16(weights, values),
            };
            in_order_512(_mm512_add_epi16(totals, products))
        };
        fn add_shorts(totals: __m512i, weights: __m512i, values: i32) -> __m512i =
            in_order_512(_mm512_add_epi32(totals, _mm512_madd_epi16(weights, _mm512_set1_epi32(values))));
        fn widen(totals: __m512i) -> __m512i = _mm512_madd_epi16(totals, _mm512_set1_epi16(1));
    }
}
