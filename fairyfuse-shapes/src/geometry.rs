//! How a packed matrix is cut up and padded.
//!
//! Outputs are cut into *tiles*, and tiles are gathered in *groups*. Columns are cut into *blocks*, a
//! block into *quarters*, and a quarter into *lines*.

/// Real outputs in a tile. Outputs are padded to a multiple of this.
pub const TILE_OUTPUTS: usize = 64;
/// Tiles in a group.
pub const GROUP: usize = 16;
/// Columns in a block.
pub const BLOCK_COLUMNS: usize = 128;
/// Columns in a *range*. With tables of bytes each range is summed on its own, so that threads can share a row.
pub const RANGE_COLUMNS: usize = 8 * BLOCK_COLUMNS;
/// Quarters in a whole block.
pub const QUARTERS: usize = 4;
/// Columns in a quarter of a block. Columns are padded to a multiple of this.
pub const QUARTER: usize = BLOCK_COLUMNS / QUARTERS;
/// Columns in a line: one for each bit of a byte.
pub const LINE_COLUMNS: usize = 8;
/// Bytes in a line: one for each output of a tile.
pub const LINE: usize = TILE_OUTPUTS;
/// Lines in a quarter of a block.
pub const QUARTER_LINES: usize = QUARTER / LINE_COLUMNS;
/// Bytes of a tile's F32 sums.
pub const SUMS_BYTES: usize = TILE_OUTPUTS * size_of::<f32>();
/// Bytes of the F16 scales of one tile in one block, in a matrix that has such scales.
pub const BLOCK_SCALE_BYTES: usize = TILE_OUTPUTS * size_of::<u16>();

/// What the bits of a packed matrix stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    /// Fairy2i's stages of {±1, ±i}. A column is a complex number, made of two real inputs.
    Complex,
    /// Planes of {±1}. A column is one real input.
    Real,
}

impl Form {
    /// Real inputs in a column. Each *part* of the columns has tables of its own.
    pub const fn parts(self) -> usize {
        match self {
            Self::Complex => 2,
            Self::Real => 1,
        }
    }

    /// The columns of a matrix with `inputs` real inputs, padded.
    pub const fn columns(self, inputs: usize) -> usize {
        inputs.div_ceil(self.parts()).next_multiple_of(QUARTER)
    }

    /// The F32 factors that scale one *term*, which is a plane, or `U` or `W` of a stage.
    pub const fn term_factors(self) -> usize {
        match self {
            Self::Complex => 4,
            Self::Real => 1,
        }
    }
}
