//! Operations on one vector: norms, rotations, activations and softmax.

use std::hint::black_box;

use half::f16;

use super::Cpu;
use super::simd::{LANES, Simd, prefetch};

/// `x += y`.
pub(crate) fn add(cpu: Cpu, x: &mut [f32], y: &[f32]) {
    dispatch!(cpu, |_simd| x.iter_mut().zip(y).for_each(|(x, y)| *x += y));
}

/// `x += factor * y`.
pub(crate) fn add_scaled(cpu: Cpu, x: &mut [f32], y: &[f32], factor: f32) {
    dispatch!(cpu, |_simd| x.iter_mut().zip(y).for_each(|(x, y)| *x += factor * y));
}

/// `x = (x + factor * y) * scale`.
pub(crate) fn join(cpu: Cpu, x: &mut [f32], y: &[f32], factor: f32, scale: f32) {
    dispatch!(cpu, |_simd| x.iter_mut().zip(y).for_each(|(x, y)| *x = (*x + factor * y) * scale));
}

/// `x *= y`.
pub(crate) fn multiply(cpu: Cpu, x: &mut [f32], y: &[f32]) {
    dispatch!(cpu, |_simd| x.iter_mut().zip(y).for_each(|(x, y)| *x *= y));
}

/// Divides `x`, and with a `cap` then replaces it by `cap * tanh(x / cap)`.
pub(crate) fn divide_and_cap(cpu: Cpu, x: &mut [f32], divisor: f32, cap: Option<f32>) {
    dispatch!(cpu, |simd| {
        for chunk in x.chunks_mut(LANES) {
            let mut y = simd.div(simd.load_some(chunk, 0.0), simd.splat(divisor));
            if let Some(cap) = cap {
                let rise = simd.add(simd.exp(simd.mul(y, simd.splat(2.0 / cap))), simd.splat(1.0));
                y = simd.sub(simd.splat(cap), simd.div(simd.splat(2.0 * cap), rise));
            }
            simd.store_some(y, chunk);
        }
    });
}

/// `x += y * z`.
pub(crate) fn add_products(cpu: Cpu, x: &mut [f32], y: &[f32], z: &[f32]) {
    dispatch!(cpu, |_simd| x.iter_mut().zip(y).zip(z).for_each(|((x, y), z)| *x += y * z));
}

/// Divides `x` by the root of its sum of squares plus `epsilon`, and multiplies it by `length`.
pub(crate) fn set_length(cpu: Cpu, x: &mut [f32], length: f32, epsilon: f32) {
    dispatch!(cpu, |simd| {
        let mut squares = simd.splat(0.0);
        for chunk in x.chunks(LANES) {
            let values = simd.load_some(chunk, 0.0);
            squares = simd.mul_add(values, values, squares);
        }
        let scale = length / (simd.sum(squares) + epsilon).sqrt();
        x.iter_mut().for_each(|x| *x *= scale);
    });
}

/// `x *= sigmoid(gate)`. Without a `gate`, `x` is its own, which makes this SiLU.
pub(crate) fn apply_sigmoid_gate(cpu: Cpu, x: &mut [f32], gate: Option<&[f32]>) {
    dispatch!(cpu, |simd| {
        for (at, chunk) in x.chunks_mut(LANES).enumerate() {
            let values = simd.load_some(chunk, 0.0);
            let gate = match gate {
                Some(gate) => simd.load_some(&gate[at * LANES..], 0.0),
                None => values,
            };
            let divisor = simd.add(simd.splat(1.0), simd.exp(simd.sub(simd.splat(0.0), gate)));
            simd.store_some(simd.div(values, divisor), chunk);
        }
    });
}

pub(crate) fn sigmoid(x: f32) -> f32 {
    (1.0 + (-x).exp()).recip()
}

/// Adds to `sums` each of `columns`, times its value in `x`.
pub(crate) fn add_columns<const N: usize>(cpu: Cpu, sums: &mut [f32; N], columns: &[[f16; N]], x: &[f32]) {
    const { assert!(N.is_multiple_of(LANES)) };
    dispatch!(cpu, |simd| {
        for (at, sums) in sums.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
            let mut total = simd.load(sums);
            for (column, &x) in columns.iter().zip(x) {
                total = simd.mul_add(simd.load_f16(&column.as_chunks().0[at]), simd.splat(x), total);
            }
            *sums = simd.to_array(total);
        }
    });
}

