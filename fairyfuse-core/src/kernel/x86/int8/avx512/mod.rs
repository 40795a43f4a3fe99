//! The `int8` path in 512 bits, with VNNI and without.
//!
//! A *panel* is 128 real columns of a tile: a block of real planes, or half a block of complex stages. Three are under
//! way at once, so that multiplications never wait for memory, and the units that they leave idle have work:
//!
//! ```text
//! for each panel:
//!     for each six tokens:
//!         multiply them by this panel
//!         expand a few lines of the next panel
//!         ask for as many lines of the one after that
//! ```

mod complex;
mod gather;
mod products;
mod real;

use std::arch::x86_64::__m512i;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

pub use self::complex::{complex, complex_on_vnni};
pub use self::real::{real, real_on_vnni};
use super::prefetch_near;
use crate::kernel::int8::dot::{TOKENS, in_groups};
use crate::kernel::int8::{Ahead, Work};
use crate::kernel::layout::{BLOCK_COLUMNS, LINE, Piece, Sums};

/// Four columns of a tile: for each sixteen of its sums, four bytes a row.
type Step = [__m512i; 4];
const STEPS: usize = BLOCK_COLUMNS / 4;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Panel {
    steps: [Step; STEPS],
    /// What each row's totals are worth, for real planes.
    scales: Sums,
}

/// What a form of weights and a way of adding products contribute.
trait Panels {
    /// One block of one token.
    type Input: Pod;
    /// The lines of each term that make up a whole panel.
    const LINES: usize;

    /// Fills the steps of some `lines` of `piece`.
    fn expand(&self, panel: &mut Panel, piece: &Piece<'_>, lines: Range<usize>);
    /// Adds to `sums` the products of `input` and `panel`, which holds these `lines` of their block.
    fn add<const N: usize>(
        &self,
        panel: &Panel,
        lines: &Range<usize>,
        input: &[Self::Input; N],
        sums: &mut [Sums; N],
    );
}

/// Where a panel lies.
#[derive(Clone)]
struct Place {
    tile: usize,
    block: usize,
    lines: Range<usize>,
}

#[inline(always)]
fn multiply<P: Panels>(form: &P, work: Work<'_, P::Input>) {
    let Work { codes, tiles, blocks, input, sums, .. } = work;
    let layout = codes.layout;
    let place = |(tile, block), first: usize| Place {
        tile,
        block,
        lines: first..layout.lines(block).min(first + P::LINES),
    };
    let tokens = input.tokens();
    let lines_a_turn = P::LINES.div_ceil(tokens.div_ceil(TOKENS));

    let mut panels = <[Panel; 2]>::zeroed();
    let [mut panel, mut next_panel] = panels.each_mut();
    let mut here = place((tiles.start, blocks.start), 0);
    form.expand(panel, &codes.piece(here.tile, here.block), here.lines.clone());
    let mut ahead = Ahead(&[]);
    loop {
        let ends_piece = here.lines.end == layout.lines(here.block);
        let is_last = ends_piece && here.tile + 1 == tiles.end && here.block + 1 == blocks.end;
        let next_piece = layout.next_place(&tiles, (here.tile, here.block));
        let next =
            if ends_piece { place(next_piece, 0) } else { place((here.tile, here.block), here.lines.end) };
        if here.lines.start == 0 {
            ahead.fetch(ahead.0.len() / LINE);
            let (tile, block) = layout.next_place(&tiles, next_piece);
            ahead = Ahead(&codes.bytes[layout.piece(tile, block)]);
        }

        let piece = codes.piece(next.tile, next.block);
        let mut unexpanded = if is_last { 0..0 } else { next.lines.clone() };
        let input: &[P::Input] = bytemuck::cast_slice(input.block(here.block));
        let sums = &mut sums[(here.tile - tiles.start) * tokens..][..tokens];
        in_groups!(input, sums, {
            prefetch_near(input, 1);
            prefetch_near(sums, 1);
            form.add(panel, &here.lines, input, sums);
            if !unexpanded.is_empty() {
                let end = unexpanded.end.min(unexpanded.start + lines_a_turn);
                form.expand(next_panel, &piece, unexpanded.start..end);
                unexpanded.start = end;
            }
            ahead.fetch(lines_a_turn * layout.terms());
        });
        if is_last {
            return;
        }
        std::mem::swap(&mut panel, &mut next_panel);
        here = next;
    }
}
