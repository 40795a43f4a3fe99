//! Layers that keep the integers and scales of a quantised source, such as GGUF's Q4_K.
//!
//! A weight is `scale × level − offset`. Its code of a few bits picks the level, and a *run* of 16 or 32 columns shares
//! the scale and the offset. Inputs are rounded to bytes, with a scale for every 32, so a run is a sum of products of
//! bytes. Rows are vector lanes, and nothing is added across lanes.

mod ahead;
mod factors;
mod form;
mod input;
mod layout;
pub(super) mod product;
pub(super) mod sample;
mod scheme;
mod stack;
#[cfg(test)]
mod tests;

pub(crate) use self::layout::GridLayout;
pub(crate) use self::scheme::{GROUP_COLUMNS, Levels, Offsets, STRETCH_COLUMNS, Scheme, Stretch, Unit};

use self::input::InputBlock;
use self::product::Work;
use super::int8::Multiplier;
use super::layout::Sums;
use super::simd::Portable;
use super::{Cpu, Isa, Prepared};

/// A way to multiply by such a layer.
#[derive(Clone, Copy)]
pub(crate) struct GridWay {
    pub cpu: Cpu,
    pub multiplier: Option<Multiplier>,
    /// Whether an input has a second byte, for what the rounding of the first has left.
    pub is_precise: bool,
}

impl GridWay {
    /// Those of the instruction set of `cpu`, with one byte for each input.
    pub(super) fn available(cpu: Cpu) -> Vec<Self> {
        let mut multipliers: Vec<_> = Multiplier::available(cpu).into_iter().map(Some).collect();
        // NEON multiplies bytes without any extension too.
        if matches!(cpu.isa(), Isa::Neon | Isa::Portable) {
            multipliers.push(None);
        }
        multipliers.into_iter().map(|multiplier| Self { cpu, multiplier, is_precise: false }).collect()
    }

    /// The bytes of each input. To the loops, each is a token of its own.
    fn digits(self) -> usize {
        1 + usize::from(self.is_precise)
    }

    /// Bytes of one rounded block of one token.
    pub fn block_bytes(self) -> usize {
        self.digits() * size_of::<InputBlock>()
    }

    /// Fills `out` from one block of an input. Missing columns count as zero.
    pub fn round_block(self, x: &[f32], out: &mut [u8]) {
        input::round_block(self.cpu, x, bytemuck::cast_slice_mut(out));
    }

    /// The sums that [`multiply`](Self::multiply) needs room for.
    pub fn room(self, tokens: usize) -> usize {
        self.digits() * tokens
    }

    /// The products of one `tile` of a layer's `bytes` and each token.
    pub fn multiply<'a>(
        self,
        (layout, bytes): (&GridLayout, &[u8]),
        tile: usize,
        input: Prepared<'_>,
        room: &'a mut [Sums],
    ) -> &'a mut [Sums] {
        assert!(input.block_bytes() == self.block_bytes() && room.len() == self.room(input.tokens()));
        room.fill([0.0; _]);
        let work = Work { layout, tile: &bytes[layout.tile(tile)], input, sums: room };
        match (self.multiplier, self.cpu) {
            (Some(multiplier), _) => multiplier.grid(work),
            #[cfg(neon)]
            (None, Cpu::Neon(neon)) => product::multiply::<_, 1, 2>(neon, work),
            (None, _) => product::multiply::<_, 1, 2>(Portable, work),
        }
        for token in (0..input.tokens()).filter(|_| self.is_precise) {
            room[token] = std::array::from_fn(|row| room[2 * token][row] + room[2 * token + 1][row]);
        }
        &mut room[..input.tokens()]
    }
}
