//! `masked` on complex stages, as the paper has it.
//!
//! Its weights lie as `[row][stage][16 columns][U_re, U_im, W_re, W_im]`, one `u32` each, in which bit
//! `2k + 1` adds column `k` and bit `2k` subtracts it. That is twice the size of the file's codes.

use std::array::from_fn;

use crate::kernel::layout::{COMPLEX_ROWS, Codes, Layout, Parts, Sums};
use crate::kernel::{Backend, Call, Cpu, any_shape};

const CHUNK: usize = 16;
const PREFETCH: usize = 2048;

/// `x_re`, `x_im` and `-x_im` of 16 columns.
pub(super) type Chunk = [[f32; CHUNK]; 3];

/// Bytes of a tile's words.
pub(crate) fn tile_bytes(layout: Layout) -> usize {
    2 * layout.tile_bytes()
}

/// Chunks in an input.
pub(super) fn chunks(layout: Layout) -> usize {
    layout.columns / CHUNK
}

/// Makes the words of one tile from the file's codes.
pub(crate) fn repack_tile(layout: Layout, codes: &[u8], tile: usize, words: &mut [u8]) {
    let mut rows = vec![0; layout.tile_bytes()];
    layout.unpack_tile(codes, tile, &mut rows);
    let planes = rows.as_chunks::<2>().0;
    let count = chunks(layout);
    let words = words.as_chunks_mut::<4>().0.as_chunks_mut::<4>().0;
    for (planes, words) in planes.chunks_exact(4 * count).zip(words.chunks_exact_mut(count)) {
        for (chunk, words) in words.iter_mut().enumerate() {
            for (term, words) in words.as_chunks_mut::<2>().0.iter_mut().enumerate() {
                let [p, q] = from_fn(|plane| u16::from_le_bytes(planes[(2 * term + plane) * count + chunk]));
                *words =
                    [!(p ^ q), p ^ q].map(|axis| (spread(axis & !p) << 1 | spread(axis & p)).to_le_bytes());
            }
        }
    }
}

/// Moves bit `k` to bit `2k`.
fn spread(bits: u16) -> u32 {
    [(8, 0x00FF_00FF), (4, 0x0F0F_0F0F), (2, 0x3333_3333), (1, 0x5555_5555)]
        .into_iter()
        .fold(u32::from(bits), |x, (shift, mask)| (x | x << shift) & mask)
}

/// Lays out `x_re` and `x_im` as chunks. Missing columns count as zero.
pub(super) fn build_chunks(parts: Parts<'_>, out: &mut [Chunk]) {
    for (index, chunk) in out.iter_mut().enumerate() {
        let [re, im] = parts.map(|x| from_fn(|lane| x.get(index * CHUNK + lane).copied().unwrap_or(0.0)));
        *chunk = [re, im, im.map(|x: f32| -x)];
    }
}

/// Sets `sums` to the products of `input` and as many tiles of `words`, from tile `first` on.
#[inline]
pub(super) fn multiply(cpu: Cpu, words: Codes<'_>, first: usize, input: &[Chunk], sums: &mut [Sums]) {
    let layout = words.layout;
    let run = &words.bytes[first * tile_bytes(layout)..][..sums.len() * tile_bytes(layout)];
    assert!(!run.is_empty() && words.factors.len() == layout.factors() && input.len() == chunks(layout));
    let call = Call {
        codes: run.as_ptr(),
        input: input.as_ptr().cast(),
        sums: sums.as_mut_ptr().cast(),
        tiles: sums.len(),
        factors: words.factors.as_ptr(),
        skip: 0,
        tail: run.as_ptr(),
        prefetch: PREFETCH,
        columns: layout.columns,
        stages: layout.stages,
        scale_bytes: 0,
    };
    let Some(backend) = Backend::plainest(cpu) else {
        return portable(Codes { bytes: run, ..words }, input, sums);
    };
    // SAFETY: `cpu` proves its back end, and every buffer of `call` was checked above.
    unsafe {
        if !words.specialised.is_some_and(|set| (set.masked)(backend, &call)) {
            any_shape::masked(backend, &call);
        }
    }
}

fn portable(run: Codes<'_>, input: &[Chunk], sums: &mut [Sums]) {
    /// For each word, the activations that go to `y_re` and to `y_im`.
    const SOURCES: [[usize; 2]; 4] = [[0, 1], [2, 0], [0, 2], [1, 0]];
    let words = run.bytes.as_chunks::<4>().0.as_chunks::<4>().0;
    for (row, words) in words.chunks_exact(run.layout.stages * input.len()).enumerate() {
        let mut y = [0.0; 2];
        for (words, factors) in
            words.chunks_exact(input.len()).zip(run.factors.as_chunks::<4>().0.chunks_exact(2))
        {
            let mut totals = [[[0.0; CHUNK]; 2]; 4];
            for (words, x) in words.iter().zip(input) {
                for ((word, totals), sources) in words.iter().zip(&mut totals).zip(SOURCES) {
                    for (total, source) in totals.iter_mut().zip(sources) {
                        add_masked(u32::from_le_bytes(*word), &x[source], total);
                    }
                }
            }
            for (word, totals) in totals.iter().enumerate() {
                y = from_fn(|half| y[half] + factors[word / 2][word % 2] * totals[half].iter().sum::<f32>());
            }
        }
        let tile = &mut sums[row / COMPLEX_ROWS];
        [tile[row % COMPLEX_ROWS], tile[COMPLEX_ROWS + row % COMPLEX_ROWS]] = y;
    }
}

#[inline(always)]
fn add_masked(word: u32, x: &[f32; CHUNK], total: &mut [f32; CHUNK]) {
    for lane in 0..CHUNK {
        let masked = |bit: u32| if word & (bit << (2 * lane)) == 0 { 0.0 } else { x[lane] };
        total[lane] += masked(2) - masked(1);
    }
}
