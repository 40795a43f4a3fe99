//! Gathers the bits that a weight has in four planes into one nibble.

use std::arch::x86_64::*;

/// Turns four planes of 8 columns into four vectors with four bytes a row. Vector `b` has the rows of byte `b` of each
/// four. The low nibbles hold the bits of the first four columns, and the high ones those of the rest.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn gather([a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
    let [a, b] = swap_bits::<1>(a, b, 0x5555_5555);
    let [c, d] = swap_bits::<1>(c, d, 0x5555_5555);
    let [a, c] = swap_bits::<2>(a, c, 0x3333_3333);
    let [b, d] = swap_bits::<2>(b, d, 0x3333_3333);

    // Each vector is now a column of either nibble. Its rows are sorted by their place among four, then interleaved.
    let order = _mm512_broadcast_i32x4(_mm_setr_epi8(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15));
    let [a, b] = [_mm512_shuffle_epi8(a, order), _mm512_shuffle_epi8(b, order)];
    let [c, d] = [_mm512_shuffle_epi8(c, order), _mm512_shuffle_epi8(d, order)];
    let [ab, later_ab] = [_mm512_unpacklo_epi8(a, b), _mm512_unpackhi_epi8(a, b)];
    let [cd, later_cd] = [_mm512_unpacklo_epi8(c, d), _mm512_unpackhi_epi8(c, d)];
    [
        _mm512_unpacklo_epi16(ab, cd),
        _mm512_unpackhi_epi16(ab, cd),
        _mm512_unpacklo_epi16(later_ab, later_cd),
        _mm512_unpackhi_epi16(later_ab, later_cd),
    ]
}

/// The low nibbles of `bytes`, and the high ones.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn nibbles(bytes: __m512i) -> [__m512i; 2] {
    let low = _mm512_set1_epi8(0x0F);
    [_mm512_and_si512(bytes, low), _mm512_and_si512(_mm512_srli_epi16::<4>(bytes), low)]
}

/// Exchanges the bits of `b` under `mask` for those of `a` that lie `BY` places higher.
#[inline]
#[target_feature(enable = "avx512f")]
fn swap_bits<const BY: u32>(a: __m512i, b: __m512i, mask: i32) -> [__m512i; 2] {
    /// Takes the second operand under the first, and the third elsewhere.
    const SELECT: i32 = 0xCA;
    let mask = _mm512_set1_epi32(mask);
    [
        _mm512_ternarylogic_epi32::<SELECT>(mask, a, _mm512_slli_epi32::<BY>(b)),
        _mm512_ternarylogic_epi32::<SELECT>(mask, _mm512_srli_epi32::<BY>(a), b),
    ]
}
