//! The `int8` path for prompts.
//!
//! A batch is bound by arithmetic, not by memory. So each block of a tile is expanded once into a
//! *panel* of real 8-bit weights, and every token of the batch, rounded to 8 bits, is multiplied by it.
//! Binary and ternary weights have a faster way, in [`lookup`].

mod complex;
#[cfg(x86)]
mod gather;
mod lookup;
mod real;
#[cfg(x86)]
mod x86;

use std::ops::Range;

use super::Cpu;
use super::layout::{Codes, Form, LINE, Layout, Parts, Piece, Sums};
use super::simd::prefetch;

/// The most tiles that should be multiplied together. Their sums for a batch stay in the second cache.
pub(crate) const TILES: usize = 4;

/// How an input is rounded. Layers that share an input share this too.
#[derive(Clone, Copy)]
pub(crate) enum Rounding {
    Complex(complex::Mode),
    /// For weights that lie within `reach` of the middle of their range.
    Real {
        reach: i16,
    },
    Lookup,
}

/// A layer's factors as small integers.
pub(crate) enum Integers {
    Complex(complex::IntegerScales),
    Real(real::Heights),
    /// Its planes all have one span.
    Lookup,
}

impl Rounding {
    /// The fastest way that suits all of `layers`, if any does, with the integers of each.
    pub fn choose(cpu: Cpu, layers: &[Codes<'_>]) -> Option<(Self, Vec<Integers>)> {
        let modes = complex::Mode::available(cpu);
        match layers.first().filter(|_| !modes.is_empty())?.layout.form {
            Form::Complex => modes.iter().find_map(|&mode| Self::complex(mode, layers)),
            // VNNI multiplies and adds in one instruction, which leaves lookups nothing to gain.
            Form::Real if modes != [complex::Mode::Vnni] && layers.iter().all(lookup::suits) => {
                Some((Self::Lookup, layers.iter().map(|_| Integers::Lookup).collect()))
            }
            Form::Real => {
                let heights: Vec<_> =
                    layers.iter().map(|layer| real::Heights::new(layer.factors)).collect::<Option<_>>()?;
                let reach = heights.iter().map(real::Heights::reach).max()?;
                Some((Self::Real { reach }, heights.into_iter().map(Integers::Real).collect()))
            }
        }
    }

    fn complex(mode: complex::Mode, layers: &[Codes<'_>]) -> Option<(Self, Vec<Integers>)> {
        let scales =
            layers.iter().map(|layer| complex::IntegerScales::new(layer.factors.as_chunks().0, mode));
        let integers = scales.map(|scales| scales.map(Integers::Complex)).collect::<Option<_>>()?;
        Some((Self::Complex(mode), integers))
    }

    /// Every way that suits `layer`.
    #[cfg(test)]
    pub fn all(cpu: Cpu, layer: Codes<'_>) -> Vec<(Self, Vec<Integers>)> {
        match layer.layout.form {
            Form::Complex => complex::Mode::available(cpu)
                .iter()
                .filter_map(|&mode| Self::complex(mode, &[layer]))
                .collect(),
            Form::Real => Self::choose(cpu, &[layer]).into_iter().collect(),
        }
    }

    /// Bytes of one rounded block of one token.
    pub fn block_bytes(self) -> usize {
        match self {
            Self::Complex(_) => size_of::<complex::InputBlock>(),
            Self::Real { .. } => size_of::<real::InputBlock>(),
            Self::Lookup => size_of::<lookup::InputBlock>(),
        }
    }

    /// Fills `out` from one block of an input. Missing columns count as zero.
    pub fn round_block(self, cpu: Cpu, parts: Parts<'_>, out: &mut [u8]) {
        match self {
            Self::Complex(mode) => complex::round_block(cpu, mode, parts, bytemuck::from_bytes_mut(out)),
            Self::Real { reach } => real::round_block(cpu, reach, parts[0], bytemuck::from_bytes_mut(out)),
            Self::Lookup => lookup::round_block(cpu, parts[0], bytemuck::from_bytes_mut(out)),
        }
    }
}

impl Integers {
    /// About how many cycles they save against the exact path, for so many `tokens` and `expansions` of a layer.
    pub fn saving(&self, layout: Layout, tokens: usize, expansions: usize) -> i64 {
        // A complex stage is looked up twice, and two of them expand like four planes.
        let planes = layout.terms();
        // Cycles for 64 by 128 real weights, as measured on AVX2.
        let exact = 110 * planes;
        let (expansion, token) = match self {
            Self::Lookup => (100 * planes, 20 + 65 * planes),
            Self::Real(_) | Self::Complex(_) => (600 * planes.div_ceil(4), 190),
        };
        let pieces = layout.tiles * layout.blocks() * layout.form.parts();
        pieces as i64 * ((tokens * exact) as i64 - (tokens * token + expansions * expansion) as i64)
    }
}

/// Sets `sums` to the products of `tiles` and each token, with all tokens of a tile together. `input` holds the
/// tokens' first blocks, then their second ones, and so on, rounded in the way that came with `integers`.
pub(crate) fn multiply(
    cpu: Cpu,
    codes: Codes<'_>,
    integers: &Integers,
    tiles: Range<usize>,
    input: &[u8],
    sums: &mut [Sums],
) {
    sums.fill([0.0; _]);
    match integers {
        Integers::Complex(scales) => {
            complex::multiply(cpu, codes, scales, tiles, bytemuck::cast_slice(input), sums);
        }
        Integers::Real(heights) => {
            real::multiply(cpu, codes, heights, tiles, bytemuck::cast_slice(input), sums);
        }
        Integers::Lookup => lookup::multiply(cpu, codes, tiles, bytemuck::cast_slice(input), sums),
    }
}

/// One block of one tile, with what each token has for it.
struct Visit<'a, 'w, T> {
    piece: Piece<'a>,
    ahead: &'a mut Ahead<'w>,
    input: &'a [T],
    sums: &'a mut [Sums],
}

/// The weights of the next visit that have yet to be prefetched. Asked for all at once, they would stall the CPU.
struct Ahead<'a>(&'a [u8]);

impl Ahead<'_> {
    #[inline(always)]
    fn fetch(&mut self, lines: usize) {
        if !self.0.is_empty() {
            (0..lines).for_each(|line| prefetch(self.0, line * LINE));
            self.0 = self.0.get(lines * LINE..).unwrap_or_default();
        }
    }
}

/// Goes through `tiles` for one block after the other, so that a block's input stays near while it is needed.
#[inline(always)]
fn visits<T>(
    codes: Codes<'_>,
    tiles: Range<usize>,
    input: &[T],
    sums: &mut [Sums],
    mut visit: impl FnMut(Visit<'_, '_, T>),
) {
    let layout = codes.layout;
    let tokens = sums.len() / tiles.len();
    assert!(sums.len() == tiles.len() * tokens && input.len() == layout.blocks() * tokens);
    for (block, input) in input.chunks_exact(tokens).enumerate() {
        for (tile, sums) in tiles.clone().zip(sums.chunks_exact_mut(tokens)) {
            let mut ahead = Ahead(&codes.bytes[layout.next_piece(&tiles, tile, block)]);
            visit(Visit { piece: codes.piece(tile, block), ahead: &mut ahead, input, sums });
            ahead.fetch(ahead.0.len() / LINE);
        }
    }
}