/// Scales `x` to a mean square of one, after taking its mean out if `centre`, and then by `weight`. Sets `out` to the
/// results from the `first` on.
pub(crate) fn normalize(
    cpu: Cpu,
    x: &[f32],
    weight: &[f32],
    epsilon: f32,
    centre: bool,
    first: usize,
    out: &mut [f32],
) {
    let count = x.len() as f32;
    dispatch!(cpu, |simd| {
        let mut total = simd.splat(0.0);
        if centre {
            for chunk in x.chunks(LANES) {
                total = simd.add(total, simd.load_some(chunk, 0.0));
            }
        }
        let mean = simd.sum(total) / count;
        let mut squares = simd.splat(0.0);
        for chunk in x.chunks(LANES) {
            let centred = simd.sub(simd.load_some(chunk, mean), simd.splat(mean));
            squares = simd.mul_add(centred, centred, squares);
        }
        let scale = (simd.sum(squares) / count + epsilon).sqrt().recip();
        for ((out, x), weight) in out.iter_mut().zip(&x[first..]).zip(&weight[first..]) {
            *out = (x - mean) * scale * weight;
        }
    });
}

/// Turns each pair of `head[i]` and `head[i + half]` by the angle whose cosine and sine `angles` holds
/// in the same two places.
pub(crate) fn rotate(cpu: Cpu, head: &mut [f32], angles: &[f32]) {
    let (first, second) = head.split_at_mut(angles.len() / 2);
    let (cos, sin) = angles.split_at(angles.len() / 2);
    dispatch!(cpu, |_simd| {
        for ((a, b), (cos, sin)) in first.iter_mut().zip(second.iter_mut()).zip(cos.iter().zip(sin)) {
            (*a, *b) = (*a * cos - *b * sin, *b * cos + *a * sin);
        }
    });
}

/// Sets `out` to `x * sigmoid(linear * x + cubic * x^3)`, times `up` if there is one.
/// SiLU has that form, and so has GELU in its `tanh` approximation.
pub(crate) fn activate(cpu: Cpu, [linear, cubic]: [f32; 2], x: &[f32], up: Option<&[f32]>, out: &mut [f32]) {
    dispatch!(cpu, |simd| {
        for (at, (x, out)) in x.chunks(LANES).zip(out.chunks_mut(LANES)).enumerate() {
            let x = simd.load_some(x, 0.0);
            let slope = simd.mul_add(simd.mul(x, x), simd.splat(-cubic), simd.splat(-linear));
            let mut y = simd.div(x, simd.add(simd.splat(1.0), simd.exp(simd.mul(slope, x))));
            if let Some(up) = up {
                y = simd.mul(y, simd.load_some(&up[at * LANES..], 0.0));
            }
            simd.store_some(y, out);
        }
    });
}

/// Sets `out` to `x` times the normal distribution's share below `x`, times `up` if there is one.
///
/// That is `max(x, 0) - |x| * tail(|x|)`, where the tail is formula 26.2.17 of Abramowitz and Stegun, within 1e-7.
pub(crate) fn gelu(cpu: Cpu, x: &[f32], up: Option<&[f32]>, out: &mut [f32]) {
    /// With the density's factor of one over the root of two pi, from the highest power down.
    const TAIL: [f32; 5] = [0.530_702_7, -0.726_576, 0.710_706_9, -0.142_248_37, 0.127_414_8];
    dispatch!(cpu, |simd| {
        let (zero, one) = (simd.splat(0.0), simd.splat(1.0));
        for (at, (x, out)) in x.chunks(LANES).zip(out.chunks_mut(LANES)).enumerate() {
            let x = simd.load_some(x, 0.0);
            let size = simd.abs(x);
            let t = simd.div(one, simd.mul_add(size, simd.splat(0.231_641_9), one));
            let mut series = simd.splat(TAIL[0]);
            for &factor in &TAIL[1..] {
                series = simd.mul_add(series, t, simd.splat(factor));
            }
            let density = simd.exp(simd.mul(simd.mul(x, x), simd.splat(-0.5)));
            let mut y = simd.sub(simd.max(zero, x), simd.mul(simd.mul(size, t), simd.mul(series, density)));
            if let Some(up) = up {
                y = simd.mul(y, simd.load_some(&up[at * LANES..], 0.0));
            }
            simd.store_some(y, out);
        }
    });
}

