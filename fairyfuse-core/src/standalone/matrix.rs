//! The complex stages of a layer on its own.

use crate::error::{Error, Result};
use crate::format::PackedWeights;
use crate::kernel::Shape;
use crate::kernel::layout::Layout;
use crate::os::{Bytes, Floats};
use crate::quantize::{self, Method, Rows, Stages};

/// A real matrix as stages of weights in {±1, ±i}. Clones share their codes.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{Method, PackedMatrix, Shape};
///
/// let weights: Vec<f32> = (0..64 * 128).map(|at| (at as f32).sin()).collect();
/// let matrix = PackedMatrix::quantize(&weights, Shape::new(64, 128, 2), Method::PhaseQuant)?;
/// assert_eq!(matrix.codes().len(), 64 * 128 * 2 / 8);
///
/// let again = PackedMatrix::from_parts(matrix.shape(), matrix.codes(), matrix.scales(), matrix.row_gains())?;
/// assert_eq!(again.codes(), matrix.codes());
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone)]
pub struct PackedMatrix {
    shape: Shape,
    codes: Bytes,
    scales: Vec<[f32; 4]>,
    row_gains: Option<Vec<f32>>,
}

impl PackedMatrix {
    /// Quantises `weights`, which hold one row of `shape.inputs` values for each output.
    /// [`Method::Fit`] works at its `grid` level, since a lone layer has no transform of its input.
    pub fn quantize(weights: &[f32], shape: Shape, method: Method) -> Result<Self> {
        Error::check_length("the matrix", weights.len(), shape.check()?.outputs * shape.inputs)?;
        check_weights(weights)?;
        let rows = Rows { values: weights, inputs: shape.inputs };
        let Stages { codes, scales, row_gains, .. } = match method {
            Method::PhaseQuant if shape.outputs % 2 == 1 || shape.inputs % 2 == 1 => {
                let problem = format!(
                    "PhaseQuant needs even sizes, not {} x {}; pad the matrix, or use fit",
                    shape.outputs, shape.inputs
                );
                return Err(Error::InvalidArgument(problem));
            }
            Method::PhaseQuant => quantize::phasequant(&rows, shape.stages),
            Method::Fit => quantize::fit_stages(&rows, shape.stages),
            Method::Exact => {
                let problem = "binary and ternary weights are real planes; use PlaneMatrix::from_parts";
                return Err(Error::InvalidArgument(problem.into()));
            }
        };
        Ok(Self { shape, codes: Bytes::copy_of(&codes)?, scales, row_gains })
    }

    /// Copies data that is packed already, in the layout that `docs/file-format.md` gives.
    pub fn from_parts(
        shape: Shape,
        codes: &[u8],
        scales: &[[f32; 4]],
        row_gains: Option<&[f32]>,
    ) -> Result<Self> {
        Error::check_length("the buffer of codes", codes.len(), Layout::complex(shape.check()?).bytes())?;
        Error::check_length("the list of scales", scales.len(), shape.stages)?;
        if let Some(gains) = row_gains {
            Error::check_length("the list of row gains", gains.len(), shape.outputs)?;
        }
        if !scales.as_flattened().iter().chain(row_gains.into_iter().flatten()).all(|x| x.is_finite()) {
            return Err(Error::InvalidArgument("a scale or a gain is not finite".into()));
        }
        Ok(Self {
            shape,
            codes: Bytes::copy_of(codes)?,
            scales: scales.into(),
            row_gains: row_gains.map(Into::into),
        })
    }

    /// Its outputs, inputs and stages.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The signs of every stage.
    pub fn codes(&self) -> &[u8] {
        &self.codes
    }

    /// For each stage, `s_re` and `s_im` of `U`, then of `W`.
    pub fn scales(&self) -> &[[f32; 4]] {
        &self.scales
    }

    /// A factor for each output, if it has them.
    pub fn row_gains(&self) -> Option<&[f32]> {
        self.row_gains.as_deref()
    }

    pub(super) fn into_weights(self) -> PackedWeights {
        PackedWeights::complex(self.shape, self.codes, &self.scales, self.row_gains.map(Floats::Owned))
    }
}

impl std::fmt::Debug for PackedMatrix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PackedMatrix")
            .field("shape", &self.shape)
            .field("scales", &self.scales)
            .finish_non_exhaustive()
    }
}

pub(super) fn check_weights(values: &[f32]) -> Result<()> {
    let limit = quantize::LARGEST_WEIGHT;
    match values.iter().position(|x| !(-limit..=limit).contains(x)) {
        Some(at) => Err(Error::InvalidArgument(format!(
            "weight {at} is {}, and must lie within ±{limit}",
            values[at]
        ))),
        None => Ok(()),
    }
}
