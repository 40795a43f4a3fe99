//! Multiplies many inputs by rows of floats, within about 2%, which is enough to sample a model's activations.
//!
//! Both are rounded to bytes, with a scale for each *group* of 32 columns. Tokens are vector lanes, and a row is broadcast.
//! Weights are rounded so coarsely that half of a group's products add up within 16 bits, whatever the inputs. Without VNNI,
//! a product then takes two instructions and not five.

use bytemuck::{Pod, Zeroable, cast};

use super::Cpu;
use super::int8::Multiplier;
use super::simd::lanes::{Lanes, Line, Products, QUAD};
use super::simd::{LANES, ROUND, Simd, TINY};
use crate::os::Aligned;

/// The tokens and the rows of one call.
pub(crate) const TOKENS: usize = STRIPS * LANES;
pub(crate) const ROWS: usize = 48;
const STRIPS: usize = 2;
const GROUP: usize = 2 * LANES;
const STEPS: usize = GROUP / QUAD;
/// The most that the sizes of 16 weights add up to before they are rounded. That adds 8, and 258 × 127 is below 2^15.
const MOST_IN_HALF: f32 = 250.0;

/// One group of 16 tokens. A byte is 128 more than its number.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct InputGroup {
    steps: [Line; STEPS],
    scales: [f32; LANES],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct WeightGroup {
    quads: [i32; STEPS],
    scale: f32,
    /// What a total starts from, to make up for the inputs' 128.
    start: i32,
}

/// `[row][token]`.
pub(crate) type Sums = [[[f32; LANES]; STRIPS]; ROWS];

pub(super) struct Work<'a> {
    inputs: &'a [InputGroup],
    weights: &'a [WeightGroup],
    sums: &'a mut Sums,
}

/// Rounds up to [`TOKENS`] rows of `x`.
pub(crate) fn round_inputs(cpu: Cpu, x: &[f32], width: usize) -> Aligned<InputGroup> {
    let (mut rounded, groups) = (Aligned::<InputGroup>::default(), width.div_ceil(GROUP));
    let out = rounded.resize(STRIPS * groups);
    dispatch!(cpu, |simd| for (token, x) in x.chunks(width).enumerate() {
        for (x, out) in x.chunks(GROUP).zip(&mut out[token / LANES * groups..]) {
            let [low, high] = load(simd, x);
            // It is NaN unless every value is finite.
            let zero = simd.sum(simd.mul(simd.add(low, high), simd.splat(0.0)));
            let scale = simd.largest(simd.max(simd.abs(low), simd.abs(high))).max(TINY) / 127.0 + zero;
            let (inverse, raise) = (simd.splat(scale.recip()), simd.splat(ROUND + 128.0));
            let bytes = [
                simd.low_bytes(simd.mul_add(low, inverse, raise)),
                simd.low_bytes(simd.mul_add(high, inverse, raise)),
            ];
            for (line, quad) in out.steps.iter_mut().zip(cast::<_, [[u8; QUAD]; STEPS]>(bytes)) {
                line.as_chunks_mut().0[token % LANES] = quad;
            }
            out.scales[token % LANES] = scale;
        }
    });
    rounded
}

#[inline(always)]
fn load<S: Simd>(simd: S, group: &[f32]) -> [S::Vector; 2] {
    [simd.load_some(group, 0.0), simd.load_some(group.get(LANES..).unwrap_or_default(), 0.0)]
}

/// Sets `out` to [`ROWS`] rows of this `width`, which `read` writes.
pub(crate) fn round_weights(
    cpu: Cpu,
    multiplier: Multiplier,
    width: usize,
    mut read: impl FnMut(usize, &mut [f32]),
    out: &mut Aligned<WeightGroup>,
) {
    let (mut weights, groups) = (vec![0.0; width], width.div_ceil(GROUP));
    for (row, out) in out.resize(ROWS * groups).chunks_mut(groups).enumerate() {
        read(row, &mut weights);
        round_row(cpu, multiplier.is_narrow(), &weights, out);
    }
}

fn round_row(cpu: Cpu, is_narrow: bool, weights: &[f32], out: &mut [WeightGroup]) {
    dispatch!(cpu, |simd| for (weights, out) in weights.chunks(GROUP).zip(out) {
        let [low, high] = load(simd, weights);
        let [of_low, of_high] = [simd.pair_sums(simd.abs(low)), simd.pair_sums(simd.abs(high))];
        let for_halves = simd.mul(half_sums(simd, simd.add(of_low, of_high)), simd.splat(1.0 / MOST_IN_HALF));
        let for_pairs = simd.mul(simd.max(of_low, of_high), simd.splat(1.0 / 127.0));
        let scale = simd.largest(simd.max(for_halves, for_pairs)).max(TINY);

        let (inverse, round) = (simd.splat(scale.recip()), simd.splat(ROUND));
        let [low, high] = [simd.mul_add(low, inverse, round), simd.mul_add(high, inverse, round)];
        let sums = half_sums(simd, simd.pair_sums(simd.add(simd.sub(low, round), simd.sub(high, round))));
        let [first, _, second, ..] = simd.round_to_i32(simd.mul(sums, simd.splat(-128.0)));
        let start = if is_narrow { cast([first as i16, second as i16]) } else { first + second };
        *out = WeightGroup { quads: cast([simd.low_bytes(low), simd.low_bytes(high)]), scale, start };
    });
}

