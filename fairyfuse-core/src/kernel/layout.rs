//! Where each bit of a packed layer lies.
//!
//! A *plane* has one bit, a sign, for each row and column. Bits lie in *terms*, each with its own scale:
//!
//! - In the real form a term is one plane, and a set bit is negative.
//! - In the complex form rows and columns are complex, and a term is `U` or `W` of one stage. It has two
//!   planes: `p` is set where `re + im < 0`, and `q` where `re - im < 0`.
//!
//! ```text
//! [group of tiles][block of 128 columns][tile of 64 outputs][scales, if any][term][line of 8 columns]
//! ```
//!
//! A line has a byte for each of a tile's 64 real rows, or for each of its 32 complex rows in `p` and then
//! in `q`. The last group and the last block may be short.

use std::cell::RefCell;
use std::ops::Range;

use fairyfuse_shapes::geometry::BLOCK_SCALE_BYTES;
pub(crate) use fairyfuse_shapes::geometry::{
    BLOCK_COLUMNS, Form, GROUP, LINE, LINE_COLUMNS, QUARTER, RANGE_COLUMNS, TILE_OUTPUTS,
};
use half::f16;

use super::{Cpu, Shape, vector};
use crate::os::Aligned;

/// Blocks in a range of columns.
pub(crate) const RANGE_BLOCKS: usize = RANGE_COLUMNS / BLOCK_COLUMNS;

/// Complex rows in a tile.
pub(crate) const COMPLEX_ROWS: usize = TILE_OUTPUTS / 2;

/// The outputs of a tile, before gains and bias. In the complex form, `y_re` of its rows and then `y_im`.
pub(crate) type Sums = [f32; TILE_OUTPUTS];

/// The scales of one tile in one block, by row.
pub(crate) type BlockScales = [f16; TILE_OUTPUTS];

/// An input, or a block of one: `x_re` and `x_im`, or in the real form `x` and nothing.
pub(crate) type Parts<'a> = [&'a [f32]; 2];

/// The factors of a complex stage, from `s_re` and `s_im` of its `U` and its `W`.
///
/// Each term gets four, signed for the four ways in which it adds to the outputs: `x_re` on the real axis
/// and on the imaginary one, then `x_im` likewise.
pub(crate) fn stage_factors([u_re, u_im, w_re, w_im]: [f32; 4]) -> [f32; 8] {
    [u_re, u_im, u_re, -u_im, w_re, w_im, -w_re, w_im]
}

/// The row that a byte of a plane holds, in a tile of `rows`. Widening bytes to floats puts rows in order.
pub(crate) const fn row_of_byte(byte: usize, rows: usize) -> usize {
    rows / 4 * (byte % 4) + byte / 4
}

/// The inverse of [`row_of_byte`].
pub(crate) const fn byte_of_row(row: usize, rows: usize) -> usize {
    4 * (row % (rows / 4)) + row / (rows / 4)
}

/// The columns of `parts` that lie in `block`.
pub(crate) fn block_of(parts: Parts<'_>, block: usize) -> Parts<'_> {
    parts
        .map(|part| &part[part.len().min(block * BLOCK_COLUMNS)..part.len().min((block + 1) * BLOCK_COLUMNS)])
}

/// The padded size of a packed layer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    pub form: Form,
    pub tiles: usize,
    pub columns: usize,
    /// Complex stages or real planes. Either is one bit per weight.
    pub stages: usize,
    /// Whether each row has a scale in each block. Only real planes can.
    block_scales: bool,
}

impl Layout {
    pub fn complex(shape: Shape) -> Self {
        Self::new(Form::Complex, shape, false)
    }

    pub fn real(shape: Shape, block_scales: bool) -> Self {
        Self::new(Form::Real, shape, block_scales)
    }

    fn new(form: Form, shape: Shape, block_scales: bool) -> Self {
        Self {
            form,
            tiles: shape.outputs.div_ceil(TILE_OUTPUTS),
            columns: form.columns(shape.inputs),
            stages: shape.stages,
            block_scales,
        }
    }

    pub fn terms(self) -> usize {
        self.form.parts() * self.stages
    }

    /// The F32 factors of all terms.
    pub fn factors(self) -> usize {
        self.terms() * self.form.term_factors()
    }

    pub fn blocks(self) -> usize {
        self.columns.div_ceil(BLOCK_COLUMNS)
    }

