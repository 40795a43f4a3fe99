//! The gated delta rule, on a strip of one head's state.
//!
//! A head's state `S` has a row for each dimension of a key, and a column for each of a value. A token does this:
//!
//! ```text
//! S = decay * S                   forget a little
//! d = beta * (v - k S)            how far what S recalls for the key is from the value
//! S = S + outer(k, d)             correct it by that
//! output = q S
//! ```
//!
//! No column depends on another. So a strip of 32 columns stays in the first cache while a whole batch goes by,
//! and a token's result is the same in any batch.

use super::Cpu;
use super::simd::{LANES, Simd, prefetch};

/// Columns in a strip.
pub(crate) const STRIP: usize = 2 * LANES;

pub(crate) type StripRow = [[f32; LANES]; 2];

/// What one token brings to one strip.
pub(crate) struct Step<'a> {
    pub query: &'a [f32],
    pub key: &'a [f32],
    /// The strip's columns of the value. The last strip of a head may have fewer.
    pub value: &'a [f32],
    pub decay: f32,
    pub beta: f32,
}

/// Takes the token into `strip`, and returns its output.
pub(crate) fn advance(cpu: Cpu, strip: &mut [StripRow], step: &Step<'_>) -> [f32; STRIP] {
    assert!(step.query.len() == strip.len() && step.key.len() == strip.len());
    let mut value = [0.0; STRIP];
    value[..step.value.len()].copy_from_slice(step.value);
    let value: StripRow = bytemuck::cast(value);
    let next_strip = size_of_val(strip);
    dispatch!(cpu, |simd| {
        let mut recalled = [simd.splat(0.0); 2];
        for (row, &key) in strip.iter().zip(step.key) {
            for half in 0..2 {
                recalled[half] = simd.mul_add(simd.load(&row[half]), simd.splat(key), recalled[half]);
            }
        }
        let decay = simd.splat(step.decay);
        let mut correction = recalled;
        for half in 0..2 {
            let miss = simd.sub(simd.load(&value[half]), simd.mul(recalled[half], decay));
            correction[half] = simd.mul(miss, simd.splat(step.beta));
        }
        let mut output = [simd.splat(0.0); 2];
        for ((row, &key), &query) in strip.iter_mut().zip(step.key).zip(step.query) {
            for half in 0..2 {
                prefetch(&row[half], next_strip);
                let kept = simd.mul(simd.load(&row[half]), decay);
                let updated = simd.mul_add(correction[half], simd.splat(key), kept);
                row[half] = simd.to_array(updated);
                output[half] = simd.mul_add(updated, simd.splat(query), output[half]);
            }
        }
        bytemuck::cast([simd.to_array(output[0]), simd.to_array(output[1])])
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// The rule as the module's comment has it, for one column.
    fn plain_step(column: &mut [f64], step: &Step<'_>, value: f32) -> f64 {
        let dot =
            |column: &[f64], x: &[f32]| column.iter().zip(x).map(|(s, &x)| s * f64::from(x)).sum::<f64>();
        column.iter_mut().for_each(|s| *s *= f64::from(step.decay));
        let correction = f64::from(step.beta) * (f64::from(value) - dot(column, step.key));
        column.iter_mut().zip(step.key).for_each(|(s, &key)| *s += f64::from(key) * correction);
        dot(column, step.query)
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(32))]

        #[test]
        fn a_strip_follows_the_rule(rows in 1..140_usize, columns in 1..=STRIP, seed: u64) {
            for cpu in Cpu::all() {
                let mut rng = ChaCha8Rng::seed_from_u64(seed);
                let mut draw = |count: usize, size: f32| -> Vec<f32> {
                    (0..count).map(|_| rng.random_range(-size..size)).collect()
                };
                let mut strip = vec![StripRow::default(); rows];
                let mut plain = vec![vec![0.0; rows]; columns];
                for _ in 0..9 {
                    let gates = draw(2, 1.0);
                    let step = Step {
                        query: &draw(rows, 1.0),
                        key: &draw(rows, (rows as f32).sqrt().recip()),
                        value: &draw(columns, 1.0),
                        decay: gates[0].abs(),
                        beta: gates[1].abs(),
                    };
                    let found = advance(cpu, &mut strip, &step);
                    for ((column, &value), found) in plain.iter_mut().zip(step.value).zip(found) {
                        prop_assert!((plain_step(column, &step, value) - f64::from(found)).abs() < 1e-5);
                    }
                }
            }
        }
    }
}
