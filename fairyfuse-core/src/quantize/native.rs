//! Matrices that are binary or ternary already. They are one real plane or two, so nothing needs rounding.
//!
//! Only the values count, and not the type in which they are stored: in each row, every 128 columns must hold
//! nothing but `+s`, `-s` and zero, for some scale `s`.

use half::f16;
use rayon::prelude::*;

use super::{Loss, Matrix, largest_size, write_plane};
use crate::kernel::Shape;
use crate::kernel::layout::{BLOCK_COLUMNS, LINE_COLUMNS, Layout};

/// The form in which planes hold such a matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct NativeGrid {
    /// One for binary weights, and two for ternary ones.
    pub planes: usize,
    /// Where scales differ within a row, they are stored as F16 multiples of this power of two.
    block_unit: Option<f32>,
    /// False only if such scales are more precise than F16.
    pub is_exact: bool,
}

/// A matrix on a [`NativeGrid`].
pub(crate) struct NativePlanes {
    pub codes: Vec<u8>,
    pub spans: Vec<f32>,
    /// Empty if the codes have block scales.
    pub row_gains: Vec<f32>,
    pub loss: Loss,
}

/// The scale of one block of one row, and whether zeros lie among its other weights.
#[derive(Clone, Copy)]
struct BlockGrid {
    scale: f32,
    has_zeros: bool,
}

impl BlockGrid {
    fn of(weights: &[f32]) -> Option<Self> {
        let scale = largest_size(weights);
        let zeros = weights.iter().filter(|&&weight| weight == 0.0).count();
        let others = weights.iter().filter(|weight| weight.abs() == scale).count();
        let is_on_grid = scale == 0.0 || scale.is_finite() && zeros + others == weights.len();
        is_on_grid.then_some(Self { scale, has_zeros: scale != 0.0 && zeros > 0 })
    }
}

impl NativeGrid {
    /// An ordinary matrix shows at its first weights that it has none.
    pub fn find(matrix: &dyn Matrix) -> Option<Self> {
        let (outputs, inputs) = matrix.size();
        let read = |weights: &mut Vec<f32>, row: usize| {
            matrix.read_row(row, weights);
            weights.chunks(BLOCK_COLUMNS).map(BlockGrid::of).collect::<Option<Vec<_>>>()
        };
        let rows: Vec<_> =
            (0..outputs).into_par_iter().map_init(|| vec![0.0; inputs], read).collect::<Option<_>>()?;

        let is_ternary = rows.iter().flatten().any(|block| block.has_zeros);
        let planes = if is_ternary { 2 } else { 1 };
        let has_one_scale = |row: &Vec<BlockGrid>| {
            // Ternary weights can be zero under any scale.
            let mut scales = row.iter().map(|block| block.scale).filter(|&scale| scale != 0.0 || !is_ternary);
            scales.next().is_none_or(|first| scales.all(|scale| scale == first))
        };
        if rows.iter().all(has_one_scale) {
            return Some(Self { planes, block_unit: None, is_exact: true });
        }
        let scales = || rows.iter().flatten().map(|block| block.scale);
        let are_held = |unit: f32| scales().all(|scale| f16::from_f32(scale / unit).to_f32() * unit == scale);
        let unit = if are_held(1.0) { 1.0 } else { unit_for(scales().fold(0.0, f32::max)) };
        Some(Self { planes, block_unit: Some(unit), is_exact: are_held(unit) })
    }

    pub fn has_block_scales(self) -> bool {
        self.block_unit.is_some()
    }

    pub fn layout(self, outputs: usize, inputs: usize) -> Layout {
        Layout::real(Shape::new(outputs, inputs, self.planes), self.has_block_scales())
    }

    /// Repacks the `matrix` in which this grid was found.
    pub fn pack(self, matrix: &dyn Matrix) -> NativePlanes {
        let (outputs, inputs) = matrix.size();
        let layout = self.layout(outputs, inputs);
        let mut planes = vec![0; layout.tiles * layout.plain_tile_bytes()];
        let scratch = || (vec![0.0; inputs], vec![0; layout.columns]);
        let rows = planes.par_chunks_mut(layout.row_bytes()).take(outputs).enumerate();
        let rows: Vec<_> = rows
            .map_init(scratch, |(weights, signs), (row, planes)| {
                matrix.read_row(row, weights);
                write_signs(weights, signs, planes);
                self.row_scales(weights)
            })
            .collect();

        let loss = rows.iter().fold(Loss::default(), |total, (_, loss)| total + *loss);
        let scales = rows.iter().flat_map(|(scales, _)| scales.iter().copied());
        let (row_gains, block_scales) = match self.block_unit {
            Some(_) => (Vec::new(), scales.map(f16::from_f32).collect()),
            None => (scales.collect(), Vec::new()),
        };
        let span = self.block_unit.unwrap_or(1.0) / self.planes as f32;
        NativePlanes {
            codes: layout.pack(&planes, &block_scales),
            spans: vec![span; self.planes],
            row_gains,
            loss,
        }
    }

