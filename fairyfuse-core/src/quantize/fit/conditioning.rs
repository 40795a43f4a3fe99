//! Turns sample inputs into the rotation and the feedback with which a projection is rounded.

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis, concatenate};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::feedback::Feedback;
use crate::kernel::{Cpu, Rotation};
use crate::quantize::linear_algebra::strongest_part;
use crate::quantize::{Matrix, sum_of_squares};

/// The most inputs that one Hadamard transform mixes.
const LONGEST_TRANSFORM: usize = 1024;
/// The most inputs of a projection that stay dense.
const MOST_DENSE_INPUTS: usize = 8;
/// An input is huge if it has this many times the median energy.
const HUGE: f32 = 100.0;
/// The most directions that feedback cancels, and the sample tokens that each needs.
const MOST_DIRECTIONS: usize = 1536;
const TOKENS_PER_DIRECTION: usize = 8;
/// The directions that it leaves alone, or half of a narrow layer's. With fewer, calibration makes such a layer worse.
const SPARE_DIRECTIONS: usize = 512;
/// What the sinks together count for, beside all other tokens.
const SINK_WEIGHT: f32 = 0.5;
/// The share of a sink's error that feedback leaves.
const SINK_RESIDUE: f32 = 0.05;
/// Feedback widens the spread of what is rounded, which a slightly longer step makes room for.
const STEP_UNDER_FEEDBACK: f32 = 1.02;

/// The inputs that are too large to round with the others, by sample `inputs` with a row for each token.
///
/// In some layers, a sequence's first token has a few inputs with 100,000 times the energy of the rest.
pub(crate) fn dense_inputs(inputs: ArrayView2<'_, f32>) -> Vec<u32> {
    inputs_above(inputs, HUGE)
}

/// The same within an expert. Its sample is short and its inputs are sparse, so many stand out by chance.
pub(crate) fn dense_inputs_of_expert(inputs: ArrayView2<'_, f32>) -> Vec<u32> {
    inputs_above(inputs, HUGE * HUGE)
}

/// The strongest inputs that have more than `factor` times the median energy.
fn inputs_above(inputs: ArrayView2<'_, f32>, factor: f32) -> Vec<u32> {
    let energies = column_energies(inputs);
    let threshold = factor * median(energies.view());
    let mut huge: Vec<u32> =
        (0..).zip(&energies).filter(|&(_, &energy)| energy > threshold).map(|(input, _)| input).collect();
    huge.sort_by(|&a, &b| energies[b as usize].total_cmp(&energies[a as usize]));
    // In a narrow layer, each would cost too much of a bit per weight.
    huge.truncate(MOST_DENSE_INPUTS.min(inputs.ncols() / 64));
    huge.sort_unstable();
    huge
}

/// What a projection takes in on sample text.
pub(crate) struct SampleInputs {
    /// A row for each token.
    pub rows: Array2<f32>,
    /// The rows of *sinks*: first tokens, on which every later token's attention rests. An error in a sink's key
    /// or value is repeated in all of them, where the errors of other tokens average out.
    pub sinks: Vec<usize>,
}

/// How the matrices that share an input are to be rounded.
pub(crate) struct Conditioning {
    pub rotation: Rotation,
    pub(super) dense_inputs: Vec<u32>,
    pub(super) feedback: Option<Feedback>,
    pub(super) step_factor: f32,
    /// For each sample token, the mean square of an output's error if each rotated weight is off by one.
    pub token_noise: Vec<f32>,
}

