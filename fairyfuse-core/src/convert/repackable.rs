//! The matrices of a checkpoint that need no quantiser.

use super::grids::GridMatrices;
use super::native::NativeMatrices;
use super::options::{Repacking, Settings};
use crate::error::{Error, Result};
use crate::progress::Report;
use crate::source::Checkpoint;

#[derive(Default)]
pub(super) struct Repackable {
    pub native: NativeMatrices,
    pub grids: GridMatrices,
    keeps_floats: bool,
}

impl Repackable {
    pub fn find(checkpoint: &Checkpoint, settings: &Settings<'_>, report: Report<'_>) -> Result<Self> {
        let native = NativeMatrices::find(checkpoint, settings, report)?;
        let grids = GridMatrices::find(checkpoint, &native, settings, report)?;
        // Planes and grids cannot share an input.
        let native = if grids.are_many { NativeMatrices::default() } else { native };
        let found = Self { native, grids, keeps_floats: settings.keeps_floats };
        if settings.repacking == Repacking::Required && found.kind().is_none() {
            let problem = "the method exact is for binary and ternary weights and for quantised ones, and these are neither; use fit";
            return Err(Error::InvalidArgument(problem.into()));
        }
        Ok(found)
    }

    /// What the model's weights are, if that makes `exact` its method.
    pub fn kind(&self) -> Option<&'static str> {
        self.native
            .are_most
            .then_some("binary or ternary")
            .or(self.grids.are_many.then_some("quantised already"))
            .or(self.keeps_floats.then_some("those of a small encoder, which stay in floats of 16 bits"))
    }
}