/// From the sums of pairs, those of every other pair, which share the 16 bits of a narrow total.
#[inline(always)]
fn half_sums<S: Simd>(simd: S, pairs: S::Vector) -> S::Vector {
    let sums = simd.add(pairs, simd.exchange(pairs, 4));
    simd.add(sums, simd.exchange(sums, 8))
}

/// The `weights` must have been rounded for this `multiplier`.
pub(crate) fn multiply(
    multiplier: Multiplier,
    inputs: &[InputGroup],
    weights: &[WeightGroup],
    sums: &mut Sums,
) {
    assert_eq!(inputs.len() * ROWS, weights.len() * STRIPS);
    multiplier.rough(Work { inputs, weights, sums });
}

/// The registers hold the totals of `S` strips for `N` rows.
pub(super) fn multiply_with<P: Products, const S: usize, const N: usize>(products: P, work: Work<'_>) {
    let groups = work.inputs.len() / STRIPS;
    products.run(
        #[inline(always)]
        |lanes| {
            for first in (0..STRIPS).step_by(S) {
                let inputs: [_; S] =
                    std::array::from_fn(|strip| &work.inputs[(first + strip) * groups..][..groups]);
                for (rows, out) in work.weights.chunks(N * groups).zip(work.sums.chunks_mut(N)) {
                    let rows: [_; N] = std::array::from_fn(|row| &rows[row * groups..][..groups]);
                    let mut sums = [[lanes.splat(0.0); S]; N];
                    for group in 0..groups {
                        add_group(
                            products,
                            lanes,
                            inputs.map(|strip| &strip[group]),
                            rows.map(|row| &row[group]),
                            &mut sums,
                        );
                    }
                    for (out, sums) in out.iter_mut().zip(sums) {
                        out[first..].iter_mut().zip(sums).for_each(|(out, sum)| *out = lanes.to_array(sum));
                    }
                }
            }
        },
    );
}

#[inline(always)]
fn add_group<P: Products, const S: usize, const N: usize>(
    products: P,
    lanes: P::Lanes,
    inputs: [&InputGroup; S],
    rows: [&WeightGroup; N],
    sums: &mut [[<P::Lanes as Simd>::Vector; S]; N],
) {
    let mut totals = [[lanes.splat_word(0); S]; N];
    for (totals, row) in totals.iter_mut().zip(rows).filter(|_| !P::IS_SIGNED) {
        *totals = [lanes.splat_word(row.start); S];
    }
    for step in 0..STEPS {
        let mut lines = [lanes.splat_word(0); S];
        for (line, input) in lines.iter_mut().zip(inputs) {
            *line = P::load_raised(lanes, &input.steps[step]);
        }
        for (totals, row) in totals.iter_mut().zip(rows) {
            for (total, line) in totals.iter_mut().zip(lines) {
                *total = products.add_products(*total, line, row.quads[step], P::IS_SIGNED);
            }
        }
    }
    for ((sums, totals), row) in sums.iter_mut().zip(totals).zip(rows) {
        for ((sum, total), input) in sums.iter_mut().zip(totals).zip(inputs) {
            let total = lanes.mul(lanes.words_to_floats(products.widen(total)), lanes.load(&input.scales));
            *sum = lanes.mul_add(total, lanes.splat(row.scale), *sum);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::self_check::relative_error;

    #[test]
    fn products_are_close_and_totals_do_not_overflow() {
        type Values = fn(usize) -> f32;
        let wave = |at: usize| ((at * at) as f32 * 0.37).cos();
        // The largest totals come of equal weights, or of one large pair, on inputs that are all the largest.
        let cases: [[Values; 2]; 4] = [
            [wave, |at| (at as f32).sin()],
            [|_| 1.0, |_| 1.0],
            [|_| -1.0, |_| 1.0],
            [|_| 1.0, |at| f32::from(at % 70 < 2)],
        ];
        let multipliers =
            |cpu| Multiplier::available(cpu).into_iter().map(move |multiplier| (cpu, multiplier));
        for ((cpu, multiplier), [input, weight]) in
            Cpu::all().into_iter().flat_map(multipliers).flat_map(|way| cases.map(|case| (way, case)))
        {
            let (x, weights): (Vec<_>, Vec<_>) =
                ((0..TOKENS * 70).map(input).collect(), (0..ROWS * 70).map(weight).collect());
            let (mut rounded, mut sums) = (Aligned::default(), Sums::zeroed());
            round_weights(
                cpu,
                multiplier,
                70,
                |row, out| out.copy_from_slice(&weights[row * 70..][..70]),
                &mut rounded,
            );
            multiply(multiplier, &round_inputs(cpu, &x, 70), &rounded, &mut sums);
            let products = |row: &[f32]| {
                x.chunks(70).map(|x| x.iter().zip(row).map(|(x, w)| x * w).sum()).collect::<Vec<f32>>()
            };
            let wanted: Vec<_> = weights.chunks(70).flat_map(products).collect();
            assert!(
                relative_error(sums.as_flattened().as_flattened(), &wanted) < 0.03,
                "{}",
                multiplier.name()
            );
        }
    }
}
