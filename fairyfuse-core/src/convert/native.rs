//! Finds the matrices of a checkpoint that are binary or ternary already.

use std::collections::HashMap;

use super::examine;
use super::options::{Repacking, Settings, Stages};
use crate::error::Result;
use crate::format::MatrixSpec;
use crate::progress::{Progress, Report};
use crate::quantize::{Matrix, Method, NativeGrid};
use crate::source::Checkpoint;

#[derive(Default)]
pub(super) struct NativeMatrices {
    /// By matrix.
    grids: HashMap<String, NativeGrid>,
    /// Whether they have most of the blocks' weights, which makes this a binary or ternary model.
    pub are_most: bool,
}

impl NativeMatrices {
    /// Looks at every matrix that the `settings` leave to it.
    pub fn find(checkpoint: &Checkpoint, settings: &Settings<'_>, report: Report<'_>) -> Result<Self> {
        let config = &checkpoint.config;
        if settings.repacking == Repacking::Never {
            if settings.method() == Method::Fit
                && let Some(sample) = config.matrices().next()
                && grid_of(checkpoint, &sample)?.is_some()
            {
                report(Progress::Notice(
                    "warning: these weights look binary or ternary; without a method, stages, bits, a level or \
                     calibration they are repacked with nothing lost, and run faster",
                ));
            }
            return Ok(Self::default());
        }

        let mut found = Self::in_blocks(checkpoint, report)?;
        let embedding = config.embedding();
        let embedding_grid = grid_of(checkpoint, &embedding)?;
        if !config.tied {
            found.grids.extend(embedding_grid.map(|grid| (embedding.name, grid)));
        }
        // Any other setting for the head is the user's own.
        if settings.head_stages == Some(Stages::Budgeted) && config.pooling.is_none() {
            let head = config.head().matrices.remove(0);
            let head_grid = if config.tied { embedding_grid } else { grid_of(checkpoint, &head)? };
            found.grids.extend(head_grid.map(|grid| (head.name, grid)));
        }
        Ok(found)
    }

    fn in_blocks(checkpoint: &Checkpoint, report: Report<'_>) -> Result<Self> {
        let projections: Vec<_> = checkpoint.config.projections_of_blocks().collect();
        let mut grids = HashMap::new();
        let share = examine::share_of(&projections, report, |spec| {
            grids.extend(grid_of(checkpoint, spec)?.map(|grid| (spec.name.clone(), grid)));
            Ok(grids.contains_key(&spec.name))
        })?;
        let are_most = share > 0.5;
        // In an ordinary model, `fit` rotates an input for all the matrices that share it.
        for projection in projections.iter().filter(|_| !are_most) {
            if !projection.packable().all(|spec| grids.contains_key(&spec.name)) {
                projection.packable().for_each(|spec| _ = grids.remove(&spec.name));
            }
        }
        Ok(Self { grids, are_most })
    }

    pub fn grid(&self, spec: &MatrixSpec) -> Option<NativeGrid> {
        self.grids.get(&spec.name).copied()
    }
}

fn grid_of(checkpoint: &Checkpoint, spec: &MatrixSpec) -> Result<Option<NativeGrid>> {
    let tensor = checkpoint.folded_weight(spec)?;
    let grid = NativeGrid::find(&tensor);
    tensor.release();
    Ok(grid)
}
