//! The paper's kernel with its optimisations taken away, one by one. These exist only to be timed.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use fairyfuse::Isa;

/// Complex rows and columns, and the stages, of the one shape that they serve.
pub const SIZE: usize = 2048;
pub const STAGES: usize = 2;
const CHUNKS: usize = SIZE / 16;

/// For each of `U_re`, `U_im`, `W_re` and `W_im`, which of `x_re`, `x_im` and `-x_im` goes to `y_re` and to `y_im`.
const SOURCES: [[usize; 2]; 4] = [[0, 1], [2, 0], [0, 2], [1, 0]];

pub type Input = [[[f32; 16]; 3]; CHUNKS];
/// A stage of a row, as `[chunk][matrix]` when fused.
pub type Row = [[u32; 4]; CHUNKS];

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    /// Eight passes, each over one real matrix and one half of the input.
    Separate,
    Fused,
    /// Fused, with four chunks per turn of the loop.
    Unrolled,
    /// Fused, unrolled and prefetched.
    Prefetched,
}

/// Sixteen lanes with masked addition.
trait Lanes: Copy {
    unsafe fn load(x: &[f32; 16]) -> Self;
    /// Adds `x` where bit `2k + 1` of `word` is set, and subtracts it where bit `2k` is.
    unsafe fn step(self, word: u32, x: Self) -> Self;
    unsafe fn sum(self) -> f32;
}

/// Implements [`Lanes`], whose callers vouch for the instruction set.
macro_rules! lanes {
    ($type:ty, |$total:ident, $word:ident, $x:ident| $step:block) => {
        impl Lanes for $type {
            #[inline(always)]
            unsafe fn load(x: &[f32; 16]) -> Self {
                // SAFETY: both are 64 bytes of plain data.
                unsafe { std::mem::transmute(*x) }
            }

            #[inline(always)]
            unsafe fn step(self, $word: u32, $x: Self) -> Self {
                let $total = self;
                // SAFETY: the caller vouches for the instruction set.
                unsafe { $step }
            }

            #[inline(always)]
            unsafe fn sum(self) -> f32 {
                // SAFETY: both are 64 bytes of plain data.
                let x: [f32; 16] = unsafe { std::mem::transmute(self) };
                (0..4).map(|at| (x[at] + x[at + 8]) + (x[at + 4] + x[at + 12])).sum()
            }
        }
    };
}

lanes!(__m512, |total, word, x| {
    let added = _mm512_mask_add_ps(total, _pext_u32(word, 0xAAAA_AAAA) as u16, total, x);
    _mm512_mask_sub_ps(added, _pext_u32(word, 0x5555_5555) as u16, added, x)
});

lanes!([__m256; 2], |total, word, x| {
    let mut total = total;
    let word = _mm256_set1_epi32(word as i32);
    for half in 0..2 {
        let subtract = _mm256_sllv_epi32(
            _mm256_setr_epi32(1, 4, 16, 64, 256, 1024, 4096, 16384),
            _mm256_set1_epi32(16 * half as i32),
        );
        let add = _mm256_slli_epi32::<1>(subtract);
        let add = _mm256_castsi256_ps(_mm256_cmpeq_epi32(_mm256_and_si256(word, add), add));
        let subtract = _mm256_castsi256_ps(_mm256_cmpeq_epi32(_mm256_and_si256(word, subtract), subtract));
        total[half] = _mm256_sub_ps(
            _mm256_add_ps(total[half], _mm256_and_ps(add, x[half])),
            _mm256_and_ps(subtract, x[half]),
        );
    }
    total
});

/// Sets each of `y` to `y_re` and `y_im` of a row, with every scale at one. `Separate` takes the words as
/// four matrices, one after the other.
pub fn multiply(variant: Variant, words: &[Row], x: &Input, y: &mut [[f32; 2]]) {
    #[target_feature(enable = "avx512f,bmi2")]
    fn avx512(variant: Variant, words: &[Row], x: &Input, y: &mut [[f32; 2]]) {
        // SAFETY: this function has the features.
        unsafe { run::<__m512>(variant, words, x, y) }
    }
    #[target_feature(enable = "avx2")]
    fn avx2(variant: Variant, words: &[Row], x: &Input, y: &mut [[f32; 2]]) {
        // SAFETY: this function has the features.
        unsafe { run::<[__m256; 2]>(variant, words, x, y) }
    }
    assert!(Isa::Avx2.is_available() && words.len() == STAGES * y.len());
    y.fill([0.0; 2]);
    // SAFETY: each is called only where its instruction set is available.
    unsafe {
        if Isa::Avx512.is_available() { avx512(variant, words, x, y) } else { avx2(variant, words, x, y) }
    }
}

