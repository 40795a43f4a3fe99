//! Finds the grid of Q4_0 in floats, as a model has it that was trained for that type and saved without it.
//!
//! Each weight is a scale times a level from -8 to 7, rounded to the type of the floats.

use half::{bf16, f16};
use rayon::prelude::*;

use crate::kernel::ROUND;
use crate::kernel::grid::{GROUP_COLUMNS, Scheme};
use crate::quantize::{Matrix, Precision};

pub(super) const SCHEME: Scheme = Scheme::centred(4);
const ZERO: u8 = 8;
/// How far a weight may lie from its level, relative to that: two roundings to BF16.
const TOLERANCE: f32 = 1.01 / 128.0;

/// Whether every weight of `matrix` comes back, if it lies on such a grid at all.
pub(super) fn is_exact(matrix: &dyn Matrix) -> Option<bool> {
    let (outputs, inputs) = matrix.size();
    let is_row_exact = |weights: &mut Vec<f32>, row: usize| {
        matrix.read_row(row, weights);
        let mut groups = weights.as_chunks().0.iter().map(|weights| Group::find(weights, matrix.precision()));
        groups.try_fold(true, |all, group| Some(group?.is_exact && all))
    };
    (0..outputs)
        .into_par_iter()
        .map_init(|| vec![0.0; inputs], is_row_exact)
        .try_reduce(|| true, |a, b| Some(a && b))
}

pub(super) struct Group {
    pub codes: [u8; GROUP_COLUMNS],
    /// The bits of an F16.
    pub unit: u16,
    /// Whether its products round to the very weights.
    is_exact: bool,
}

impl Group {
    /// The largest weight need not have the largest level, so each is tried.
    pub fn find(weights: &[f32; GROUP_COLUMNS], precision: Precision) -> Option<Self> {
        let extreme = weights.iter().copied().max_by(|a, b| a.abs().total_cmp(&b.abs()))?;
        if extreme == 0.0 {
            return Some(Self { codes: [ZERO; _], unit: 0, is_exact: true });
        }
        let mut nearly = None;
        for group in (1..=ZERO)
            .rev()
            .filter_map(|level| Self::with_step(weights, -extreme / f32::from(level), precision))
        {
            if group.is_exact {
                return Some(group);
            }
            nearly.get_or_insert(group);
        }
        nearly
    }

    fn with_step(weights: &[f32; GROUP_COLUMNS], step: f32, precision: Precision) -> Option<Self> {
        let levels = weights.map(|weight| (weight / step + ROUND) - ROUND);
        let pairs = || weights.iter().zip(levels);
        let are_near = |scale: f32| {
            let is_near =
                |(weight, level): (&f32, f32)| (weight - scale * level).abs() <= TOLERANCE * weight.abs();
            pairs().fold(true, |all, pair| all & is_near(pair) & (pair.1 < f32::from(ZERO)))
        };
        if !are_near(step) {
            return None;
        }
        let mean = pairs().map(|(weight, level)| weight * level).sum::<f32>()
            / levels.iter().map(|it| it * it).sum::<f32>();
        let nearest = f16::from_f32(mean);
        let neighbours = [0, 1, -1, 2, -2, 3, -3, 4, -4]
            .map(|steps| f16::from_bits(nearest.to_bits().wrapping_add_signed(steps)));
        let gives_the_weights = |scale: &f16| {
            let scale = scale.to_f32();
            pairs().all(|(&weight, level)| rounded(scale * level, precision) == weight)
        };
        // A scale that was trained in BF16 comes back as it was.
        let exact =
            [f16::from_f32(rounded(mean, precision))].into_iter().chain(neighbours).find(gives_the_weights);
        let unit = exact.or(Some(nearest).filter(|scale| are_near(scale.to_f32())))?;
        let codes = levels.map(|level| (level + f32::from(ZERO)) as u8);
        Some(Self { codes, unit: unit.to_bits(), is_exact: exact.is_some() })
    }
}

fn rounded(value: f32, precision: Precision) -> f32 {
    match precision {
        Precision::F32 => value,
        Precision::F16 => f16::from_f32(value).to_f32(),
        Precision::Bf16 => bf16::from_f32(value).to_f32(),
    }
}
