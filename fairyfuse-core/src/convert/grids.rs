//! Finds the matrices of a checkpoint that are quantised already, and gives each the form that keeps it so.

use std::collections::HashMap;

use super::examine;
use super::native::NativeMatrices;
use super::options::{Repacking, Settings, Stages};
use super::plan::LARGE;
use crate::error::Result;
use crate::format::{MatrixSpec, ProjectionSpec};
use crate::progress::Report;
use crate::quantize::{GridForm, Matrix};
use crate::source::Checkpoint;

/// A code of so many bits is precise enough for `fit`, which makes a faster model of it.
const PRECISE_BITS: f64 = 8.0;

#[derive(Default)]
pub(super) struct GridMatrices {
    /// By matrix.
    forms: HashMap<String, GridForm>,
    /// By projection, the input of each column, unless they are in order.
    orders: HashMap<String, Vec<u32>>,
    /// Whether they make this a quantised model, which needs no `fit`.
    pub are_many: bool,
}

/// What is known of one matrix by itself.
struct Found {
    /// Its own grid, with the order of its columns.
    grid: Option<(GridForm, Vec<u32>)>,
    /// If it can be rounded to eight bits.
    rounded: Option<GridForm>,
    is_quantised: bool,
    /// Whether `fit` would add an error like its own.
    is_coarse: bool,
}

impl Found {
    fn in_checkpoint(checkpoint: &Checkpoint, spec: &MatrixSpec, looks_at_values: bool) -> Result<Self> {
        let tensor = checkpoint.weight(spec)?;
        let latent = || looks_at_values.then(|| GridForm::latent(&tensor))?.map(|form| (form, Vec::new()));
        let grid = GridForm::stored(&tensor).or_else(latent);
        tensor.release();
        let bits = grid.as_ref().map(|(form, _)| form.bits() as f64);
        // FP8 takes just eight bits, and has the precision of fewer.
        let stored_bits = tensor.quantised_bits().filter(|_| looks_at_values);
        let is_coarse = bits.is_some_and(|bits| bits < PRECISE_BITS)
            || stored_bits.is_some_and(|bits| bits <= PRECISE_BITS);
        Ok(Self {
            is_quantised: bits.or(stored_bits).is_some(),
            is_coarse,
            grid,
            rounded: GridForm::rounded(&tensor),
        })
    }
}

impl GridMatrices {
    /// Looks at every matrix that the `settings` leave to it. A binary or ternary model keeps only the coarse grids
    /// that its file states.
    pub fn find(
        checkpoint: &Checkpoint,
        native: &NativeMatrices,
        settings: &Settings<'_>,
        report: Report<'_>,
    ) -> Result<Self> {
        let mut grids = Self::default();
        if settings.repacking == Repacking::Never {
            return Ok(grids);
        }
        let config = &checkpoint.config;
        let in_blocks: Vec<_> = config.projections_of_blocks().collect();
        let mut found = HashMap::new();
        let share = examine::share_of(&in_blocks, report, |spec| {
            let looks_at_values = !native.are_most && native.grid(spec).is_none();
            found.insert(&spec.name, Found::in_checkpoint(checkpoint, spec, looks_at_values)?);
            Ok(found[&spec.name].is_quantised)
        })?;
        let is_wanted = settings.repacking == Repacking::Required
            || settings.keeps_floats
            || found.values().any(|own| own.is_coarse);
        grids.are_many = !native.are_most && is_wanted && share > 0.25;
        if !grids.are_many && !native.are_most {
            return Ok(grids);
        }

        for projection in &in_blocks {
            let own =
                projection.packable().filter_map(|spec| Some((spec, found.remove(&spec.name)?))).collect();
            grids.add(native, Some(&projection.name), own, LARGE);
        }
        let own_embedding = (!config.tied).then(|| config.embedding());
        for spec in [own_embedding, config.position_table(), config.own_table()].iter().flatten() {
            let own = Found::in_checkpoint(checkpoint, spec, grids.are_many)?;
            // A row is only looked up, so floats cost no time.
            grids.add(native, None, vec![(spec, own)], usize::MAX);
        }
        // Any other setting for the head is the user's own.
        if settings.head_stages == Some(Stages::Budgeted) && config.pooling.is_none() {
            let head = config.head();
            let source = if config.tied { &config.embedding() } else { &head.matrices[0] };
            let own = Found::in_checkpoint(checkpoint, source, grids.are_many)?;
            grids.add(native, (!config.tied).then_some(&head.name), vec![(&head.matrices[0], own)], 0);
        }
        Ok(grids)
    }

    /// Gives forms to `matrices` that share an input, whose columns keep their order unless it is a `projection`'s.
    /// Floats stay dense if they are fewer than `least_rounded`.
    fn add(
        &mut self,
        native: &NativeMatrices,
        projection: Option<&String>,
        matrices: Vec<(&MatrixSpec, Found)>,
        least_rounded: usize,
    ) {
        let is_kept = |(spec, own): &(&MatrixSpec, Found)| {
            own.grid.is_some() && own.is_coarse && native.grid(spec).is_none()
        };
        if !self.are_many && !matrices.iter().all(is_kept) {
            return;
        }
        let first = matrices.iter().find_map(|(_, own)| own.grid.as_ref()).filter(|_| projection.is_some());
        let order = first.map(|(_, order)| order.clone()).unwrap_or_default();
        for (spec, own) in matrices {
            let is_rounded = own.is_quantised || spec.weights() >= least_rounded;
            let kept = own.grid.filter(|(_, own)| *own == order).map(|(form, _)| form);
            self.forms
                .extend(kept.or(own.rounded.filter(|_| is_rounded)).map(|form| (spec.name.clone(), form)));
        }
        self.orders.extend(projection.filter(|_| !order.is_empty()).map(|name| (name.clone(), order)));
    }

    pub fn form(&self, spec: &MatrixSpec) -> Option<GridForm> {
        self.forms.get(&spec.name).copied()
    }

    pub fn order(&self, projection: &ProjectionSpec) -> Vec<u32> {
        self.orders.get(&projection.name).cloned().unwrap_or_default()
    }
}
