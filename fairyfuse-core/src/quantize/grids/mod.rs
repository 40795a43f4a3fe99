//! Repacks a matrix that is quantised already, with its own codes and scales.

mod latent;

use std::ops::{Add, Range};

use bytemuck::Zeroable;
use half::bf16;
use rayon::prelude::*;

use super::{Loss, Matrix, largest_size, sum_of_squares};
use crate::kernel::grid::{GROUP_COLUMNS, GridLayout, STRETCH_COLUMNS, Scheme, Stretch, Unit};
use crate::kernel::layout::TILE_OUTPUTS;

/// Its scales have the range of any weights.
const EIGHT_BITS: Scheme = Scheme { unit: Unit::Bf16, ..Scheme::centred(8) };

/// The grid on which a file stores a matrix.
pub(crate) struct StoredGrid {
    pub scheme: Scheme,
    /// The input of each of its columns. Empty if they are in order.
    pub order: Vec<u32>,
}

/// Where the codes of a repacked matrix come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum GridOrigin {
    Stored,
    /// Its floats lie on a grid of four bits.
    Latent {
        /// False if their scales are more precise than F16.
        is_exact: bool,
    },
    /// It lies on none, and is rounded to eight bits.
    Rounded,
}

/// The form in which a matrix is repacked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GridForm {
    pub layout: GridLayout,
    pub origin: GridOrigin,
}

/// Some tiles of a repacked matrix.
pub(crate) struct GridTiles {
    pub bytes: Vec<u8>,
    pub loss: Loss,
    /// The size of their largest weight in the source, or NaN if one is.
    pub largest: f32,
}

impl GridForm {
    /// The grid on which `matrix` is stored, with the order of its columns.
    pub fn stored(matrix: &dyn Matrix) -> Option<(Self, Vec<u32>)> {
        let StoredGrid { scheme, order } = matrix.stored_grid()?;
        Some((Self::new(matrix, scheme, GridOrigin::Stored)?, order))
    }

    /// The grid on which its floats lie. An ordinary matrix shows at its first weights that it has none.
    pub fn latent(matrix: &dyn Matrix) -> Option<Self> {
        let form = Self::new(matrix, latent::SCHEME, GridOrigin::Rounded)?;
        Some(Self { origin: GridOrigin::Latent { is_exact: latent::is_exact(matrix)? }, ..form })
    }

    /// For any matrix of whole groups.
    pub fn rounded(matrix: &dyn Matrix) -> Option<Self> {
        Self::new(matrix, EIGHT_BITS, GridOrigin::Rounded)
    }

    fn new(matrix: &dyn Matrix, scheme: Scheme, origin: GridOrigin) -> Option<Self> {
        let (outputs, inputs) = matrix.size();
        GridLayout::new(scheme, outputs, inputs).map(|layout| Self { layout, origin })
    }

    pub fn bits(&self) -> usize {
        self.layout.scheme().bits
    }

    pub fn is_exact(&self) -> bool {
        matches!(self.origin, GridOrigin::Stored | GridOrigin::Latent { is_exact: true })
    }

    /// Repacks some `tiles` of its `matrix`. `order` has the input of each column, unless it is empty.
    pub fn pack(&self, matrix: &dyn Matrix, order: &[u32], tiles: Range<usize>) -> GridTiles {
        let mut bytes = vec![0; tiles.len() * self.layout.tile_bytes()];
        let packed = bytes.par_chunks_mut(self.layout.tile_bytes()).zip(tiles);
        let packed: Vec<_> = packed.map(|(out, tile)| self.pack_tile(matrix, order, tile, out)).collect();
        let (losses, sizes): (Vec<Loss>, Vec<f32>) = packed.into_iter().flatten().unzip();
        GridTiles {
            bytes,
            loss: losses.into_iter().fold(Loss::default(), Loss::add),
            largest: largest_size(&sizes),
        }
    }

