//! Turns a real matrix into complex stages of {±1, ±i}, into real planes of {±1}, or into the codes of a grid.

mod fit;
mod grids;
mod linear_algebra;
mod native;
mod phasequant;

use std::fmt;
use std::ops::Add;

pub(crate) use fit::{
    Conditioning, Planes, SampleInputs, dense_inputs, dense_inputs_of_expert, fit_planes, fit_stages,
    squared_error,
};
pub(crate) use grids::{GridForm, GridOrigin, StoredGrid};
pub(crate) use native::NativeGrid;
pub(crate) use phasequant::phasequant;

use crate::kernel::grid::Stretch;
use crate::kernel::{Cpu, fitting};

/// The largest weight: F16's. No trained model comes near it, and sums of squares stay finite.
pub(crate) const LARGEST_WEIGHT: f32 = half::f16::MAX.to_f32_const();

/// How weights become signs. The wrong method gives a bad model, either way round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Fairy2i's own quantiser, for checkpoints that were trained with it.
    PhaseQuant,
    /// Rounding to the grid that planes form, for every other checkpoint.
    Fit,
    /// Repacking, for checkpoints whose weights are binary, ternary or quantised already.
    Exact,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::PhaseQuant => "phasequant",
            Self::Fit => "fit",
            Self::Exact => "exact",
        })
    }
}

/// The type in which a checkpoint keeps its weights.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Precision {
    F32,
    F16,
    Bf16,
}

/// A real matrix that is read a row at a time, so that it need never be in memory whole.
pub(crate) trait Matrix: Sync {
    /// Outputs and inputs.
    fn size(&self) -> (usize, usize);
    fn precision(&self) -> Precision;
    fn read_row(&self, row: usize, out: &mut [f32]);
    /// Lets go of the memory that reading it took.
    fn release(&self) {}

    /// If it is stored as codes and scales that the kernels can run.
    fn stored_grid(&self) -> Option<StoredGrid> {
        None
    }

    /// Fills `out` with one row on that grid.
    fn read_stretches(&self, _row: usize, _out: &mut [Stretch]) {}
}

/// A matrix in memory, row after row.
pub(crate) struct Rows<'a> {
    pub values: &'a [f32],
    pub inputs: usize,
}

impl Matrix for Rows<'_> {
    fn size(&self) -> (usize, usize) {
        (self.values.len() / self.inputs, self.inputs)
    }

    fn precision(&self) -> Precision {
        Precision::F32
    }

    fn read_row(&self, row: usize, out: &mut [f32]) {
        out.copy_from_slice(&self.values[row * self.inputs..][..self.inputs]);
    }
}

/// A matrix as complex stages.
pub(crate) struct Stages {
    pub codes: Vec<u8>,
    /// Per stage, `s_re` and `s_im` of `U`, then of `W`.
    pub scales: Vec<[f32; 4]>,
    /// A factor for each real output.
    pub row_gains: Option<Vec<f32>>,
    pub loss: Loss,
}

/// Sums of squares: of the errors, and of the weights themselves.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Loss {
    pub error: f64,
    pub weights: f64,
}

impl Loss {
    pub fn relative(self) -> f64 {
        if self.weights > 0.0 { (self.error / self.weights).sqrt() } else { 0.0 }
    }
}

impl Add for Loss {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { error: self.error + other.error, weights: self.weights + other.weights }
    }
}

/// NaN if any weight is.
pub(crate) fn largest_size(weights: &[f32]) -> f32 {
    // Without their signs, floats order as their bits do, with NaN above all.
    f32::from_bits(weights.iter().fold(0, |most, weight| weight.abs().to_bits().max(most)))
}

fn sum_of_squares(values: &[f32]) -> f64 {
    fitting::sum_of_squares(Cpu::best(), values)
}

/// Reads the two real rows of complex row `row` into the four quarters `A11`, `A12`, `A21` and `A22`.
/// What an odd size lacks is zero.
fn read_quarters(matrix: &dyn Matrix, row: usize, quarters: &mut [f32]) {
    let (outputs, inputs) = matrix.size();
    quarters.fill(0.0);
    for (real_row, out) in
        [row, row + outputs.div_ceil(2)].into_iter().zip(quarters.chunks_mut(quarters.len() / 2))
    {
        if real_row < outputs {
            matrix.read_row(real_row, &mut out[..inputs]);
        }
    }
}

/// Replaces the four values that each complex column has in `quarters`.
#[inline]
fn map_quarters(quarters: &mut [f32], map: impl Fn([f32; 4]) -> [f32; 4]) {
    let (top, bottom) = quarters.split_at_mut(quarters.len() / 2);
    let (a11, a12) = top.split_at_mut(top.len() / 2);
    let (a21, a22) = bottom.split_at_mut(bottom.len() / 2);
    for (((a11, a12), a21), a22) in a11.iter_mut().zip(a12).zip(a21).zip(a22) {
        [*a11, *a12, *a21, *a22] = map([*a11, *a12, *a21, *a22]);
    }
}

/// Sets bit `k` of `plane` to bit `bit` of `flags[k]`.
fn write_plane(flags: &[u8], bit: usize, plane: &mut [u8]) {
    for (flags, byte) in flags.as_chunks().0.iter().zip(plane) {
        // The product gathers the low bit of each byte in the top byte.
        let bits = u64::from_le_bytes(*flags) >> bit & 0x0101_0101_0101_0101;
        *byte = (bits.wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
    }
}
