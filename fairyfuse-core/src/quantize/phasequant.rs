//! PhaseQuant, rounded at every step as it was in training.
//!
//! A stage's scales are means over the whole tensor, so each stage is one pass. A pass works out the
//! remainder of the earlier stages afresh, which keeps no more than a row in memory.

use half::{bf16, f16};
use rayon::prelude::*;

use super::{Loss, Matrix, Precision, Stages, map_quarters, read_quarters, write_plane};
use crate::kernel::Shape;
use crate::kernel::layout::Layout;

const LEAST_SCALE: f32 = 1e-6;

pub(crate) fn phasequant(matrix: &dyn Matrix, stages: usize) -> Stages {
    match matrix.precision() {
        Precision::F32 => quantize(matrix, stages, |x| x, |mean| mean as f32),
        Precision::F16 => quantize(matrix, stages, round_to_f16, |mean| f16::from_f64_const(mean).to_f32()),
        Precision::Bf16 => quantize(matrix, stages, round_to_bf16, |mean| bf16::from_f64(mean).to_f32()),
    }
}

/// To nearest, ties to even. Unlike `half`'s, it has no branch for NaN, so loops over it vectorise.
fn round_to_bf16(x: f32) -> f32 {
    let bits = x.to_bits();
    f32::from_bits(bits.wrapping_add(0x7FFF + (bits >> 16 & 1)) & 0xFFFF_0000)
}

/// To nearest, ties to even, by adding a number so large that its last bit is F16's last bit for `x`.
fn round_to_f16(x: f32) -> f32 {
    let power = f32::from_bits(x.to_bits() & 0x7F80_0000).max(f16::MIN_POSITIVE.to_f32_const());
    let large = power * (3 << 12) as f32;
    (x + large) - large
}

/// Of the weights on one axis: their count, and the sum of their magnitudes along it.
type Axis = (f64, f64);

fn quantize(
    matrix: &dyn Matrix,
    stages: usize,
    round: impl Fn(f32) -> f32 + Copy + Sync,
    narrow: fn(f64) -> f32,
) -> Stages {
    let (outputs, inputs) = matrix.size();
    let layout = Layout::complex(Shape::new(outputs, inputs, stages));
    let columns = inputs.div_ceil(2);
    let mut planes = vec![0; layout.bytes()];
    let mut scales = Vec::<[f32; 4]>::new();
    let mut loss = Loss::default();
    for stage in 0..stages {
        let rows = planes.par_chunks_mut(layout.row_bytes()).take(outputs.div_ceil(2)).enumerate();
        let scratch = || (vec![0.0; 4 * columns], vec![0; layout.columns]);
        let rows = rows.map_init(scratch, |(values, flags), (row, planes)| {
            read_quarters(matrix, row, values);
            split(values, round);
            let mut axes = [(0.0, 0.0); 4];
            let mut energy = 0.0;
            for (term, values) in values.chunks_mut(2 * columns).enumerate() {
                let (re, im) = values.split_at_mut(columns);
                scales
                    .iter()
                    .for_each(|scales| subtract(re, im, [scales[2 * term], scales[2 * term + 1]], round));
                [axes[2 * term], axes[2 * term + 1]] = classify(re, im, flags);
                let planes = planes.chunks_mut(layout.columns / 8).skip(4 * stage + 2 * term);
                planes.take(2).enumerate().for_each(|(bit, plane)| write_plane(flags, bit, plane));
                energy += sum(values, |x| x * x);
            }
            (axes, energy)
        });
        // Added in order, so that the result does not depend on the threads.
        let rows: Vec<_> = rows.collect();
        let axes: [Axis; 4] = std::array::from_fn(|axis| {
            rows.iter().fold((0.0, 0.0), |total, (row, _)| (total.0 + row[axis].0, total.1 + row[axis].1))
        });
        let stage_scales = axes.map(|(count, total)| narrow(total / count.max(1.0)).max(round(LEAST_SCALE)));
        // `U` and `W` together hold half the energy of the real matrix.
        let energy = 2.0 * rows.iter().map(|(_, energy)| energy).sum::<f64>();
        let removed = axes
            .iter()
            .zip(stage_scales.map(f64::from))
            .map(|((count, total), s)| 2.0 * s * total - count * s * s);
        loss.error = (energy - 2.0 * removed.sum::<f64>()).max(0.0);
        if stage == 0 {
            loss.weights = energy;
        }
        scales.push(stage_scales);
    }
    Stages { codes: layout.pack(&planes, &[]), scales, row_gains: None, loss }
}