/// Sets `out` to `(up + 1) * x * sigmoid(slope * x)`, where `x` and the size of `up` are first cut off at `limit`.
pub(crate) fn activate_clamped(cpu: Cpu, [slope, limit]: [f32; 2], x: &[f32], up: &[f32], out: &mut [f32]) {
    dispatch!(cpu, |simd| {
        let (one, most) = (simd.splat(1.0), simd.splat(limit));
        for (at, (x, out)) in x.chunks(LANES).zip(out.chunks_mut(LANES)).enumerate() {
            let x = simd.min(most, simd.load_some(x, 0.0));
            let up = simd.min(most, simd.max(simd.splat(-limit), simd.load_some(&up[at * LANES..], 0.0)));
            let gate = simd.div(x, simd.add(one, simd.exp(simd.mul(x, simd.splat(-slope)))));
            simd.store_some(simd.mul(gate, simd.add(up, one)), out);
        }
    });
}

/// Sets `out` to the square of `x` where that is positive and to zero elsewhere, times `up` if there is one.
pub(crate) fn relu_squared(cpu: Cpu, x: &[f32], up: Option<&[f32]>, out: &mut [f32]) {
    dispatch!(cpu, |_simd| {
        for (out, &x) in out.iter_mut().zip(x) {
            *out = if x < 0.0 { 0.0 } else { x * x };
        }
        for (out, up) in out.iter_mut().zip(up.unwrap_or_default()) {
            *out *= up;
        }
    });
}

/// The largest value of `x`.
pub(crate) fn largest(cpu: Cpu, x: &[f32]) -> f32 {
    dispatch!(cpu, |simd| {
        let mut most = simd.splat(f32::NEG_INFINITY);
        for chunk in x.chunks(LANES) {
            most = simd.max(simd.load_some(chunk, f32::NEG_INFINITY), most);
        }
        simd.largest(most)
    })
}

/// Where the largest value of `x` first appears. It is zero if all are NaN.
pub(crate) fn position_of_largest(cpu: Cpu, x: &[f32]) -> usize {
    let most = largest(cpu, x);
    x.iter().position(|&x| x == most).unwrap_or(0)
}

/// The logarithm of the sum of `exp(x)`. It is NaN if any value is.
pub(crate) fn log_sum_exp(cpu: Cpu, x: &[f32]) -> f32 {
    let most = largest(cpu, x);
    dispatch!(cpu, |simd| {
        let mut total = simd.splat(0.0);
        for chunk in x.chunks(LANES) {
            total = simd
                .add(total, simd.exp(simd.sub(simd.load_some(chunk, f32::NEG_INFINITY), simd.splat(most))));
        }
        most + simd.sum(total).ln()
    })
}

/// Replaces logits by their weights at `temperature`, of which the largest is one.
pub(crate) fn unnormalised_softmax(cpu: Cpu, x: &mut [f32], temperature: f32) {
    let most = largest(cpu, x);
    dispatch!(cpu, |simd| {
        for chunk in x.chunks_mut(LANES) {
            let below = simd.sub(simd.load_some(chunk, 0.0), simd.splat(most));
            simd.store_some(simd.exp(simd.div(below, simd.splat(temperature))), chunk);
        }
    });
}

/// Reads every whole cache line of `bytes` as the kernels do, in one prefetched stream.
pub(crate) fn read(cpu: Cpu, bytes: &[u8]) -> f32 {
    dispatch!(cpu, |simd| {
        let mut most = simd.splat(0.0);
        for line in bytes.as_chunks::<64>().0 {
            prefetch(line, 8192);
            most = simd.max(simd.load(&bytemuck::cast(*line)), most);
        }
        simd.largest(most)
    })
}

