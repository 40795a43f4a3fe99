//! The tuned choices, with a row for each back end. `cargo bench --bench peers -- tuning` measures the rows that a
//! CPU can run.
//!
//! The rows of AVX-512 are from Ice Lake, and that of AVX2 with `vpmaddubsw` from Zen 3. The others are estimates from
//! the counts of instructions.

pub(super) struct Row {
    /// The lookup of bytes that the CPU has, and its instruction for multiplying them.
    back_end: [&'static str; 2],
    /// The faster lookup of words.
    pub words: &'static str,
    /// For 1, 2, … real planes, the fewest tokens for which multiplying is faster than looking bytes up.
    pub planes_from: [usize; 5],
    /// The same for complex stages.
    pub stages_from: [usize; 2],
    /// The fewest real planes for which fully unrolled lookups are as fast as the loop. Their code is as long
    /// for one plane as for six.
    pub unrolls_from: usize,
    pub unrolls_masked: bool,
}

/// A number of tokens or planes that is not reached.
pub(super) const NEVER: usize = usize::MAX;
/// What takes the place of [`NEVER`] when tables of bytes may not be used.
pub(super) const AGAINST_WORDS: usize = 16;

const fn new(
    back_end: [&'static str; 2],
    words: &'static str,
    planes_from: [usize; 5],
    stages_from: [usize; 2],
) -> Row {
    Row { back_end, words, planes_from, stages_from, unrolls_from: 3, unrolls_masked: false }
}

/// AVX-512 has mask registers, so `masked` takes a third of the code. Its loop over blocks beats unrolled planes.
const fn avx512(row: Row) -> Row {
    Row { unrolls_from: NEVER, unrolls_masked: true, ..row }
}

#[rustfmt::skip]
static ROWS: [Row; 10] = [
    avx512(new(["avx512 vpermb",  "vpdpbusd"],   "vpermb",   [NEVER, 24, 12, 8, 8],        [12, 4])),
    avx512(new(["avx512 vpermb",  "vpmaddubsw"], "vpermb",   [NEVER, NEVER, 16, 8, 8],     [NEVER, 12])),
    avx512(new(["avx512 vpshufb", "vpdpbusd"],   "vpermi2w", [NEVER, 24, 6, 5, 5],         [12, 3])),
    avx512(new(["avx512 vpshufb", "vpmaddubsw"], "vpermi2w", [NEVER, NEVER, 24, 8, 8],     [NEVER, 12])),
           new(["avx2 vpshufb",   "vpdpbusd"],   "vpshufb",  [NEVER, 12, 4, 3, 3],         [8, 3]),
           new(["avx2 vpshufb",   "vpmaddubsw"], "vpshufb",  [NEVER, NEVER, 5, 3, 3],      [NEVER, 3]),
           new(["neon tbl",       "smmla"],      "tbl",      [12, 4, 3, 2, 2],             [4, 2]),
           new(["neon tbl",       "sdot"],       "tbl",      [NEVER, 6, 4, 3, 3],          [6, 3]),
           new(["neon tbl",       ""],           "tbl",      [NEVER; 5],                   [NEVER; 2]),
           new(["",               ""],           "portable", [NEVER; 5],                   [NEVER; 2]),
];

pub(super) fn row(bytes: &str, multiplier: &str) -> &'static Row {
    ROWS.iter().find(|row| row.back_end == [bytes, multiplier]).expect("every back end has a row")
}