    /// The blocks of each range of columns.
    pub fn ranges(self) -> impl ExactSizeIterator<Item = Range<usize>> {
        (0..self.blocks())
            .step_by(RANGE_BLOCKS)
            .map(move |first| first..self.blocks().min(first + RANGE_BLOCKS))
    }

    /// Sets `sums` to the total of what `sum` gives for each of those ranges, in their order.
    #[inline]
    pub(super) fn sum_ranges(
        self,
        cpu: Cpu,
        sums: &mut [Sums],
        mut sum: impl FnMut(Range<usize>, &mut [Sums]),
    ) {
        thread_local! {
            static RANGE_SUMS: RefCell<Aligned<Sums>> = RefCell::default();
        }
        RANGE_SUMS.with_borrow_mut(|range_sums| {
            for blocks in self.ranges() {
                if blocks.start == 0 {
                    sum(blocks, sums);
                } else {
                    sum(blocks, range_sums.resize(sums.len()));
                    vector::add(cpu, sums.as_flattened_mut(), range_sums.as_flattened());
                }
            }
        });
    }

    /// Bytes of scales that come before a tile's lines in each block.
    pub fn scale_bytes(self) -> usize {
        if self.block_scales { BLOCK_SCALE_BYTES } else { 0 }
    }

    pub fn tile_bytes(self) -> usize {
        self.blocks() * self.scale_bytes() + self.terms() * self.columns / LINE_COLUMNS * LINE
    }

    pub fn bytes(self) -> usize {
        self.tiles * self.tile_bytes()
    }

    /// Lines per term in a block.
    pub fn lines(self, block: usize) -> usize {
        (self.columns - block * BLOCK_COLUMNS).min(BLOCK_COLUMNS) / LINE_COLUMNS
    }

    /// The tiles of the group that holds `tile`.
    pub fn group(self, tile: usize) -> Range<usize> {
        let first = tile / GROUP * GROUP;
        first..self.tiles.min(first + GROUP)
    }

    /// The bytes of one block of one tile, with its scales.
    #[inline]
    pub fn piece(self, tile: usize, block: usize) -> Range<usize> {
        let group = self.group(tile);
        let piece_bytes = |lines: usize| self.scale_bytes() + self.terms() * lines * LINE;
        let size = piece_bytes(self.lines(block));
        let start = group.start * self.tile_bytes()
            + block * group.len() * piece_bytes(BLOCK_COLUMNS / LINE_COLUMNS)
            + (tile - group.start) * size;
        start..start + size
    }

    /// The tile and block after these, when `tiles` are read block by block, and then those after them.
    #[inline]
    pub fn next_place(self, tiles: &Range<usize>, (tile, block): (usize, usize)) -> (usize, usize) {
        if !tiles.contains(&tile) || tile + 1 < tiles.end {
            ((tile + 1) % self.tiles, block)
        } else if block + 1 < self.blocks() {
            (tiles.start, block + 1)
        } else {
            (tiles.end % self.tiles, 0)
        }
    }

    /// Cuts `tiles` where a group ends.
    pub fn runs(self, tiles: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let firsts = (tiles.start / GROUP * GROUP..tiles.end).step_by(GROUP);
        firsts
            .map(move |first| first.max(tiles.start)..tiles.end.min(first + GROUP))
            .filter(|run| !run.is_empty())
    }

    /// Splits one input into its parts.
    pub fn parts(self, x: &[f32]) -> Parts<'_> {
        x.split_at(x.len().div_ceil(self.form.parts())).into()
    }
}

/// A packed layer as the kernels see it.
#[derive(Clone, Copy)]
pub(crate) struct Codes<'a> {
    pub layout: Layout,
    pub bytes: &'a [u8],
    /// The [`stage_factors`] of each stage, or the span of each plane.
    pub factors: &'a [f32],
    /// The set whose own routine is to be called, if one is.
    pub specialised: Option<&'static super::Routines>,
}

/// One block of one tile.
pub(crate) struct Piece<'a> {
    pub scales: Option<&'a BlockScales>,
    /// The lines of one term after the other.
    pub lines: &'a [[u8; LINE]],
}

impl<'a> Codes<'a> {
    #[inline]
    pub fn piece(self, tile: usize, block: usize) -> Piece<'a> {
        let (scales, lines) = self.bytes[self.layout.piece(tile, block)].split_at(self.layout.scale_bytes());
        Piece {
            scales: (!scales.is_empty()).then(|| bytemuck::from_bytes(scales)),
            lines: lines.as_chunks().0,
        }
    }
}