    /// Gives the loss and the largest size of each row.
    fn pack_tile(&self, matrix: &dyn Matrix, order: &[u32], tile: usize, out: &mut [u8]) -> Vec<(Loss, f32)> {
        let (outputs, inputs) = matrix.size();
        let rows = tile * TILE_OUTPUTS..outputs.min((tile + 1) * TILE_OUTPUTS);
        let mut stretches = vec![Stretch::zeroed(); rows.len() * self.layout.stretches()];
        let (mut weights, mut errors) = (vec![0.0; inputs], vec![0.0; inputs]);
        let rows = rows.zip(stretches.chunks_mut(self.layout.stretches())).map(|(row, stretches)| {
            let mut error = 0.0;
            if self.origin == GridOrigin::Stored {
                matrix.read_stretches(row, stretches);
                self.layout.scheme().row(stretches, &mut weights);
            } else {
                matrix.read_row(row, &mut weights);
                if !order.is_empty() {
                    weights = order.iter().map(|&input| weights[input as usize]).collect();
                }
                self.encode(matrix, &weights, stretches);
                self.layout.scheme().row(stretches, &mut errors);
                errors.iter_mut().zip(&weights).for_each(|(error, weight)| *error -= weight);
                error = sum_of_squares(&errors);
            }
            (Loss { error, weights: sum_of_squares(&weights) }, largest_size(&weights))
        });
        let rows = rows.collect();
        self.layout.pack(&stretches, out);
        rows
    }

    fn encode(&self, matrix: &dyn Matrix, weights: &[f32], out: &mut [Stretch]) {
        for (weights, out) in weights.chunks(STRETCH_COLUMNS).zip(out) {
            let groups = out.codes.as_chunks_mut().0.iter_mut().zip(&mut out.scales.units);
            for (weights, (codes, unit)) in weights.as_chunks().0.iter().zip(groups) {
                (*codes, *unit) = match self.origin {
                    GridOrigin::Rounded => round_to_eight_bits(weights),
                    _ => latent::Group::find(weights, matrix.precision())
                        .map_or_else(Default::default, |it| (it.codes, it.unit)),
                };
            }
        }
    }
}

/// The codes of a group, and its unit.
fn round_to_eight_bits(weights: &[f32; GROUP_COLUMNS]) -> ([u8; GROUP_COLUMNS], u16) {
    // Rounded up, so that the largest weight stays within reach.
    let unit = ((largest_size(weights) / 127.0).to_bits() + 0xFFFF) >> 16;
    let scale = bf16::from_bits(unit as u16).to_f32();
    let inverse = if scale.is_normal() { scale.recip() } else { 0.0 };
    // Adding this leaves a whole number in a float's low bits.
    const ROUND: f32 = 8_388_608.0 + 128.0;
    (weights.map(|weight| (weight * inverse + ROUND).to_bits() as u8), unit as u16)
}

#[cfg(test)]
mod tests {
    use half::f16;
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::quantize::Rows;

    fn unpacked(form: GridForm, matrix: &Rows<'_>, order: &[u32]) -> Vec<f32> {
        let bytes = form.pack(matrix, order, 0..form.layout.tiles()).bytes;
        let mut weights = vec![0.0; matrix.values.len()];
        weights
            .chunks_mut(matrix.inputs)
            .enumerate()
            .for_each(|(row, out)| form.layout.read_row(&bytes, row, out));
        weights
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(32))]

        #[test]
        fn floats_on_a_grid_of_four_bits_come_back(outputs in 1..80_usize, groups in 1..12_usize, seed: u64) {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let inputs = groups * GROUP_COLUMNS;
            let mut values = vec![0.0; outputs * inputs];
            for group in values.chunks_mut(GROUP_COLUMNS) {
                let (scale, reach) = (f16::from_f32(rng.random_range(-0.1..0.1)).to_f32(), rng.random_range(0..=8));
                group.fill_with(|| scale * rng.random_range(-reach..=reach.min(7)) as f32);
            }
            let matrix = Rows { values: &values, inputs };
            let form = GridForm::latent(&matrix).unwrap();
            prop_assert!(form.is_exact() && unpacked(form, &matrix, &[]) == values);

            values[..3].copy_from_slice(&[1.0, 0.43, -0.29 * 0.77]);
            let is_found = GridForm::latent(&Rows { values: &values, inputs }).is_some();
            prop_assert!(!is_found);
        }

        #[test]
        fn eight_bits_miss_by_half_a_step_at_any_size(exponent in -30..15_i32, seed: u64) {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let size = 2_f32.powi(exponent);
            let values: Vec<_> = (0..3 * 96).map(|_| size * rng.random_range(-1.0..1.0)).collect();
            let matrix = Rows { values: &values, inputs: 96 };
            let backwards: Vec<_> = (0..96).rev().collect();
            let found = unpacked(GridForm::rounded(&matrix).unwrap(), &matrix, &backwards);
            for (found, wanted) in found.chunks(96).zip(values.chunks(96)) {
                prop_assert!(found.iter().rev().zip(wanted).all(|(a, b)| (a - b).abs() <= size / 251.0));
            }
        }
    }
}