/// Keeps the multiply-add units as busy as they can be, and returns the number of operations.
pub(crate) fn multiply_adds(cpu: Cpu, turns: usize) -> usize {
    #[inline(always)]
    fn chains<S: Simd, const N: usize>(simd: S, turns: usize) -> usize {
        let mut totals = black_box([simd.splat(1.0); N]);
        let half = black_box(simd.splat(0.5));
        for _ in 0..turns {
            for total in &mut totals {
                *total = simd.mul_add(*total, half, half);
            }
        }
        black_box(totals);
        2 * LANES * N * turns
    }
    dispatch!(cpu, |simd| if cpu.isa() == super::Isa::Avx512 {
        chains::<_, 12>(simd, turns)
    } else {
        chains::<_, 6>(simd, turns)
    })
}

/// Rounds up to 16 values to F16. Those beyond its range become its largest, not infinite.
#[inline(always)]
pub(super) fn to_f16<S: Simd>(simd: S, x: &[f32]) -> [f16; LANES] {
    let limit = f16::MAX.to_f32_const();
    simd.to_f16(simd.min(simd.splat(limit), simd.max(simd.splat(-limit), simd.load_some(x, 0.0))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ramp(count: usize, reach: f32) -> Vec<f32> {
        (0..count).map(|at| (at as f32 * 0.77).sin() * reach + 0.3).collect()
    }

    fn assert_close(found: &[f32], wanted: impl IntoIterator<Item = f64>) {
        for (&found, wanted) in found.iter().zip(wanted) {
            assert!(
                (f64::from(found) - wanted).abs() <= 1e-5 * wanted.abs().max(0.1),
                "{found} is not {wanted}"
            );
        }
    }

    #[test]
    fn activations_match_their_definitions() {
        for cpu in Cpu::all() {
            let x = ramp(203, 120.0);
            let mut out = vec![0.0; 203];
            activate(cpu, [1.0, 0.0], &x, Some(&[2.0; 203]), &mut out);
            assert_close(&out, x.iter().map(|&x| 2.0 * f64::from(x) / (1.0 + f64::from(-x).exp())));

            let up = ramp(203, -9.0);
            activate_clamped(cpu, [1.702, 7.0], &x, &up, &mut out);
            let clamped = |(&x, &up): (&f32, &f32)| {
                let gate = f64::from(x.min(7.0));
                (f64::from(up.clamp(-7.0, 7.0)) + 1.0) * gate / (1.0 + (-1.702 * gate).exp())
            };
            assert_close(&out, x.iter().zip(&up).map(clamped));

            let logits = ramp(203, 9000.0);
            out.copy_from_slice(&logits);
            divide_and_cap(cpu, &mut out, 4.0, Some(30.0));
            assert!(
                out.iter().zip(logits).all(|(found, x)| (found - 30.0 * (x / 120.0).tanh()).abs() < 1e-4)
            );
        }
    }

    #[test]
    fn softmax_matches_its_definition() {
        for cpu in Cpu::all() {
            let mut x = ramp(1001, 60.0);
            let most = f64::from(x.iter().copied().fold(f32::MIN, f32::max));
            let weights: Vec<_> = x.iter().map(|&x| ((f64::from(x) - most) / 0.7).exp()).collect();
            assert_close(&[log_sum_exp(cpu, &x)], [x.iter().map(|&x| f64::from(x).exp()).sum::<f64>().ln()]);
            unnormalised_softmax(cpu, &mut x, 0.7);
            assert_close(&x, weights);
            x[500] = f32::NAN;
            assert!(log_sum_exp(cpu, &x).is_nan());
        }
    }

    #[test]
    fn norms_match_their_definitions() {
        for (cpu, centre) in Cpu::all().into_iter().flat_map(|cpu| [(cpu, false), (cpu, true)]) {
            let mut x = ramp(77, 3.0);
            let wide: Vec<_> = x.iter().map(|&x| f64::from(x)).collect();
            let mean = if centre { wide.iter().sum::<f64>() / 77.0 } else { 0.0 };
            let spread = (wide.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 77.0 + 0.5).sqrt();
            normalize(cpu, &x.clone(), &[1.5; 77], 0.5, centre, 0, &mut x);
            assert_close(&x, wide.iter().map(|x| 1.5 * (x - mean) / spread));
        }
    }
}