#[inline(always)]
unsafe fn run<L: Lanes>(variant: Variant, words: &[Row], x: &Input, y: &mut [[f32; 2]]) {
    // SAFETY: the caller vouches for the instruction set of `L`.
    unsafe {
        match variant {
            Variant::Separate => separate::<L>(words, x, y),
            Variant::Fused => fused::<L, 1, false>(words, x, y),
            Variant::Unrolled => fused::<L, 4, false>(words, x, y),
            Variant::Prefetched => fused::<L, 4, true>(words, x, y),
        }
    }
}

#[inline(always)]
unsafe fn separate<L: Lanes>(words: &[Row], x: &Input, y: &mut [[f32; 2]]) {
    let rows = words.as_flattened().as_flattened().as_chunks::<CHUNKS>().0;
    for (matrix, sources) in rows.chunks(words.len()).zip(SOURCES) {
        for (half, source) in sources.into_iter().enumerate() {
            for (at, row) in matrix.iter().enumerate() {
                // SAFETY: the caller vouches for the instruction set of `L`.
                unsafe {
                    // Four totals, as in the paper's single GEMV, so that latency does not bind.
                    let mut totals = [L::load(&[0.0; 16]); 4];
                    for (words, x) in row.as_chunks::<4>().0.iter().zip(x.as_chunks::<4>().0) {
                        for lane in 0..4 {
                            totals[lane] = totals[lane].step(words[lane], L::load(&x[lane][source]));
                        }
                    }
                    y[at / STAGES][half] +=
                        totals[0].sum() + totals[1].sum() + totals[2].sum() + totals[3].sum();
                }
            }
        }
    }
}

#[inline(always)]
unsafe fn fused<L: Lanes, const UNROLL: usize, const PREFETCH: bool>(
    words: &[Row],
    x: &Input,
    y: &mut [[f32; 2]],
) {
    for (at, row) in words.iter().enumerate() {
        // SAFETY: the caller vouches for the instruction set of `L`, and a prefetch cannot fault.
        unsafe {
            let mut totals = [[L::load(&[0.0; 16]); 2]; 4];
            for (words, x) in row.as_chunks::<UNROLL>().0.iter().zip(x.as_chunks::<UNROLL>().0) {
                if PREFETCH {
                    _mm_prefetch::<_MM_HINT_T1>(words.as_ptr().cast::<i8>().wrapping_add(2048));
                }
                for chunk in 0..UNROLL {
                    for matrix in 0..4 {
                        for half in 0..2 {
                            totals[matrix][half] = totals[matrix][half]
                                .step(words[chunk][matrix], L::load(&x[chunk][SOURCES[matrix][half]]));
                        }
                    }
                }
            }
            for [re, im] in totals {
                y[at / STAGES] = [y[at / STAGES][0] + re.sum(), y[at / STAGES][1] + im.sum()];
            }
        }
    }
}

/// The same product in scalar code, so that a variant is known to do all the work that it is timed for.
pub fn reference(variant: Variant, words: &[Row], x: &Input, row: usize) -> [f32; 2] {
    let flat = words.as_flattened().as_flattened();
    let mut y = [0.0; 2];
    for (at, matrix, column) in
        (STAGES * row..STAGES * (row + 1)).flat_map(|at| (0..4 * SIZE).map(move |i| (at, i % 4, i / 4)))
    {
        let separate = flat[(matrix * words.len() + at) * CHUNKS + column / 16];
        let bits = if variant == Variant::Separate { separate } else { words[at][column / 16][matrix] }
            >> (column % 16 * 2);
        let weight = (bits >> 1 & 1) as f32 - (bits & 1) as f32;
        (0..2).for_each(|half| y[half] += weight * x[column / 16][SOURCES[matrix][half]][column % 16]);
    }
    y
}
