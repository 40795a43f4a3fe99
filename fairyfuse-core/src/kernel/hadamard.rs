//! The orthonormal Walsh-Hadamard transform, which is its own inverse.

use super::Cpu;
use super::simd::{LANES, Simd};

/// The longest run that is transformed in registers.
const SHORT: usize = 4 * LANES;

/// Transforms each whole run of `size` values of `x`. `size` must be a power of two.
pub(crate) fn transform(cpu: Cpu, x: &mut [f32], size: usize) {
    assert!(size.is_power_of_two());
    let scale = (size as f32).sqrt().recip();
    dispatch!(cpu, |simd| {
        for run in x.chunks_exact_mut(size) {
            let mut distance = 1;
            if size >= SHORT {
                for short in run.as_chunks_mut().0 {
                    short_butterflies(simd, short);
                }
                distance = SHORT;
            }
            while distance >= SHORT && 2 * distance < size {
                double_butterflies(simd, run.as_chunks_mut().0, distance / LANES);
                distance *= 4;
            }
            while distance < size {
                butterflies(run, distance);
                distance *= 2;
            }
            run.iter_mut().for_each(|x| *x *= scale);
        }
    });
}

/// Every round for a short run: four within each vector, and two between the vectors.
#[inline(always)]
fn short_butterflies<S: Simd>(simd: S, run: &mut [f32; SHORT]) {
    let run: &mut [[f32; LANES]; 4] = bytemuck::cast_mut(run);
    let mut vectors = [simd.splat(0.0); 4];
    for (vector, values) in vectors.iter_mut().zip(&*run) {
        *vector = simd.load(values);
        for distance in [1, 2, 4, 8] {
            let signs = std::array::from_fn(|lane| if lane & distance == 0 { 1.0 } else { -1.0 });
            *vector = simd.mul_add(*vector, simd.load(&signs), simd.exchange(*vector, distance));
        }
    }
    for (values, vector) in run.iter_mut().zip(two_rounds(simd, vectors)) {
        *values = simd.to_array(vector);
    }
}

/// Two rounds in one pass, for vectors that lie `distance` apart and twice as far.
#[inline(always)]
fn double_butterflies<S: Simd>(simd: S, run: &mut [[f32; LANES]], distance: usize) {
    for four in run.chunks_exact_mut(4 * distance) {
        for at in 0..distance {
            let mut vectors = [simd.splat(0.0); 4];
            for (place, vector) in vectors.iter_mut().enumerate() {
                *vector = simd.load(&four[at + place * distance]);
            }
            for (place, vector) in two_rounds(simd, vectors).into_iter().enumerate() {
                four[at + place * distance] = simd.to_array(vector);
            }
        }
    }
}

#[inline(always)]
fn two_rounds<S: Simd>(simd: S, [a, b, c, d]: [S::Vector; 4]) -> [S::Vector; 4] {
    let [a, b, c, d] = [simd.add(a, b), simd.sub(a, b), simd.add(c, d), simd.sub(c, d)];
    [simd.add(a, c), simd.add(b, d), simd.sub(a, c), simd.sub(b, d)]
}

/// Replaces values that lie `distance` apart by their sum and their difference.
#[inline(always)]
fn butterflies(run: &mut [f32], distance: usize) {
    for pair in run.chunks_exact_mut(2 * distance) {
        let (first, second) = pair.split_at_mut(distance);
        for (a, b) in first.iter_mut().zip(second) {
            (*a, *b) = (*a + *b, *a - *b);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_matches_the_definition() {
        let sign = |i: usize, j: usize| 1.0 - 2.0 * f64::from((i & j).count_ones() % 2);
        for (cpu, size) in Cpu::all().into_iter().flat_map(|cpu| (0..=10).map(move |power| (cpu, 1 << power)))
        {
            let x: Vec<f32> = (0..2 * size).map(|at| (at as f32 * 0.77).sin() + 0.3).collect();
            let mut found = x.clone();
            transform(cpu, &mut found, size);
            for (i, &found) in found.iter().enumerate() {
                let sum: f64 = (0..size).map(|j| sign(i, j) * f64::from(x[i / size * size + j])).sum();
                assert!((f64::from(found) - sum / (size as f64).sqrt()).abs() < 1e-5, "{size}: {i}");
            }
        }
    }
}