impl Conditioning {
    pub fn new(matrices: &[&dyn Matrix], sample: SampleInputs, dense_inputs: &[u32]) -> Self {
        let SampleInputs { rows: mut inputs, sinks } = sample;
        let mut weight_energies = weight_energies(matrices);
        for &input in dense_inputs {
            inputs.column_mut(input as usize).fill(0.0);
            weight_energies[input as usize] = 0.0;
        }
        let mut token_energies = level_tokens(&mut inputs);
        let sink_weight = SINK_WEIGHT / sinks.len() as f32;
        let sink_directions = inputs.select(Axis(0), &sinks).reversed_axes() * sink_weight.sqrt();
        sinks.iter().for_each(|&sink| token_energies[sink] *= SINK_RESIDUE);
        let energies = column_energies(inputs.view());
        // Behind a layer of zeros, the sample shows nothing.
        if energies.sum() == 0.0 {
            return Self {
                token_noise: vec![0.0; inputs.nrows()],
                ..Self::from_weights(&weight_energies, dense_inputs)
            };
        }
        let unseen = unseen_energies(&energies, inputs.nrows());

        // Feedback cancels errors in the strongest directions. The gains are left to deal with the rest.
        let directions = strongest_directions(inputs, &gains(&weight_energies, &(&energies + &unseen)));
        let explained = directions.pow2().sum_axis(Axis(1));
        let unexplained = (&energies - &explained).mapv(|rest| rest.max(0.0)) + &unseen;

        let rotation = rotation(gains(&weight_energies, &unexplained), dense_inputs);
        let squared_gains = ndarray::aview1(rotation.gains()).pow2();
        let even_energy = squared_gains.dot(&unexplained) / rotation.width() as f32;
        let directions = concatenate![Axis(1), directions, sink_directions];
        let feedback = Feedback::new(rotate_columns(&directions, &rotation, even_energy.sqrt()).view());

        // The allowance for the unseen is no real energy, so it is taken out of the noise again.
        let seen_share = squared_gains.dot(&energies) / squared_gains.dot(&(&energies + &unseen));
        let cost = feedback.as_ref().map_or(rotation.width() as f32, |feedback| feedback.cost);
        let noise = seen_share * even_energy * cost;
        Self {
            rotation,
            dense_inputs: dense_inputs.to_vec(),
            feedback,
            step_factor: STEP_UNDER_FEEDBACK,
            token_noise: token_energies.into_iter().map(|energy| energy * noise).collect(),
        }
    }

    /// A rotation alone, for matrices in which an error is as bad in one column as in any other.
    pub fn without_inputs(matrices: &[&dyn Matrix]) -> Self {
        Self::from_weights(&weight_energies(matrices), &[])
    }

    fn from_weights(weight_energies: &Array1<f32>, dense_inputs: &[u32]) -> Self {
        Self {
            rotation: rotation(gains(weight_energies, &Array1::ones(weight_energies.len())), dense_inputs),
            dense_inputs: dense_inputs.to_vec(),
            feedback: None,
            step_factor: 1.0,
            token_noise: Vec::new(),
        }
    }

    /// The mean square of each row of `matrix` once it is rotated, to which its errors are proportional.
    pub fn row_energies(&self, matrix: &dyn Matrix) -> Vec<f32> {
        let (outputs, inputs) = matrix.size();
        let inverses: Vec<_> =
            self.rotation.gains().iter().map(|&gain| if gain == 0.0 { 0.0 } else { gain.recip() }).collect();
        let energy = |weights: &mut Vec<f32>, row: usize| {
            matrix.read_row(row, weights);
            weights.iter_mut().zip(&inverses).for_each(|(weight, inverse)| *weight *= inverse);
            (sum_of_squares(weights) / inputs as f64) as f32
        };
        let energies = (0..outputs).into_par_iter().map_init(|| vec![0.0; inputs], energy).collect();
        matrix.release();
        energies
    }
}

/// Scales down the tokens that would drown out the others, and all tokens to a mean energy of one.
/// Returns the energy that each had.
fn level_tokens(inputs: &mut Array2<f32>) -> Vec<f32> {
    let energies: Array1<f32> = inputs.rows().into_iter().map(|x| x.dot(&x)).collect();
    let cap = 2.0 * median(energies.view());
    let mean = energies.mapv(|energy| energy.min(cap)).mean().unwrap_or(0.0);
    for (mut x, &energy) in inputs.rows_mut().into_iter().zip(&energies) {
        let scale = (energy.min(cap) / energy / mean).sqrt();
        x *= if scale.is_finite() { scale } else { 0.0 };
    }
    energies.to_vec()
}

/// For each input, the energy to allow for what a sample of so many `tokens` does not show.
///
/// Feedback moves errors into the directions that the sample lacks, and other text has them. With too small an
/// allowance it does more harm there than good.
fn unseen_energies(energies: &Array1<f32>, tokens: usize) -> Array1<f32> {
    /// With this many tokens, the unseen counts as much as the seen.
    const EVEN_TOKENS: f32 = 2000.0;
    (energies + 0.8 * median(energies.view())) * (EVEN_TOKENS / tokens as f32).sqrt()
}

