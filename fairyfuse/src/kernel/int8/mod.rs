//! The `int8` path for prompts, which multiplies.
//!
//! A batch is bound by arithmetic, not by memory. So each block of a tile is expanded once into a
//! *panel* of real 8-bit weights, and every token of the batch, rounded to 8 bits, is multiplied by it.

mod complex;
#[cfg(x86)]
mod gather;
mod real;

use super::Cpu;
use super::layout::{Codes, Form, Parts, Sums};

/// How an input is rounded. Layers that share an input share this too.
#[derive(Clone, Copy)]
pub(crate) enum Rounding {
    Complex(complex::Mode),
    /// For weights that lie within `reach` of the middle of their range.
    Real {
        reach: i16,
    },
}

/// A layer's factors as small integers.
pub(crate) enum Integers {
    Complex(complex::IntegerScales),
    Real(real::Heights),
}

impl Rounding {
    /// The fastest way that suits all of `layers`, if any does, with the integers of each.
    pub fn choose(cpu: Cpu, layers: &[Codes<'_>]) -> Option<(Self, Vec<Integers>)> {
        let modes = complex::Mode::available(cpu);
        match layers.first().filter(|_| !modes.is_empty())?.layout.form {
            Form::Complex => modes.iter().find_map(|&mode| Self::complex(mode, layers)),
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

/// Sets each of `sums` to the product of `tile` and one token. `input` holds the tokens' first blocks, then
/// their second ones, and so on, rounded in the way that came with `integers`.
pub(crate) fn multiply(
    cpu: Cpu,
    codes: Codes<'_>,
    integers: &Integers,
    tile: usize,
    input: &[u8],
    sums: &mut [Sums],
) {
    match integers {
        Integers::Complex(scales) => {
            complex::multiply(cpu, codes, scales, tile, bytemuck::cast_slice(input), sums);
        }
        Integers::Real(heights) => {
            real::multiply(cpu, codes, heights, tile, bytemuck::cast_slice(input), sums)
        }
    }
}
