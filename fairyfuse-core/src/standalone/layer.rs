//! Multiplies vectors by a packed matrix.

use std::marker::PhantomData;

use super::{PackedMatrix, PlaneMatrix};
use crate::error::{Error, Result};
use crate::format::{InputTransform, PackedWeights};
use crate::kernel::{Builtin, Covers, KernelSet, Routines, Shape};
use crate::layer::{Arithmetic, Executor, Input, Linear, Packed, Projection, Weights};
use crate::model::{Draft, LoadOptions, Prefill};

/// A packed matrix with a kernel, threads and scratch memory. Lengths are checked at run time.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{Layer, LoadOptions, Method, PackedMatrix, Shape};
///
/// let matrix = PackedMatrix::quantize(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], Shape::new(2, 3, 8), Method::Fit)?;
/// let mut layer = Layer::new(matrix, &LoadOptions::default())?;
/// let mut y = [0.0; 2];
/// layer.multiply(&[1.0, 0.0, -1.0], &mut y)?;
/// assert!(y.iter().all(|y| (y + 2.0).abs() < 0.1));
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Layer<K = Builtin> {
    shape: Shape,
    specialised: bool,
    /// For one vector, and for several.
    alone: Arithmetic,
    batches: Arithmetic,
    projection: Projection,
    executor: Executor,
    kernels: PhantomData<K>,
}

impl Layer {
    /// A layer on the [`Builtin`] kernels.
    pub fn new(matrix: PackedMatrix, options: &LoadOptions) -> Result<Self> {
        Layer::with_kernels(matrix, options, Builtin)
    }

    /// A layer of real planes on the [`Builtin`] kernels.
    pub fn from_planes(matrix: PlaneMatrix, options: &LoadOptions) -> Result<Self> {
        Layer::from_planes_with_kernels(matrix, options, Builtin)
    }
}

impl<K: KernelSet> Layer<K> {
    /// A layer on a set from [`kernels!`](crate::kernels).
    pub fn with_kernels(matrix: PackedMatrix, options: &LoadOptions, _kernels: K) -> Result<Self> {
        Self::from_weights(matrix.into_weights(), options)
    }

    /// A layer of real planes on a set from [`kernels!`](crate::kernels).
    pub fn from_planes_with_kernels(matrix: PlaneMatrix, options: &LoadOptions, _kernels: K) -> Result<Self> {
        Self::from_weights(matrix.into_weights(), options)
    }

    fn from_weights(weights: PackedWeights, options: &LoadOptions) -> Result<Self> {
        if matches!(options.draft, Draft::Model(_)) {
            return Err(Error::InvalidArgument("a layer has no use for a draft model; leave it out".into()));
        }
        let kernels = Routines::of::<K>();
        options.missing(kernels, [&weights])?;
        let executor = Executor::new(options.tuned()?, options.team()?);
        executor.team.seat_caller()?;
        let shape = weights.shape;
        let specialised = options.specialises(kernels, &executor.tuned, &weights);
        let weights = Weights::Packed(Packed::new(
            weights,
            options.kernel,
            specialised.then_some(kernels),
            &executor.team,
        )?);
        let layers = vec![Linear { weights, bias: None }];
        let projection =
            Projection::new(layers, InputTransform::default(), &executor.tuned, Some(&executor.team))?;
        let alone = if executor.tuned.insists_on_bytes() { Arithmetic::Bytes } else { Arithmetic::Exact };
        let batches = if options.prefill == Prefill::Int8 { Arithmetic::Int8 } else { alone };
        Ok(Self { shape, specialised, alone, batches, projection, executor, kernels: PhantomData })
    }

    /// The shape of its matrix.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Whether it runs on a kernel of `K`, and not on one for any shape or for any CPU.
    pub fn is_specialised(&self) -> bool {
        self.specialised
    }

    /// Sets `y` to the matrix times `x`.
    pub fn multiply(&mut self, x: &[f32], y: &mut [f32]) -> Result<()> {
        Error::check_length("the input", x.len(), self.shape.inputs)?;
        self.multiply_batch(x, y)
    }

