//! The `int8` path for instructions that add products of bytes straight into 32 bits, in registers that hold 16 rows
//! of a few tokens: AVX-VNNI, and NEON's `sdot` and `smmla`. On real planes it gives the bits that AVX-512 gives.

use bytemuck::{Pod, Zeroable};

use super::complex::{self, IntegerScales, SLICES};
use super::real::{self, Heights};
use super::{Ahead, Visit, Work, visits};
use crate::kernel::layout::{BLOCK_COLUMNS, BlockScales, LINE, QUARTER, Sums};
use crate::kernel::simd::{LANES, Simd};

/// The most tokens whose totals the registers hold.
pub const TOKENS: usize = 6;

/// Four columns of a tile: for each sixteen rows, four bytes a row.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Step(pub [[i8; 4 * LANES]; 4]);

/// The heights of one block of a tile.
pub type RealPanel = [Step; BLOCK_COLUMNS / 4];
/// The real weights of one block of a complex tile, by the slices of an input block.
pub type ComplexPanel = [[Step; QUARTER / 4]; SLICES];

/// What one token brings to some steps.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    /// Four values for each step.
    pub values: &'a [i32],
    /// What its totals start from.
    pub start: i32,
}

pub(in crate::kernel) trait Dot: Copy {
    type Simd: Simd;

    /// Compiles `code` for these instructions.
    fn run(self, code: impl FnOnce(Self::Simd));
    /// Fills as much of `panel` as `lines` has columns for.
    fn expand_planes(
        self,
        panel: &mut RealPanel,
        lines: &[[u8; LINE]],
        ahead: &mut Ahead<'_>,
        heights: &Heights,
    );
    /// The same for complex stages.
    fn expand_stages(
        self,
        panel: &mut ComplexPanel,
        lines: &[[u8; LINE]],
        ahead: &mut Ahead<'_>,
        scales: &IntegerScales,
    );
    /// For each token, the totals of one `sixteen` of the rows. There is an even number of steps.
    fn totals<const N: usize>(
        self,
        steps: &[Step],
        sixteen: usize,
        tokens: [Operand<'_>; N],
    ) -> [[i32; LANES]; N];
}

/// Evaluates `$body` for each group of up to [`TOKENS`], with `$input` and `$sums` as arrays of its size.
macro_rules! in_groups {
    ($input:ident, $sums:ident, $body:expr) => { in_groups!($input, $sums, $body, 1 2 3 4 5 6) };
    ($input:ident, $sums:ident, $body:expr, $($size:literal)+) => {
        for ($input, $sums) in $input.chunks(TOKENS).zip($sums.chunks_mut(TOKENS)) {
            $(if let (Ok($input), Ok($sums)) = (<&[_; $size]>::try_from($input), <&mut [_; $size]>::try_from(&mut *$sums)) {
                $body;
            })+
        }
    };
}
#[cfg(x86)]
pub(in crate::kernel) use in_groups;

pub(in crate::kernel) fn real<D: Dot>(dot: D, heights: &Heights, work: Work<'_, real::InputBlock>) {
    let mut panel = RealPanel::zeroed();
    visits(work, |Visit { piece, ahead, input, sums }| {
        dot.expand_planes(&mut panel, piece.lines, ahead, heights);
        let steps = &panel[..2 * piece.lines.len() / heights.planes];
        let scales = row_scales(dot, 2.0 * heights.unit, piece.scales);
        in_groups!(input, sums, add_real(dot, steps, &scales, usize::from(heights.top % 2), input, sums));
    });
}

/// For each row of a tile, `unit` times its scale in the block, if it has one.
fn row_scales(dot: impl Dot, unit: f32, block_scales: Option<&BlockScales>) -> Sums {
    let mut scales = [unit; _];
    let Some(block_scales) = block_scales else { return scales };
    dot.run(
        #[inline(always)]
        |simd| {
            for (scales, halves) in scales.as_chunks_mut().0.iter_mut().zip(block_scales.as_chunks().0) {
                *scales = simd.to_array(simd.mul(simd.splat(unit), simd.load_f16(halves)));
            }
        },
    );
    scales
}

fn add_real<const N: usize>(
    dot: impl Dot,
    steps: &[Step],
    scales: &Sums,
    parity: usize,
    input: &[real::InputBlock; N],
    sums: &mut [Sums; N],
) {
    let tokens = input.each_ref().map(|input| Operand { values: &input.values, start: input.starts[parity] });
    dot.run(
        #[inline(always)]
        |simd| {
            for (sixteen, scales) in scales.as_chunks().0.iter().enumerate() {
                let totals = dot.totals(steps, sixteen, tokens);
                for token in 0..N {
                    let sums = &mut sums[token].as_chunks_mut().0[sixteen];
                    let scaled = simd.mul(simd.load_i32(&totals[token]), simd.splat(input[token].scale));
                    *sums = simd.to_array(simd.mul_add(scaled, simd.load(scales), simd.load(sums)));
                }
            }
        },
    );
}

pub(in crate::kernel) fn complex<D: Dot>(
    dot: D,
    scales: &IntegerScales,
    work: Work<'_, complex::InputBlock>,
) {
    let mut panel = ComplexPanel::zeroed();
    visits(work, |Visit { piece, ahead, input, sums }| {
        dot.expand_stages(&mut panel, piece.lines, ahead, scales);
        let slices = &panel[..piece.lines.len() / scales.terms / 2];
        in_groups!(input, sums, add_complex(dot, slices, input, sums));
    });
}

fn add_complex<const N: usize>(
    dot: impl Dot,
    slices: &[[Step; QUARTER / 4]],
    input: &[complex::InputBlock; N],
    sums: &mut [Sums; N],
) {
    dot.run(
        #[inline(always)]
        |simd| {
            for (slice, steps) in slices.iter().enumerate() {
                let tokens = input
                    .each_ref()
                    .map(|input| Operand { values: &input.values[slice], start: input.starts[slice] });
                for sixteen in 0..4 {
                    let totals = dot.totals(steps, sixteen, tokens);
                    for token in 0..N {
                        let sums = &mut sums[token].as_chunks_mut().0[sixteen];
                        let scale = simd.splat(input[token].scales[slice]);
                        *sums = simd.to_array(simd.mul_add(
                            simd.load_i32(&totals[token]),
                            scale,
                            simd.load(sums),
                        ));
                    }
                }
            }
        },
    );
}
