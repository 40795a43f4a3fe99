//! The `int8` path for prompts.
//!
//! A batch is bound by arithmetic, not by memory. So each block of a tile is expanded once into a
//! *panel* of real 8-bit weights, and every token of the batch, rounded to 8 bits, is multiplied by it.

pub(super) mod complex;
pub(super) mod dot;
mod multiplier;
mod peak;
pub(crate) mod real;

use std::marker::PhantomData;
use std::ops::Range;

pub(crate) use self::multiplier::Multiplier;
use super::layout::{Codes, Form, LINE, Parts, Piece, Sums};
use super::simd::prefetch;
use super::{Cpu, Prepared};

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
}

/// A layer's factors as small integers, with the proof that the CPU can multiply by them.
pub(crate) enum Integers {
    Complex(Multiplier, complex::IntegerScales),
    Real(Multiplier, real::Heights),
}

/// A way of the `int8` path, with the integers of each layer that takes it.
pub(crate) type Way = (Rounding, Vec<Integers>);

impl Rounding {
    /// Every way of `multiplier` that suits all of `layers`, the fastest first.
    pub fn ways(multiplier: Multiplier, layers: &[Codes<'_>]) -> Vec<Way> {
        if layers.first().is_some_and(|layer| layer.layout.form == Form::Complex) {
            return multiplier
                .modes()
                .iter()
                .filter_map(|&mode| Self::complex(multiplier, mode, layers))
                .collect();
        }
        Self::real(multiplier, layers).into_iter().collect()
    }

    fn complex(multiplier: Multiplier, mode: complex::Mode, layers: &[Codes<'_>]) -> Option<Way> {
        let integers = layers.iter().map(|layer| {
            let scales = complex::IntegerScales::new(layer.factors.as_chunks().0, mode)?;
            Some(Integers::Complex(multiplier, scales))
        });
        Some((Self::Complex(mode), integers.collect::<Option<_>>()?))
    }

    fn real(multiplier: Multiplier, layers: &[Codes<'_>]) -> Option<Way> {
        let heights: Vec<_> =
            layers.iter().map(|layer| real::Heights::new(layer.factors)).collect::<Option<_>>()?;
        let reach = heights.iter().map(real::Heights::reach).max()?;
        let integers = heights.into_iter().map(|heights| Integers::Real(multiplier, heights));
        Some((Self::Real { reach }, integers.collect()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Complex(complex::Mode::Wide) => "int8, wide",
            Self::Complex(_) | Self::Real { .. } => "int8",
        }
    }

    /// Bytes of one rounded block of one token.
    pub fn block_bytes(self) -> usize {
        match self {
            Self::Complex(_) => size_of::<complex::InputBlock>(),
            Self::Real { .. } => size_of::<real::InputBlock>(),
        }
    }

    /// Fills `out` from one block of an input. Missing columns count as zero.
    pub fn round_block(self, cpu: Cpu, parts: Parts<'_>, out: &mut [u8]) {
        match self {
            Self::Complex(mode) => complex::round_block(cpu, mode, parts, bytemuck::from_bytes_mut(out)),
            Self::Real { reach } => real::round_block(cpu, reach, parts[0], bytemuck::from_bytes_mut(out)),
        }
    }
}

/// Sets `sums` to the products of `tiles` and each token, with all tokens of a tile together. `input` must be rounded
/// in the way that came with `integers`.
pub(crate) fn multiply(
    codes: Codes<'_>,
    integers: &Integers,
    tiles: Range<usize>,
    input: Prepared<'_>,
    sums: &mut [Sums],
) {
    multiply_blocks(codes, integers, tiles, 0..codes.layout.blocks(), input, sums);
}

/// The same, where each range of columns is summed on its own, as it is with tables of bytes.
pub(crate) fn multiply_by_ranges(
    cpu: Cpu,
    codes: Codes<'_>,
    integers: &Integers,
    tiles: Range<usize>,
    input: Prepared<'_>,
    sums: &mut [Sums],
) {
    codes.layout.sum_ranges(cpu, sums, |blocks, sums| {
        multiply_blocks(codes, integers, tiles.clone(), blocks, input, sums);
    });
}

fn multiply_blocks(
    codes: Codes<'_>,
    integers: &Integers,
    tiles: Range<usize>,
    blocks: Range<usize>,
    input: Prepared<'_>,
    sums: &mut [Sums],
) {
    sums.fill([0.0; _]);
    match integers {
        Integers::Complex(multiplier, scales) => {
            assert_eq!(scales.terms, codes.layout.terms());
            multiplier.complex(scales, Work::new(codes, tiles, input, sums).within(blocks));
            sums.as_flattened_mut().iter_mut().for_each(|sum| *sum *= scales.unit);
        }
        Integers::Real(multiplier, heights) => {
            assert_eq!(heights.planes, codes.layout.terms());
            multiplier.real(heights, Work::new(codes, tiles, input, sums).within(blocks));
        }
    }
}

/// The arguments of [`multiply`], for inputs whose blocks are of type `T`.
pub(super) struct Work<'a, T> {
    pub codes: Codes<'a>,
    pub tiles: Range<usize>,
    pub blocks: Range<usize>,
    pub input: Prepared<'a>,
    pub sums: &'a mut [Sums],
    block: PhantomData<T>,
}

impl<'a, T> Work<'a, T> {
    pub fn new(codes: Codes<'a>, tiles: Range<usize>, input: Prepared<'a>, sums: &'a mut [Sums]) -> Self {
        assert!(input.block_bytes() == size_of::<T>() && sums.len() == tiles.len() * input.tokens());
        Self { codes, tiles, blocks: 0..codes.layout.blocks(), input, sums, block: PhantomData }
    }

    /// The same for only some `blocks` of the columns.
    pub fn within(self, blocks: Range<usize>) -> Self {
        assert!(!blocks.is_empty() && blocks.end <= self.codes.layout.blocks());
        Self { blocks, ..self }
    }
}

/// One block of one tile, with what each token has for it.
pub(super) struct Visit<'a, 'w, T> {
    pub piece: Piece<'a>,
    pub ahead: &'a mut Ahead<'w>,
    pub input: &'a [T],
    pub sums: &'a mut [Sums],
}

/// The weights of the next visit that have yet to be prefetched. Asked for all at once, they would stall the CPU.
pub(super) struct Ahead<'a>(pub &'a [u8]);

impl Ahead<'_> {
    #[inline(always)]
    pub fn fetch(&mut self, lines: usize) {
        if !self.0.is_empty() {
            (0..lines).for_each(|line| prefetch(self.0, line * LINE));
            self.0 = self.0.get(lines * LINE..).unwrap_or_default();
        }
    }
}

/// Goes through `tiles` for one block after the other, so that a block's input stays near while it is needed.
#[inline(always)]
pub(super) fn visits<T: bytemuck::Pod>(work: Work<'_, T>, mut visit: impl FnMut(Visit<'_, '_, T>)) {
    let Work { codes, tiles, blocks, input, sums, .. } = work;
    let layout = codes.layout;
    for block in blocks {
        let input: &[T] = bytemuck::cast_slice(input.block(block));
        for (tile, sums) in tiles.clone().zip(sums.chunks_exact_mut(input.len())) {
            let (next_tile, next_block) = layout.next_place(&tiles, (tile, block));
            let mut ahead = Ahead(&codes.bytes[layout.piece(next_tile, next_block)]);
            visit(Visit { piece: codes.piece(tile, block), ahead: &mut ahead, input, sums });
            ahead.fetch(ahead.0.len() / LINE);
        }
    }
}
