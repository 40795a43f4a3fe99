//! Sets of specialised kernels, and how they are called.

use fairyfuse_shapes::limits::{MOST_INPUTS, MOST_OUTPUTS, MOST_STAGES};

use super::Backend;
use crate::error::{Error, Result};
use crate::shape::Shape;

impl Shape {
    pub(crate) fn check(self) -> Result<Self> {
        for (what, found, most) in [
            ("outputs", self.outputs, MOST_OUTPUTS),
            ("inputs", self.inputs, MOST_INPUTS),
            ("stages", self.stages, MOST_STAGES),
        ] {
            if !(1..=most).contains(&found) {
                return Err(Error::InvalidArgument(format!("a layer has 1 to {most} {what}, not {found}")));
            }
        }
        Ok(self)
    }
}

/// Kernels that were generated for a list of shapes. [`kernels!`](crate::kernels) implements it.
///
/// A layer settles on its kernel when it is made, and no call looks a shape up.
pub trait KernelSet: Send + Sync + 'static {
    /// The shapes that have kernels of their own.
    const SHAPES: &'static [Shape];

    /// Whether the set was declared with `unroll = full`.
    const FULLY_UNROLLED: bool;

    /// Runs the set's `permute` routine for `call`, if it has one.
    ///
    /// # Safety
    /// The CPU must have `backend`, and the buffers of `call` must have the sizes that it implies.
    #[doc(hidden)]
    unsafe fn permute(backend: Backend, call: &Call) -> bool;

    /// Runs the set's `masked` routine for `call`, if it has one.
    ///
    /// # Safety
    /// As for `permute`.
    #[doc(hidden)]
    unsafe fn masked(backend: Backend, call: &Call) -> bool;

    /// Runs the set's `permute` routine on real planes for `call`, if it has one.
    ///
    /// # Safety
    /// As for `permute`.
    #[doc(hidden)]
    unsafe fn planes(_backend: Backend, _call: &Call) -> bool {
        false
    }
}

/// A [`KernelSet`] as a value, so that nothing that runs one needs to be generic.
pub(crate) struct Routines {
    pub shapes: &'static [Shape],
    pub fully_unrolled: bool,
    pub(super) permute: unsafe fn(Backend, &Call) -> bool,
    pub(super) masked: unsafe fn(Backend, &Call) -> bool,
    pub(super) planes: unsafe fn(Backend, &Call) -> bool,
}

impl Routines {
    pub fn of<K: KernelSet>() -> &'static Self {
        const {
            &Self {
                shapes: K::SHAPES,
                fully_unrolled: K::FULLY_UNROLLED,
                permute: K::permute,
                masked: K::masked,
                planes: K::planes,
            }
        }
    }
}

/// Says that a [`KernelSet`] has a kernel for `OUTPUTS` × `INPUTS`. [`kernels!`](crate::kernels) implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no kernel for {OUTPUTS} x {INPUTS}",
    note = "add `{OUTPUTS} x {INPUTS}` to the `shapes` of its `kernels!` declaration"
)]
pub trait Covers<const OUTPUTS: usize, const INPUTS: usize>: KernelSet {}

/// The arguments of a generated routine, which works on a run of tiles.
pub struct Call {
    /// The run's first codes.
    pub codes: *const u8,
    /// The input, as tables for `permute` and as chunks for `masked`.
    pub input: *const u8,
    /// 64 sums per tile, which start at zero.
    pub sums: *mut f32,
    /// Tiles in the run, at least one.
    pub tiles: usize,
    /// Four factors per complex term, or one per real plane.
    pub factors: *const f32,
    /// Bytes from the run's end in one block to its start in the next.
    pub skip: usize,
    /// The run's start in a short last block.
    pub tail: *const u8,
    /// How many bytes ahead to prefetch.
    pub prefetch: usize,
    /// Columns, padded to a multiple of 32.
    pub columns: usize,
    /// Stages or planes, at least one.
    pub stages: usize,
    /// Bytes of scales before a tile's real planes in each block: 128, or none.
    pub scale_bytes: usize,
}

/// Expands to its contents where the x86-64 back ends are compiled.
#[cfg(x86)]
#[doc(hidden)]
#[macro_export]
macro_rules! __on_x86 {
    ($($code:tt)*) => { $($code)* };
}

/// Expands to its contents where the x86-64 back ends are compiled.
#[cfg(not(x86))]
#[doc(hidden)]
#[macro_export]
macro_rules! __on_x86 {
    ($($code:tt)*) => {};
}

/// Expands to its contents where the NEON back end is compiled.
#[cfg(neon)]
#[doc(hidden)]
#[macro_export]
macro_rules! __on_neon {
    ($($code:tt)*) => { $($code)* };
}

/// Expands to its contents where the NEON back end is compiled.
#[cfg(not(neon))]
#[doc(hidden)]
#[macro_export]
macro_rules! __on_neon {
    ($($code:tt)*) => {};
}

/// Declares a [`KernelSet`], and generates its kernels at build time.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// fairyfuse::kernels! {
///     pub struct Tiny;
///     stages = 2;
///     unroll = full;
///     shapes = [128 x 128, 352 x 128, 128 x 352, 512 x 128: 6];
/// }
/// ```
///
/// | Key | Value | Default |
/// | --- | --- | --- |
/// | `shapes` | `outputs x inputs`, as in the checkpoint, each with an optional `: stages` | |
/// | `config` | the path of a model's `config.json`, relative to `Cargo.toml`, whose shapes are added | |
/// | `method` | how that model is converted: `phasequant` or `fit` | `phasequant` |
/// | `stages` | the stages of a shape that gives none | 2, or 6 for `fit` |
/// | `unroll` | `full` leaves no loop over columns; `block` loops over unrolled blocks | `full` |
///
/// A declared size also gets a kernel for real planes, which serves any number of them.
#[macro_export]
macro_rules! kernels {
    ($($declaration:tt)*) => {
        $crate::__private::kernels! { $crate; $($declaration)* }
    };
}

kernels! {
    /// The empty set: every layer runs on the block-unrolled kernels that serve any shape.
    pub struct AnyShape;
    unroll = block;
    shapes = [];
}

include!(concat!(env!("OUT_DIR"), "/builtin.rs"));
