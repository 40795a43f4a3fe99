//! The real planes of a layer on its own.

use half::f16;

use super::matrix::check_weights;
use crate::error::{Error, Result};
use crate::format::PackedWeights;
use crate::kernel::Shape;
use crate::kernel::layout::{BLOCK_COLUMNS, LINE_COLUMNS, Layout};
use crate::os::{Bytes, Floats};
use crate::quantize::{self, Rows};

/// A real matrix as a sum of planes of signs. Clones share their planes.
///
/// A weight is its scale times the sum, over the planes, of `±span`. So one plane holds binary weights, and
/// two planes that span a half each hold ternary ones.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{Layer, LoadOptions, PlaneMatrix, PlaneScales, Shape};
///
/// // One row of the ternary weights 3, 0 and -3.
/// let matrix = PlaneMatrix::from_parts(Shape::new(1, 3, 2), &[0b100, 0b110], &[0.5, 0.5], PlaneScales::Tensor(3.0))?;
/// assert_eq!(matrix.to_dense(), [3.0, 0.0, -3.0]);
///
/// let mut y = [0.0];
/// Layer::from_planes(matrix, &LoadOptions::default())?.multiply(&[2.0, 5.0, 1.0], &mut y)?;
/// assert!((y[0] - 3.0).abs() < 0.01);
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone)]
pub struct PlaneMatrix(PackedWeights);

/// The scales of a [`PlaneMatrix`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum PlaneScales<'a> {
    /// One for all weights.
    Tensor(f32),
    /// One for each row.
    Rows(&'a [f32]),
    /// For each row, one for every 128 columns. They are rounded to F16.
    Blocks(&'a [f32]),
}

impl PlaneMatrix {
    /// Quantises `weights`, which hold one row of `shape.inputs` values for each output, into `shape.stages`
    /// planes with a scale for each row.
    pub fn quantize(weights: &[f32], shape: Shape) -> Result<Self> {
        Error::check_length("the matrix", weights.len(), shape.check()?.outputs * shape.inputs)?;
        check_weights(weights)?;
        let rows = Rows { values: weights, inputs: shape.inputs };
        let planes = quantize::fit_planes(&rows, shape.stages, None);
        Self::new(shape, Layout::real(shape, false), &planes.codes, planes.spans, Some(planes.row_gains))
    }

    /// Copies signs that lie as `[row][plane][8 columns]`, with each plane of a row padded to whole bytes. Bit
    /// `k` of a byte is the `k`-th of its columns, and is set where the sign is negative.
    pub fn from_parts(shape: Shape, signs: &[u8], spans: &[f32], scales: PlaneScales<'_>) -> Result<Self> {
        let plane_bytes = shape.check()?.inputs.div_ceil(LINE_COLUMNS);
        Error::check_length("the buffer of signs", signs.len(), shape.outputs * shape.stages * plane_bytes)?;
        Error::check_length("the list of spans", spans.len(), shape.stages)?;
        let mut row_gains = None;
        let mut block_scales = Vec::new();
        match scales {
            PlaneScales::Tensor(scale) => row_gains = Some(vec![scale; shape.outputs]),
            PlaneScales::Rows(scales) => {
                Error::check_length("the list of scales", scales.len(), shape.outputs)?;
                row_gains = Some(scales.to_vec());
            }
            PlaneScales::Blocks(scales) => {
                Error::check_length(
                    "the list of scales",
                    scales.len(),
                    shape.outputs * shape.inputs.div_ceil(BLOCK_COLUMNS),
                )?;
                block_scales = scales.iter().copied().map(f16::from_f32).collect();
            }
        }
        if !spans.iter().chain(row_gains.iter().flatten()).all(|x| x.is_finite()) {
            return Err(Error::InvalidArgument("a span or a scale is not finite".into()));
        }
        if !block_scales.iter().all(|scale| scale.is_finite()) {
            return Err(Error::InvalidArgument(format!("a block's scale must lie within ±{}", f16::MAX)));
        }

        let layout = Layout::real(shape, !block_scales.is_empty());
        let mut planes = vec![0; layout.tiles * layout.plain_tile_bytes()];
        for (padded, plane) in planes.chunks_mut(layout.columns / LINE_COLUMNS).zip(signs.chunks(plane_bytes))
        {
            padded[..plane_bytes].copy_from_slice(plane);
        }
        Self::new(shape, layout, &layout.pack(&planes, &block_scales), spans.to_vec(), row_gains)
    }

    fn new(
        shape: Shape,
        layout: Layout,
        codes: &[u8],
        spans: Vec<f32>,
        row_gains: Option<Vec<f32>>,
    ) -> Result<Self> {
        let codes = Bytes::copy_of(codes)?;
        let row_gains = row_gains.map(Floats::Owned);
        Ok(Self(PackedWeights { shape, layout, codes, factors: spans, row_gains, dense_columns: None }))
    }

    /// Its outputs and inputs, with its planes as the `stages`.
    pub fn shape(&self) -> Shape {
        self.0.shape
    }

    /// The weights that it stands for, row after row.
    pub fn to_dense(&self) -> Vec<f32> {
        let Shape { outputs, inputs, .. } = self.shape();
        let mut weights = vec![0.0; outputs * inputs];
        for (row, weights) in weights.chunks_mut(inputs).enumerate() {
            self.0.read_row(row, weights);
        }
        weights
    }

    pub(super) fn into_weights(self) -> PackedWeights {
        self.0
    }
}

impl std::fmt::Debug for PlaneMatrix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PlaneMatrix")
            .field("shape", &self.0.shape)
            .field("spans", &self.0.factors)
            .finish_non_exhaustive()
    }
}
