//! A matrix that keeps the codes and scales of a quantised source.

use std::cell::RefCell;
use std::ops::Range;

use super::packed::Output;
use crate::format::GridWeights;
use crate::kernel::Prepared;
use crate::kernel::grid::GridWay;
use crate::kernel::layout::{Sums, TILE_OUTPUTS};
use crate::os::Aligned;

thread_local! {
    /// The sums of a tile.
    static SUMS: RefCell<Aligned<Sums>> = RefCell::default();
}

/// Multiplies `tiles` by each token of `input`, which was rounded for `way`, and writes their outputs.
pub(super) fn multiply(
    weights: &GridWeights,
    way: GridWay,
    tiles: Range<usize>,
    input: Prepared<'_>,
    out: Output<'_>,
) {
    SUMS.with_borrow_mut(|room| {
        let room = room.resize(way.room(input.tokens()));
        for tile in tiles {
            let first = tile * TILE_OUTPUTS;
            let count = TILE_OUTPUTS.min(weights.shape.outputs - first);
            for (token, sums) in
                way.multiply((&weights.layout, &weights.bytes), tile, input, room).iter_mut().enumerate()
            {
                out.write(token, first, &mut sums[..count]);
            }
        }
    });
}
