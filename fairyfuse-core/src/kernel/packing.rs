//! Moves bits between the kernels' layout and the *plain order*, in which quantisers write them.
//!
//! The plain order is `[row][plane][8 columns]`, with rows and columns padded as the layout pads them. A
//! complex row has planes `p` and `q` of one term after the other.

use half::f16;
use rayon::prelude::*;

use super::layout::{
    BLOCK_COLUMNS, Codes, Form, GROUP, LINE_COLUMNS, Layout, TILE_OUTPUTS, byte_of_row, row_of_byte,
};

impl Layout {
    /// Rows in a tile, complex or real.
    fn tile_rows(self) -> usize {
        TILE_OUTPUTS / self.form.parts()
    }

    /// Bytes of one row in the plain order.
    pub fn row_bytes(self) -> usize {
        self.terms() * self.form.parts() * self.columns / LINE_COLUMNS
    }

    /// Bytes of one tile in the plain order.
    pub fn plain_tile_bytes(self) -> usize {
        self.tile_rows() * self.row_bytes()
    }

    /// Reorders `planes` into codes. A layout that has block scales takes them as `[row][block]`.
    pub fn pack(self, planes: &[u8], block_scales: &[f16]) -> Vec<u8> {
        let mut codes = vec![0; self.bytes()];
        let group_bytes = GROUP * self.tile_bytes();
        codes.par_chunks_mut(group_bytes).enumerate().for_each(|(group, codes)| {
            let group_start = group * group_bytes;
            for tile in self.group(group * GROUP) {
                let rows = &planes[tile * self.plain_tile_bytes()..];
                self.for_each_byte(tile, |code, plain| codes[code - group_start] = rows[plain]);

                let scale_rows =
                    block_scales.chunks(self.blocks()).skip(tile * TILE_OUTPUTS).take(TILE_OUTPUTS);
                for (row, scales) in scale_rows.enumerate() {
                    for (block, scale) in scales.iter().enumerate() {
                        let at = self.piece(tile, block).start - group_start + row * size_of::<f16>();
                        codes[at..][..size_of::<f16>()].copy_from_slice(&scale.to_le_bytes());
                    }
                }
            }
        });
        codes
    }

    /// Reorders the codes of one tile into the plain order.
    pub fn unpack_tile(self, codes: &[u8], tile: usize, rows: &mut [u8]) {
        self.for_each_byte(tile, |code, plain| rows[plain] = codes[code]);
    }

    /// Visits each byte of a tile, by its place in the layer's codes and in the tile's plain order.
    #[inline]
    fn for_each_byte(self, tile: usize, mut visit: impl FnMut(usize, usize)) {
        let plane_bytes = self.columns / LINE_COLUMNS;
        let planes_per_term = self.form.parts();
        let row_starts: Vec<_> = (0..self.tile_rows())
            .map(|byte| row_of_byte(byte, self.tile_rows()) * self.row_bytes())
            .collect();
        for block in 0..self.blocks() {
            let mut code = self.piece(tile, block).start + self.scale_bytes();
            for term in 0..self.terms() {
                for line in 0..self.lines(block) {
                    for plane in planes_per_term * term..planes_per_term * (term + 1) {
                        let in_row = plane * plane_bytes + block * BLOCK_COLUMNS / LINE_COLUMNS + line;
                        for (byte, row_start) in row_starts.iter().enumerate() {
                            visit(code + byte, row_start + in_row);
                        }
                        code += row_starts.len();
                    }
                }
            }
        }
    }
}

impl Codes<'_> {
    /// Sets `out` to the first weights of one row of real planes.
    pub fn read_row(self, row: usize, out: &mut [f32]) {
        assert_eq!(self.layout.form, Form::Real);
        let tile = row / TILE_OUTPUTS;
        let byte = byte_of_row(row % TILE_OUTPUTS, TILE_OUTPUTS);
        out.fill(0.0);
        for (block, weights) in out.chunks_mut(BLOCK_COLUMNS).enumerate() {
            let piece = self.piece(tile, block);
            for (lines, span) in piece.lines.chunks(self.layout.lines(block)).zip(self.factors) {
                for (line, weights) in lines.iter().zip(weights.chunks_mut(LINE_COLUMNS)) {
                    for (bit, weight) in weights.iter_mut().enumerate() {
                        *weight += with_sign(*span, line[byte], bit);
                    }
                }
            }
            if let Some(scales) = piece.scales {
                let scale = scales[row % TILE_OUTPUTS].to_f32();
                weights.iter_mut().for_each(|weight| *weight *= scale);
            }
        }
    }
}

/// `value`, negated if `bit` of `signs` is set.
#[inline(always)]
pub(super) fn with_sign(value: f32, signs: u8, bit: usize) -> f32 {
    f32::from_bits(value.to_bits() ^ (u32::from(signs) >> bit << 31))
}
