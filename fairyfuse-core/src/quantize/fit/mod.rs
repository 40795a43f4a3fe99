//! `fit`: signs for a matrix that was never trained for them.
//!
//! Each row is rounded to the grid that its planes reach, with the step that suits it best. A rotation first
//! makes the weights look Gaussian, and feedback lets later columns make up for the errors of earlier ones.
//! Both come from a [`Conditioning`], which is made from sample inputs.

mod conditioning;
mod feedback;
mod grid;
mod planes;
mod stages;

pub(crate) use conditioning::{Conditioning, SampleInputs, dense_inputs, dense_inputs_of_expert};
pub(crate) use grid::squared_error;
pub(crate) use planes::{Planes, fit_planes};
pub(crate) use stages::fit_stages;
