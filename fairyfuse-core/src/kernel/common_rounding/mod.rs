//! A rounding on which looking bytes up and multiplying them give the same bits. One token is faster looked up, and one with
//! several drafts is faster multiplied, and drafts must change no result.
//!
//! The two add the same integers in different orders, in floats. That makes no difference if no sum is ever rounded:
//!
//! - The spans of the planes are whole multiples of a power of two.
//! - In each range of columns, the unit of every block is 1 to 16 times one power of two.
//! - The `int8` path keeps a block's products below 2^17, so those of a range stay below 2^24, which an F32 holds.
//!
//! Both then add the ranges in their order.

#[cfg(test)]
mod tests;

use super::int8::{Integers, Rounding, real};
use super::layout::{BLOCK_COLUMNS, Codes, RANGE_BLOCKS, RANGE_COLUMNS};
use super::simd::{LANES, Simd};
use super::{Cpu, Lookup, permute};

/// The most steps in a unit.
const STEPS: f32 = ((1 << (f32::MANTISSA_DIGITS - 17)) / RANGE_BLOCKS) as f32;
/// With this step and a span of at least its root, no product is subnormal.
const LEAST_STEP: f32 = 1e-20;

#[derive(Clone, Copy)]
pub(crate) struct CommonRounding {
    lookup: Lookup,
    /// As in [`Rounding::Real`].
    pub reach: i16,
}

/// One block of an input, as `integers` times a `unit`.
pub(crate) struct RoundedBlock {
    pub unit: f32,
    pub integers: [i16; BLOCK_COLUMNS],
}

impl CommonRounding {
    /// For `layers` that multiply by these `integers` after this `rounding`, if their sums can be exact.
    pub fn new(
        lookup: Lookup,
        rounding: Rounding,
        layers: &[Codes<'_>],
        integers: &[Integers],
    ) -> Option<Self> {
        let Rounding::Real { reach } = rounding else { return None };
        let is_exact = |(layer, integers): (&Codes<'_>, &Integers)| {
            let Integers::Real(_, real::Heights { unit, .. }) = *integers else { return false };
            layer.layout.scale_bytes() == 0
                && unit == power_of_two_from(unit.clamp(LEAST_STEP.sqrt(), 1.0))
                && layer.factors.iter().all(|span| (span / unit).fract() == 0.0)
        };
        layers.iter().zip(integers).all(is_exact).then_some(Self { lookup, reach })
    }

    /// Rounds one `range` of an input, and hands each of its blocks to `take`. Missing columns count as zero.
    pub fn round(self, range: &[f32], mut take: impl FnMut(&RoundedBlock)) {
        assert!(range.len() <= RANGE_COLUMNS);
        let mut units = [0.0; RANGE_BLOCKS];
        dispatch!(self.lookup.cpu(), |simd| {
            for (unit, block) in units.iter_mut().zip(range.chunks(BLOCK_COLUMNS)) {
                *unit = self.least_unit(simd, block);
            }
        });
        let step = power_of_two_from(units.into_iter().fold(LEAST_STEP, |step, unit| step.max(unit / STEPS)));
        let mut rounded = RoundedBlock { unit: 0.0, integers: [0; _] };
        for (unit, block) in units.into_iter().zip(range.chunks(BLOCK_COLUMNS)) {
            rounded.unit = (unit / step).ceil().clamp(1.0, STEPS) * step;
            dispatch!(self.lookup.cpu(), |simd| rounded.fill(simd, block));
            take(&rounded);
        }
    }

    /// One that suits both. NaN spreads to every output, as it would through a dense layer.
    #[inline(always)]
    fn least_unit<S: Simd>(self, simd: S, block: &[f32]) -> f32 {
        let mut sizes = simd.load_block(block);
        for size in &mut sizes {
            *size = simd.abs(*size);
        }
        let for_products = real::scale(simd, self.reach, &sizes);
        let (largest, most) = permute::bound(simd, self.lookup, &sizes);
        if largest / most > for_products { largest / most } else { for_products }
    }
}

impl RoundedBlock {
    /// The `int8` path halves the sum of the integers, so that is made even.
    #[inline(always)]
    fn fill<S: Simd>(&mut self, simd: S, block: &[f32]) {
        if self.unit.is_nan() {
            return self.integers.fill(0);
        }
        let (values, inverse) = (simd.load_block(block), simd.splat(self.unit.recip()));
        for (&values, out) in values.iter().zip(self.integers.as_chunks_mut::<LANES>().0) {
            let integers = simd.round_to_i32(simd.mul(values, inverse));
            (0..LANES).for_each(|lane| out[lane] = integers[lane] as i16);
        }
        if self.integers.iter().sum::<i16>() % 2 != 0
            && let Some(odd) = self.integers.iter_mut().find(|integer| **integer % 2 != 0)
        {
            *odd -= odd.signum();
        }
    }
}

/// The least that is no smaller than `value`.
fn power_of_two_from(value: f32) -> f32 {
    const FRACTION: u32 = (1 << (f32::MANTISSA_DIGITS - 1)) - 1;
    f32::from_bits((value.to_bits() + FRACTION) & !FRACTION)
}