/// Turns the quarters of `A` into `U_re`, `U_im`, `W_re` and `W_im`.
fn split(values: &mut [f32], round: impl Fn(f32) -> f32) {
    map_quarters(values, |[a11, a12, a21, a22]| {
        [a11 + a22, a21 - a12, a11 - a22, a12 + a21].map(|x| round(round(x) / 2.0))
    });
}

fn is_real(re: f32, im: f32) -> bool {
    (re.abs() > im.abs()) | (re == -im)
}

/// Leaves what a stage with these scales does not account for.
fn subtract(re: &mut [f32], im: &mut [f32], [s_re, s_im]: [f32; 2], round: impl Fn(f32) -> f32) {
    let less = |x: f32, scale: f32| round(x - if x < 0.0 { -scale } else { scale });
    for (re, im) in re.iter_mut().zip(im) {
        let real = is_real(*re, *im);
        (*re, *im) = (less(*re, if real { s_re } else { 0.0 }), less(*im, if real { 0.0 } else { s_im }));
    }
}

/// Sets bit 0 of each flag to `p` and bit 1 to `q`, and measures the real axis and the imaginary one.
fn classify(re: &[f32], im: &[f32], flags: &mut [u8]) -> [Axis; 2] {
    let mut reals = 0_u32;
    let mut totals = [0.0; 2];
    let mut along = [[0.0; 64]; 2];
    for ((re, im), flags) in re.chunks(64).zip(im.chunks(64)).zip(flags.chunks_mut(64)) {
        let [on_re, on_im] = &mut along;
        for ((((&re, &im), flag), on_re), on_im) in re.iter().zip(im).zip(flags).zip(on_re).zip(on_im) {
            let real = is_real(re, im);
            let negative = if real { re } else { im } < 0.0;
            *flag = u8::from(negative) | u8::from(negative == real) << 1;
            (*on_re, *on_im) = if real { (re, 0.0) } else { (0.0, im) };
            reals += u32::from(real);
        }
        totals = [0, 1].map(|axis| totals[axis] + sum(&along[axis][..re.len()], f64::abs));
    }
    [(f64::from(reals), totals[0]), (re.len() as f64 - f64::from(reals), totals[1])]
}

/// Adds in eight lanes, which the compiler may not do of its own accord.
fn sum(values: &[f32], term: impl Fn(f64) -> f64) -> f64 {
    let (eights, rest) = values.as_chunks::<8>();
    let mut lanes = [0.0; 8];
    for eight in eights {
        lanes.iter_mut().zip(eight).for_each(|(lane, &x)| *lane += term(x.into()));
    }
    lanes.into_iter().chain(rest.iter().map(|&x| term(x.into()))).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_agrees_with_the_half_crate() {
        // Steps of 2^12 hit every tie of both types, and the values beside them.
        for bits in (0..65504_f32.to_bits())
            .step_by(1 << 12)
            .flat_map(|bits| [bits.saturating_sub(1), bits, bits + 1])
        {
            for x in [f32::from_bits(bits), -f32::from_bits(bits)] {
                assert_eq!(
                    (round_to_f16(x), round_to_bf16(x)),
                    (f16::from_f32_const(x).to_f32(), bf16::from_f32(x).to_f32()),
                    "{x:e}"
                );
            }
        }
    }
}
