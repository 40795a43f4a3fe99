//! A line in two AVX registers.

use std::arch::x86_64::*;

use bytemuck::cast;

use crate::kernel::simd::LANES;
use crate::kernel::simd::lanes::{Lanes, Products};
use crate::kernel::x86::avx2::halves;
use crate::kernel::x86::{Avx2, AvxVnni, in_order};

type Pair = [__m256i; 2];

impl Lanes for Avx2 {
    type Bytes = Pair;

    intrinsics! {
        fn splat_word(word: i32) -> Pair = [_mm256_set1_epi32(word); 2];
        fn and(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_and_si256(a[h], b[h]));
        fn or(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_or_si256(a[h], b[h]));
        fn xor(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_xor_si256(a[h], b[h]));
        fn shift_left(a: Pair, bits: i32) -> Pair = match bits {
            ..0 => halves!(|h| _mm256_srl_epi32(a[h], _mm_cvtsi32_si128(-bits))),
            _ => halves!(|h| _mm256_sll_epi32(a[h], _mm_cvtsi32_si128(bits))),
        };
        fn look_up(table: &[u8; 16], a: Pair) -> Pair =
            halves!(|h| _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(cast(*table)), a[h]));
        fn add_words(a: Pair, b: Pair) -> Pair = halves!(|h| _mm256_add_epi32(a[h], b[h]));
        fn words_to_floats(a: Pair) -> [__m256; 2] = halves!(|h| _mm256_cvtepi32_ps(a[h]));
        fn load_bytes(bytes: &[u8; LANES]) -> [__m256; 2] =
            halves!(|h| _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(cast::<_, [i64; 2]>(*bytes)[h]))));
        fn low_bytes(a: [__m256; 2]) -> [u8; LANES] = {
            let [low, high] = halves!(|h| _mm256_and_si256(cast(a[h]), _mm256_set1_epi32(255)));
            // Packing works within each 128 bits.
            let [low, high]: [__m128i; 2] = cast(_mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packus_epi32(low, high)));
            cast(_mm_packus_epi16(low, high))
        };
    }
}

impl Products for AvxVnni {
    type Lanes = Avx2;

    const IS_NARROW: bool = false;
    const TAKES_WIDE: bool = true;

    run_with_features!();

    intrinsics! {
        fn add_products(totals: Pair, weights: Pair, values: i32, _signed: bool) -> Pair =
            halves!(|h| _mm256_dpbusd_avx_epi32(totals[h], weights[h], _mm256_set1_epi32(values)));
        fn add_shorts(totals: Pair, weights: Pair, values: i32) -> Pair =
            halves!(|h| _mm256_dpwssd_avx_epi32(totals[h], weights[h], _mm256_set1_epi32(values)));
    }
}

impl Products for Avx2 {
    type Lanes = Self;

    const IS_NARROW: bool = true;
    const TAKES_WIDE: bool = false;

    run_with_features!();

    intrinsics! {
        fn add_products(totals: Pair, weights: Pair, values: i32, signed: bool) -> Pair = halves!(|h| {
            let values = _mm256_set1_epi32(values);
            // The instruction takes one side unsigned, so a weight hands its sign to the value.
            let products = match signed {
                true => _mm256_maddubs_epi16(_mm256_abs_epi8(weights[h]), _mm256_sign_epi8(values, weights[h])),
                false => _mm256_maddubs_epi16(weights[h], values),
            };
            in_order(_mm256_add_epi16(totals[h], products))
        });
        fn add_shorts(totals: Pair, weights: Pair, values: i32) -> Pair =
            halves!(|h| in_order(_mm256_add_epi32(totals[h], _mm256_madd_epi16(weights[h], _mm256_set1_epi32(values)))));
        fn widen(totals: Pair) -> Pair = halves!(|h| _mm256_madd_epi16(totals[h], _mm256_set1_epi16(1)));
    }
}