    /// The same for vectors that lie one after the other. They are exact unless [`Prefill::Int8`] was asked for,
    /// or tables of bytes through [`Tuning`](crate::Tuning).
    pub fn multiply_batch(&mut self, x: &[f32], y: &mut [f32]) -> Result<()> {
        let count = x.len().div_ceil(self.shape.inputs);
        Error::check_length("the input", x.len(), count * self.shape.inputs)?;
        Error::check_length("the output", y.len(), count * self.shape.outputs)?;
        self.apply(x, y);
        Ok(())
    }

    fn apply(&mut self, x: &[f32], y: &mut [f32]) {
        let arithmetic = if x.len() > self.shape.inputs { self.batches } else { self.alone };
        self.projection.all().apply(&mut self.executor, arithmetic, Input::stored(x, self.shape.inputs), y);
    }
}

impl<K> std::fmt::Debug for Layer<K> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Layer").field("shape", &self.shape).finish_non_exhaustive()
    }
}

/// A [`Layer`] whose size is part of its type, so that a wrong length, or a size that `K` has no kernel
/// for, is a compile error.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// use fairyfuse::{FixedLayer, LoadOptions, Method, PackedMatrix, Shape};
///
/// fairyfuse::kernels! { struct Small; shapes = [64 x 128]; }
///
/// let matrix = PackedMatrix::quantize(&[0.5; 64 * 128], Shape::new(64, 128, 2), Method::PhaseQuant)?;
/// let mut layer = FixedLayer::<_, 64, 128>::new(matrix, &LoadOptions::default(), Small)?;
/// let mut y = [0.0; 64];
/// layer.multiply(&[1.0; 128], &mut y);
/// assert!((y[0] - 64.0).abs() < 0.5);
/// # Ok::<(), fairyfuse::Error>(())
/// ```
///
/// Neither of these compiles:
///
/// ```compile_fail,E0308
/// # use fairyfuse_core as fairyfuse;
/// # fairyfuse::kernels! { struct Small; shapes = [64 x 128]; }
/// fn wrong_length(layer: &mut fairyfuse::FixedLayer<Small, 64, 128>) {
///     layer.multiply(&[1.0; 127], &mut [0.0; 64]);
/// }
/// ```
///
/// ```compile_fail,E0277
/// # use fairyfuse_core as fairyfuse;
/// # use fairyfuse::{FixedLayer, LoadOptions, PackedMatrix};
/// # fairyfuse::kernels! { struct Small; shapes = [64 x 128]; }
/// fn undeclared(matrix: PackedMatrix) {
///     let _ = FixedLayer::<_, 64, 256>::new(matrix, &LoadOptions::default(), Small);
/// }
/// ```
#[derive(Debug)]
pub struct FixedLayer<K, const OUTPUTS: usize, const INPUTS: usize>(Layer<K>);

impl<K: Covers<OUTPUTS, INPUTS>, const OUTPUTS: usize, const INPUTS: usize> FixedLayer<K, OUTPUTS, INPUTS> {
    /// Fails if `matrix` has another size, or a number of stages that `K` has no kernel for.
    pub fn new(matrix: PackedMatrix, options: &LoadOptions, _kernels: K) -> Result<Self> {
        Self::from_weights(matrix.into_weights(), options)
    }

    /// A layer of any number of real planes. Fails if `matrix` has another size.
    pub fn from_planes(matrix: PlaneMatrix, options: &LoadOptions, _kernels: K) -> Result<Self> {
        Self::from_weights(matrix.into_weights(), options)
    }

    fn from_weights(weights: PackedWeights, options: &LoadOptions) -> Result<Self> {
        Error::check_length("a column of the matrix", weights.shape.outputs, OUTPUTS)?;
        Error::check_length("a row of the matrix", weights.shape.inputs, INPUTS)?;
        if !weights.is_served_by(K::SHAPES) {
            return Err(Error::MissingKernels { shapes: vec![weights.shape] });
        }
        Layer::from_weights(weights, options).map(Self)
    }

    /// Sets `y` to the matrix times `x`.
    pub fn multiply(&mut self, x: &[f32; INPUTS], y: &mut [f32; OUTPUTS]) {
        self.0.apply(x, y);
    }

    /// The same for each of several vectors. Fails if `x` and `y` hold different numbers of them.
    pub fn multiply_batch(&mut self, x: &[[f32; INPUTS]], y: &mut [[f32; OUTPUTS]]) -> Result<()> {
        self.0.multiply_batch(x.as_flattened(), y.as_flattened_mut())
    }
}