/// A narrow `U` with a row for each input, such that `U Uᵀ` is the strongest part of the mean of `x xᵀ`.
/// Strength is judged under `gains`.
fn strongest_directions(mut inputs: Array2<f32>, gains: &Array1<f32>) -> Array2<f32> {
    let (tokens, width) = inputs.dim();
    let spare = width.div_ceil(2).min(SPARE_DIRECTIONS);
    let rank = (tokens / TOKENS_PER_DIRECTION).min(width - spare).clamp(1, MOST_DIRECTIONS);
    inputs *= gains;
    let Some(part) = strongest_part(inputs.view(), rank) else { return Array2::zeros((width, 1)) };
    part / (gains * (tokens as f32).sqrt()).insert_axis(Axis(1))
}

/// Rounding errors grow with the weights and then meet the inputs. Their effect is least when each
/// column's weights are as large as its inputs, which these gains bring about.
fn gains(weight_energies: &Array1<f32>, input_energies: &Array1<f32>) -> Array1<f32> {
    // The floors keep a column that is all zeros, or never used, from getting an extreme gain.
    let shares = |energies: &Array1<f32>| match energies.mean() {
        Some(mean) if mean > 0.0 => energies / mean + 1e-4,
        _ => Array1::ones(energies.len()),
    };
    (shares(weight_energies) / shares(input_energies)).powf(0.25)
}

/// Random signs keep the transform from gathering a pattern in the weights into one value.
fn rotation(gains: Array1<f32>, dense_inputs: &[u32]) -> Rotation {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut gains: Vec<_> = gains.into_iter().map(|gain| if rng.random() { gain } else { -gain }).collect();
    dense_inputs.iter().for_each(|&input| gains[input as usize] = 0.0);
    let size = 1 << gains.len().min(LONGEST_TRANSFORM).ilog2();
    Rotation::overlapping(gains, size).expect("the size is a power of two, and at most the width")
}

/// Rotates each column of `directions` as an input, and divides it by `unit`.
fn rotate_columns(directions: &Array2<f32>, rotation: &Rotation, unit: f32) -> Array2<f32> {
    let mut rotated = Array2::zeros(directions.raw_dim());
    let mut values = vec![0.0; rotation.width()];
    for (direction, mut out) in directions.columns().into_iter().zip(rotated.columns_mut()) {
        rotation.rotate_input(Cpu::best(), &direction.to_vec(), &mut values);
        out.assign(&(&ndarray::aview1(&values) / unit));
    }
    rotated
}

/// For each input, the sum of squares of its weights. Each matrix counts by its rows, whatever their size.
fn weight_energies(matrices: &[&dyn Matrix]) -> Array1<f32> {
    let mut energies = Array1::zeros(matrices[0].size().1);
    for matrix in matrices {
        let squares = column_squares(*matrix);
        matrix.release();
        let scale = matrix.size().0 as f64 / squares.sum().max(f32::MIN_POSITIVE.into());
        energies.zip_mut_with(&squares, |energy, squares| *energy += (squares * scale) as f32);
    }
    energies
}

/// Added in fixed strips, so that the result does not depend on the threads.
fn column_squares(matrix: &dyn Matrix) -> Array1<f64> {
    const STRIP: usize = 256;
    let (outputs, inputs) = matrix.size();
    let strips = (0..outputs.div_ceil(STRIP)).into_par_iter().map(|strip| {
        let mut weights = vec![0.0; inputs];
        let mut squares = vec![0.0; inputs];
        for row in strip * STRIP..outputs.min((strip + 1) * STRIP) {
            matrix.read_row(row, &mut weights);
            squares.iter_mut().zip(&weights).for_each(|(total, x)| *total += x * x);
        }
        squares
    });
    let strips: Vec<Vec<f32>> = strips.collect();
    (0..inputs).map(|column| strips.iter().map(|strip| f64::from(strip[column])).sum()).collect()
}

/// The mean square of each column.
fn column_energies(inputs: ArrayView2<'_, f32>) -> Array1<f32> {
    let mut energies = Array1::zeros(inputs.ncols());
    for x in inputs.rows() {
        energies.zip_mut_with(&x, |energy, x| *energy += x * x);
    }
    energies / inputs.nrows() as f32
}

fn median(values: ArrayView1<'_, f32>) -> f32 {
    *values.to_vec().select_nth_unstable_by(values.len() / 2, f32::total_cmp).1
}
