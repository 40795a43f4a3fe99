//! A gain per column and a Hadamard transform, which spread a layer's outliers over their neighbours.
//!
//! An input becomes `H (gains * x)` and each row of weights `H (w / gains)`. `H` is orthogonal, so their
//! product stays what it was.

use super::{Cpu, hadamard};

/// The size of the transform in front of complex stages.
const COMPLEX_SIZE: usize = 64;

#[derive(Clone)]
pub(crate) struct Rotation {
    /// A factor for each input. Zero leaves an input out.
    gains: Vec<f32>,
    /// Values that one transform mixes.
    size: usize,
    /// The length of a rotated vector.
    width: usize,
}

impl Rotation {
    /// For complex stages, whose input is padded to whole transforms.
    pub fn padded(gains: Vec<f32>) -> Self {
        Self { size: COMPLEX_SIZE, width: gains.len().next_multiple_of(COMPLEX_SIZE), gains }
    }

    /// For real planes, whose input keeps its length. Where whole transforms leave some inputs over, the last
    /// `size` values take the signs of their gains once more, and go through one further transform.
    ///
    /// Gives `None` unless `size` is a power of two, and no larger than the input.
    pub fn overlapping(gains: Vec<f32>, size: usize) -> Option<Self> {
        (size.is_power_of_two() && size <= gains.len()).then_some(Self { size, width: gains.len(), gains })
    }

    pub fn gains(&self) -> &[f32] {
        &self.gains
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The length of a rotated vector.
    pub fn width(&self) -> usize {
        self.width
    }

    /// Rotates the input `x` into `out`.
    pub fn rotate_input(&self, cpu: Cpu, x: &[f32], out: &mut [f32]) {
        out[..x.len()].copy_from_slice(x);
        self.rotate_columns(cpu, 0, out);
    }

    /// Rotates the `values` of an input from column `first` on. They must start with a transform, and end with one or
    /// with the input.
    pub fn rotate_columns(&self, cpu: Cpu, first: usize, values: &mut [f32]) {
        let is_last = first + values.len() == self.width;
        assert!(first.is_multiple_of(self.size) && (is_last || values.len().is_multiple_of(self.size)));
        let gains = &self.gains[first..self.gains.len().min(first + values.len())];
        dispatch!(cpu, |_simd| values.iter_mut().zip(gains).for_each(|(value, gain)| *value *= gain));
        values[gains.len()..].fill(0.0);
        self.mix(cpu, values);
    }

    /// Rotates a row of weights. Those of inputs that are left out are dropped.
    pub fn rotate_weights(&self, cpu: Cpu, row: &mut [f32]) {
        for (weight, &gain) in row.iter_mut().zip(&self.gains) {
            *weight = if gain == 0.0 { 0.0 } else { *weight / gain };
        }
        self.mix(cpu, row);
    }

    /// Undoes [`rotate_weights`](Self::rotate_weights).
    pub fn restore_weights(&self, cpu: Cpu, row: &mut [f32]) {
        if let Some(last) = self.overlap(row) {
            hadamard::transform(cpu, last, self.size);
            self.apply_last_signs(last);
        }
        hadamard::transform(cpu, row, self.size);
        row.iter_mut().zip(&self.gains).for_each(|(weight, gain)| *weight *= gain);
    }

    fn mix(&self, cpu: Cpu, values: &mut [f32]) {
        hadamard::transform(cpu, values, self.size);
        if let Some(last) = self.overlap(values) {
            self.apply_last_signs(last);
            hadamard::transform(cpu, last, self.size);
        }
    }

    /// The values that go through a further transform, if any do.
    fn overlap<'a>(&self, values: &'a mut [f32]) -> Option<&'a mut [f32]> {
        let len = values.len();
        (!len.is_multiple_of(self.size)).then(|| &mut values[len - self.size..])
    }

    /// Without these, a second transform would partly undo the first.
    fn apply_last_signs(&self, last: &mut [f32]) {
        for (value, gain) in last.iter_mut().zip(&self.gains[self.width - self.size..]) {
            *value *= gain.signum();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(64))]

        #[test]
        fn products_stay_and_weights_come_back(width in 1..700_usize, halvings in 0..3_u32) {
            let wave = |step: f32| (0..width).map(|at| (at as f32 * step + 1.0).sin()).collect::<Vec<_>>();
            let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
            let gains = wave(2.1).into_iter().map(|gain| gain + 0.5 * gain.signum()).collect();
            let rotation = Rotation::overlapping(gains, 1 << width.ilog2().saturating_sub(halvings)).unwrap();
            let x = wave(0.3);
            let weights = wave(0.7);

            let mut rotated_x = vec![0.0; width];
            let mut row = weights.clone();
            rotation.rotate_input(Cpu::best(), &x, &mut rotated_x);
            rotation.rotate_weights(Cpu::best(), &mut row);
            prop_assert!((dot(&rotated_x, &row) - dot(&x, &weights)).abs() < 1e-3);
            rotation.restore_weights(Cpu::best(), &mut row);
            prop_assert!(row.iter().zip(&weights).all(|(found, wanted)| (found - wanted).abs() < 1e-4));
        }
    }
}
