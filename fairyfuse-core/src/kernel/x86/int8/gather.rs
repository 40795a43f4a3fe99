//! Gathers the bits that a weight has in four planes into one nibble.

use std::arch::x86_64::*;

/// Turns four planes of 8 columns into a vector for each eight rows, with four bytes a row. The low nibbles
/// hold the bits of the first four columns, and the high ones those of the rest.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn gather([a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
    let [a, b] = swap_bits::<1>(a, b, 0x55);
    let [c, d] = swap_bits::<1>(c, d, 0x55);
    let [a, c] = swap_bits::<2>(a, c, 0x33);
    let [b, d] = swap_bits::<2>(b, d, 0x33);

    // Each vector is now a column of either nibble. Its rows are sorted by their eight, then interleaved.
    let order =
        _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15));
    let [a, b, c, d] = [a, b, c, d].map(|column| _mm256_shuffle_epi8(column, order));
    let ab = _mm256_unpacklo_epi8(a, b);
    let cd = _mm256_unpacklo_epi8(c, d);
    let later_ab = _mm256_unpackhi_epi8(a, b);
    let later_cd = _mm256_unpackhi_epi8(c, d);
    [
        _mm256_unpacklo_epi16(ab, cd),
        _mm256_unpackhi_epi16(ab, cd),
        _mm256_unpacklo_epi16(later_ab, later_cd),
        _mm256_unpackhi_epi16(later_ab, later_cd),
    ]
}

/// Exchanges the bits of `b` under `mask` for those of `a` that lie `BY` places higher.
#[inline]
#[target_feature(enable = "avx2")]
fn swap_bits<const BY: i32>(a: __m256i, b: __m256i, mask: i8) -> [__m256i; 2] {
    let change = _mm256_and_si256(_mm256_xor_si256(_mm256_srli_epi16::<BY>(a), b), _mm256_set1_epi8(mask));
    [_mm256_xor_si256(a, _mm256_slli_epi16::<BY>(change)), _mm256_xor_si256(b, change)]
}
