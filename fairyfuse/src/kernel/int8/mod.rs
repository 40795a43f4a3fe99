//! The `int8` path for prompts.
//!
//! A batch is bound by arithmetic, not by memory. So each block of a tile is expanded once into a
//! *panel* of real 8-bit weights, and every token of the batch, rounded to 8 bits, is multiplied by it.
//! On AVX2, binary and ternary weights have a faster way, in `lookup`.

pub(super) mod complex;
pub(super) mod dot;
#[cfg(x86)]
pub(super) mod lookup;
mod multiplier;
pub(super) mod real;

use std::ops::Range;

pub(crate) use self::multiplier::Multiplier;
use super::Cpu;
use super::layout::{Codes, Form, LINE, Layout, Parts, Piece, Sums};
use super::simd::prefetch;
#[cfg(x86)]
use super::x86::{self, Avx2};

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
    #[cfg(x86)]
    Lookup,
}

/// A layer's factors as small integers, with the proof that the CPU can multiply by them.
pub(crate) enum Integers {
    Complex(Multiplier, complex::IntegerScales),
    Real(Multiplier, real::Heights),
    /// Its planes all have one span.
    #[cfg(x86)]
    Lookup(Avx2),
}

/// A way of the `int8` path, with the integers of each layer that takes it.
pub(crate) type Way = (Rounding, Vec<Integers>);

impl Rounding {
    /// The fastest way that suits all of `layers`, if any does.
    pub fn choose(cpu: Cpu, layers: &[Codes<'_>]) -> Option<Way> {
        Self::ways(Multiplier::best(cpu)?, layers).into_iter().next()
    }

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
        #[cfg(x86)]
        if let Some(avx2) = multiplier.for_lookups().filter(|_| layers.iter().all(lookup::suits)) {
            return Some((Self::Lookup, layers.iter().map(|_| Integers::Lookup(avx2)).collect()));
        }
        let integers = heights.into_iter().map(|heights| Integers::Real(multiplier, heights));
        Some((Self::Real { reach }, integers.collect()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Complex(complex::Mode::Wide) => "int8, wide",
            Self::Complex(_) | Self::Real { .. } => "int8",
            #[cfg(x86)]
            Self::Lookup => "int8, lookups",
        }
    }

    /// Bytes of one rounded block of one token.
    pub fn block_bytes(self) -> usize {
        match self {
            Self::Complex(_) => size_of::<complex::InputBlock>(),
            Self::Real { .. } => size_of::<real::InputBlock>(),
            #[cfg(x86)]
            Self::Lookup => size_of::<lookup::InputBlock>(),
        }
    }

    /// Fills `out` from one block of an input. Missing columns count as zero.
    pub fn round_block(self, cpu: Cpu, parts: Parts<'_>, out: &mut [u8]) {
        match self {
            Self::Complex(mode) => complex::round_block(cpu, mode, parts, bytemuck::from_bytes_mut(out)),
            Self::Real { reach } => real::round_block(cpu, reach, parts[0], bytemuck::from_bytes_mut(out)),
            #[cfg(x86)]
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
            #[cfg(x86)]
            Self::Lookup(_) => (100 * planes, 20 + 65 * planes),
            Self::Real(..) | Self::Complex(..) => (600 * planes.div_ceil(4), 190),
        };
        let pieces = layout.tiles * layout.blocks() * layout.form.parts();
        pieces as i64 * ((tokens * exact) as i64 - (tokens * token + expansions * expansion) as i64)
    }
}

/// Sets `sums` to the products of `tiles` and each token, with all tokens of a tile together. `input` holds the
/// tokens' first blocks, then their second ones, and so on, rounded in the way that came with `integers`.
pub(crate) fn multiply(
    codes: Codes<'_>,
    integers: &Integers,
    tiles: Range<usize>,
    input: &[u8],
    sums: &mut [Sums],
) {
    sums.fill([0.0; _]);
    match integers {
        Integers::Complex(multiplier, scales) => {
            assert_eq!(scales.terms, codes.layout.terms());
            multiplier.complex(scales, Work::new(codes, tiles, input, sums));
            sums.as_flattened_mut().iter_mut().for_each(|sum| *sum *= scales.unit);
        }
        Integers::Real(multiplier, heights) => {
            assert_eq!(heights.planes, codes.layout.terms());
            multiplier.real(heights, Work::new(codes, tiles, input, sums));
        }
        #[cfg(x86)]
        Integers::Lookup(avx2) => {
            assert!(lookup::suits(&codes));
            x86::int8::look_up(*avx2, Work::new(codes, tiles, input, sums));
        }
    }
}

/// The arguments of [`multiply`], for inputs whose blocks are of type `T`.
pub(super) struct Work<'a, T> {
    pub codes: Codes<'a>,
    tiles: Range<usize>,
    input: &'a [T],
    sums: &'a mut [Sums],
}

impl<'a, T: bytemuck::Pod> Work<'a, T> {
    pub fn new(codes: Codes<'a>, tiles: Range<usize>, input: &'a [u8], sums: &'a mut [Sums]) -> Self {
        Self { codes, tiles, input: bytemuck::cast_slice(input), sums }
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
pub(super) struct Ahead<'a>(&'a [u8]);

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
pub(super) fn visits<T>(work: Work<'_, T>, mut visit: impl FnMut(Visit<'_, '_, T>)) {
    let Work { codes, tiles, input, sums } = work;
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
