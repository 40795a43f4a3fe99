//! Where each bit of a packed layer lies.
//!
//! Rows and columns are complex. A *term* is `U` or `W` of one stage, and has two *planes* of signs:
//! `p` is set where `re + im < 0`, and `q` where `re - im < 0`. Codes lie as
//!
//! ```text
//! [group of tiles][block of 128 columns][tile of 32 rows][term][8 columns][plane][row]
//! ```
//!
//! with one byte per row and 8 columns. The last group and the last block may be short.

use std::ops::Range;

use rayon::prelude::*;

use super::Shape;

/// Rows in a tile.
pub(crate) const TILE: usize = 32;
/// Tiles in a group.
pub(crate) const GROUP: usize = 16;
/// Columns in a block.
pub(crate) const BLOCK: usize = 128;
/// Columns in a quarter of a block. Columns are padded to a multiple of this.
pub(crate) const QUARTER: usize = 32;
/// Bytes in a line: both planes of 8 columns of a tile.
pub(crate) const LINE: usize = 2 * TILE;

/// The unscaled outputs of a tile: `y_re` of its rows, then `y_im`.
pub(crate) type Sums = [[f32; TILE]; 2];

/// A term's scales, signed for the four ways in which it adds to the outputs: `x_re` on the real axis
/// and on the imaginary one, then `x_im` likewise.
pub(crate) type Factors = [f32; 4];

/// The factors of `U` and of `W`, from a stage's `s_re` and `s_im` of each.
pub(crate) fn factors([u_re, u_im, w_re, w_im]: [f32; 4]) -> [Factors; 2] {
    [[u_re, u_im, u_re, -u_im], [w_re, w_im, -w_re, w_im]]
}

/// The row of a tile that a byte of a plane holds. Widening bytes to floats then puts rows in order.
pub(crate) const fn row_of_byte(byte: usize) -> usize {
    8 * (byte % 4) + byte / 4
}

/// The padded size of a packed layer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    pub tiles: usize,
    pub columns: usize,
    pub stages: usize,
}

impl Layout {
    pub fn of(shape: Shape) -> Self {
        let columns = shape.inputs.div_ceil(2).next_multiple_of(QUARTER);
        Self { tiles: shape.outputs.div_ceil(2 * TILE), columns, stages: shape.stages }
    }

    pub fn terms(self) -> usize {
        2 * self.stages
    }

    pub fn blocks(self) -> usize {
        self.columns.div_ceil(BLOCK)
    }

    pub fn tile_bytes(self) -> usize {
        self.terms() * self.columns / 8 * LINE
    }

    pub fn bytes(self) -> usize {
        self.tiles * self.tile_bytes()
    }

    /// Lines per term in a block.
    pub fn lines(self, block: usize) -> usize {
        (self.columns - block * BLOCK).min(BLOCK) / 8
    }

    /// The tiles of the group that holds `tile`.
    pub fn group(self, tile: usize) -> Range<usize> {
        let first = tile / GROUP * GROUP;
        first..self.tiles.min(first + GROUP)
    }

    /// The bytes of one block of one tile.
    #[inline]
    pub fn piece(self, tile: usize, block: usize) -> Range<usize> {
        let group = self.group(tile);
        let (whole, size) = (self.terms() * BLOCK / 8 * LINE, self.terms() * self.lines(block) * LINE);
        let start =
            group.start * self.tile_bytes() + block * group.len() * whole + (tile - group.start) * size;
        start..start + size
    }

    /// Cuts `tiles` where a group ends.
    pub fn runs(self, tiles: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let firsts = (tiles.start / GROUP * GROUP..tiles.end).step_by(GROUP);
        firsts
            .map(move |first| first.max(tiles.start)..tiles.end.min(first + GROUP))
            .filter(|run| !run.is_empty())
    }

    /// Bytes in one row of *planes*, the plain order `[row][term][plane][8 columns]`.
    pub fn row_bytes(self) -> usize {
        self.tile_bytes() / TILE
    }

    /// Reorders planes into codes.
    pub fn pack(self, planes: &[u8]) -> Vec<u8> {
        let mut codes = vec![0; self.bytes()];
        let group_bytes = GROUP * self.tile_bytes();
        codes.par_chunks_mut(group_bytes).enumerate().for_each(|(group, codes)| {
            for tile in self.group(group * GROUP) {
                let rows = &planes[tile * self.tile_bytes()..];
                self.for_each_byte(tile, |code, plane| codes[code - group * group_bytes] = rows[plane]);
            }
        });
        codes
    }

    /// Reorders the codes of one tile into its 32 rows of planes.
    pub fn unpack_tile(self, codes: &[u8], tile: usize, rows: &mut [u8]) {
        self.for_each_byte(tile, |code, plane| rows[plane] = codes[code]);
    }

    /// Visits each byte of a tile, by its place in the layer's codes and in the tile's planes.
    #[inline]
    fn for_each_byte(self, tile: usize, mut visit: impl FnMut(usize, usize)) {
        let (plane_bytes, row_bytes) = (self.columns / 8, self.row_bytes());
        for block in 0..self.blocks() {
            let mut code = self.piece(tile, block).start;
            for term in 0..self.terms() {
                for line in 0..self.lines(block) {
                    for plane in 2 * term..2 * term + 2 {
                        let at = plane * plane_bytes + block * BLOCK / 8 + line;
                        (0..TILE).for_each(|byte| visit(code + byte, row_of_byte(byte) * row_bytes + at));
                        code += TILE;
                    }
                }
            }
        }
    }
}

/// A packed layer as the kernels see it.
#[derive(Clone, Copy)]
pub(crate) struct Codes<'a> {
    pub layout: Layout,
    pub bytes: &'a [u8],
    /// One per term.
    pub factors: &'a [Factors],
    /// Whether to call the kernel set's own routine.
    pub specialised: bool,
}