    /// The scales of a row as they are stored, and what that loses.
    fn row_scales(self, weights: &[f32]) -> (Vec<f32>, Loss) {
        let mut scales = Vec::new();
        let mut loss = Loss::default();
        for run in weights.chunks(if self.has_block_scales() { BLOCK_COLUMNS } else { weights.len() }) {
            let scale = largest_size(run);
            let stored = self.block_unit.map_or(scale, |unit| f16::from_f32(scale / unit).to_f32());
            let error = stored * self.block_unit.unwrap_or(1.0) - scale;
            let count = run.iter().filter(|&&weight| weight != 0.0).count() as f64;
            loss = loss
                + Loss { error: count * f64::from(error).powi(2), weights: count * f64::from(scale).powi(2) };
            scales.push(stored);
        }
        (scales, loss)
    }
}

/// The power of two that lifts `largest` to near the top of F16's range, which leaves the most room below it.
fn unit_for(largest: f32) -> f32 {
    const TOP_EXPONENT: i32 = 14;
    const LEAST_EXPONENT: i32 = -100;
    2_f32.powi((largest.log2().floor() as i32).max(LEAST_EXPONENT) - TOP_EXPONENT)
}

/// The first plane is negative below zero, and a second one at zero too, where the two then cancel.
fn write_signs(weights: &[f32], signs: &mut [u8], planes: &mut [u8]) {
    for (sign, &weight) in signs.iter_mut().zip(weights) {
        *sign = u8::from(weight < 0.0) | u8::from(weight <= 0.0) << 1;
    }
    for (bit, plane) in planes.chunks_mut(signs.len() / LINE_COLUMNS).enumerate() {
        write_plane(signs, bit, plane);
    }
}

#[cfg(test)]
mod tests {
    use half::bf16;
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::format::PackedWeights;
    use crate::os::{Bytes, Floats};
    use crate::quantize::Rows;

    fn unpacked(grid: NativeGrid, matrix: &Rows<'_>) -> Vec<f32> {
        let (outputs, inputs) = matrix.size();
        let NativePlanes { codes, spans, row_gains, .. } = grid.pack(matrix);
        let packed = PackedWeights {
            shape: Shape::new(outputs, inputs, grid.planes),
            layout: grid.layout(outputs, inputs),
            codes: Bytes::copy_of(&codes).unwrap(),
            factors: spans,
            row_gains: (!row_gains.is_empty()).then_some(Floats::Owned(row_gains)),
            dense_columns: None,
        };
        let mut weights = vec![0.0; outputs * inputs];
        weights.chunks_mut(inputs).enumerate().for_each(|(row, weights)| packed.read_row(row, weights));
        weights
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(48))]

        #[test]
        fn every_weight_comes_back(
            outputs in 1..140_usize, inputs in 3..420_usize, is_ternary: bool, is_by_block: bool,
            exponent in -30..8_i32, seed: u64,
        ) {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let levels: &[f32] = if is_ternary { &[-1.0, 0.0, 1.0] } else { &[-1.0, 1.0] };
            let mut values = vec![0.0; outputs * inputs];
            for run in values.chunks_mut(inputs).flat_map(|row| row.chunks_mut(if is_by_block { 128 } else { inputs })) {
                let scale = rng.random_range(0.01..1.0_f32) * 2_f32.powi(exponent) * f32::from(rng.random_ratio(9, 10));
                let scale = if is_by_block { bf16::from_f32(scale).to_f32() } else { scale };
                run.fill_with(|| scale * levels[rng.random_range(0..levels.len())]);
            }
            let matrix = Rows { values: &values, inputs };
            let grid = NativeGrid::find(&matrix).unwrap();
            prop_assert!(grid.is_exact && grid.planes < levels.len() && (is_by_block || !grid.has_block_scales()));
            prop_assert!(unpacked(grid, &matrix) == values);

            let row = rng.random_range(0..outputs);
            values[row * inputs..][..2].copy_from_slice(&[1.0, 2.0]);
            prop_assert_eq!(NativeGrid::find(&Rows { values: &values, inputs }), None);
        }
    }

    #[test]
    fn scales_that_f16_cannot_hold_are_rounded_and_not_called_exact() {
        let values: Vec<_> = [0.1_f32, -0.3].into_iter().flat_map(|scale| [scale; 128]).collect();
        let matrix = Rows { values: &values, inputs: 256 };
        let grid = NativeGrid::find(&matrix).unwrap();
        assert!(!grid.is_exact);
        assert!(
            unpacked(grid, &matrix)
                .iter()
                .zip(&values)
                .all(|(found, wanted)| (found / wanted - 1.0).abs() < 5e-4)
        );
    }
}
