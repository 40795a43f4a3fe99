//! A packed linear layer on its own, without a model around it.

#![forbid(unsafe_code)]

mod layer;
mod matrix;
mod planes;

pub use layer::{FixedLayer, Layer};
pub use matrix::PackedMatrix;
pub use planes::{PlaneMatrix, PlaneScales};
