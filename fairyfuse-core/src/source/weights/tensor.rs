//! One tensor of a checkpoint, read in place.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use fairyfuse_families::{Mapping, Placement};
use rayon::prelude::*;

use super::encoded::Encoded;
use super::low_rank::LowRank;
use super::stored::StoredRows;
use crate::error::{Error, Result};
use crate::kernel::grid::Stretch;
use crate::kernel::{Cpu, Rotation};
use crate::os::Bytes;
use crate::quantize::{LARGEST_WEIGHT, Matrix, Precision, StoredGrid, largest_size};
use crate::source::encoding::Encoding;

/// How stored values become weights.
#[derive(Clone, Copy)]
enum Scaling {
    None,
    Times(f32),
    /// They are rounded to this step, to its negative or to zero.
    Ternary(f32),
}

/// A matrix, or a vector as a matrix of one row.
pub(crate) struct Tensor {
    path: PathBuf,
    name: String,
    stored: Box<dyn StoredRows>,
    scaling: Scaling,
    /// The stored rows and columns that it has, unless it has all in their order.
    row_order: Option<Vec<usize>>,
    column_order: Option<Vec<usize>>,
    mapping: Mapping,
    /// A rotation that is folded into the stored rows, and is undone as they are read.
    fold: Option<Arc<Rotation>>,
    /// What adapters add to it.
    changes: Vec<LowRank>,
    /// Whether its values have passed their check.
    is_sound: Arc<AtomicBool>,
}

impl Tensor {
    /// Takes the part of `bytes` that `placement` points at, if the shape that was `found` is the one that it implies.
    pub(in crate::source) fn new(
        path: &Path,
        placement: Placement,
        bytes: Bytes,
        encoding: Encoding,
        found: &[usize],
    ) -> Result<Self> {
        let stored = Encoded::new(path, &placement, bytes, encoding, found)?;
        Ok(Self::of_rows(path, placement, stored))
    }

    /// `stored` has the rows that `placement` spans.
    pub(in crate::source) fn of_rows(
        path: &Path,
        placement: Placement,
        stored: impl StoredRows + 'static,
    ) -> Self {
        let Placement { name, shape, span, entries, columns, mapping, .. } = placement;
        let (row_order, column_order) = if let [length] = shape[..] {
            let is_whole = entries.is_none() && span.len() == length;
            let entries = entries.unwrap_or_else(|| (0..span.len()).collect());
            (None, (!is_whole).then(|| entries.iter().map(|at| span.start + at).collect()))
        } else {
            (entries, columns)
        };
        Self {
            path: path.into(),
            name,
            stored: Box::new(stored),
            scaling: Scaling::None,
            row_order,
            column_order,
            mapping,
            fold: None,
            changes: Vec::new(),
            is_sound: Arc::default(),
        }
    }

    /// With the rotation taken out that is folded into it, if one is.
    pub(crate) fn unfolded(self, fold: Option<Arc<Rotation>>) -> Self {
        Self { fold, ..self }
    }

    /// With a `change` added, which has its size.
    pub(in crate::source) fn changed(mut self, change: LowRank) -> Self {
        self.changes.push(change);
        self
    }

    /// With every value times `scale`.
    pub(crate) fn scaled(self, scale: f32) -> Result<Self> {
        if !scale.is_finite() {
            return Err(self.damaged("a scale that is not finite"));
        }
        Ok(Self { scaling: Scaling::Times(scale), ..self })
    }

    /// With its values rounded as BitNet rounds latent weights: to a step of their mean size.
    pub(crate) fn made_ternary(self) -> Result<Self> {
        const LEAST_STEP: f32 = 1e-5;
        self.check_within(LARGEST_WEIGHT)?;
        let sums: Vec<f64> =
            self.stored.map_parts(|values| values.iter().map(|x| f64::from(x.abs())).sum()).collect();
        let (rows, columns) = self.stored.size();
        let mean = sums.iter().sum::<f64>() / (rows * columns) as f64;
        self.release();
        Ok(Self { scaling: Scaling::Ternary((mean as f32).max(LEAST_STEP)), ..self })
    }

    /// The bits of each value, if they are stored in a quantised type.
    pub fn quantised_bits(&self) -> Option<f64> {
        self.stored.quantised_bits()
    }

    /// Shares with others what is known of their values. They must be the same tensor of the same checkpoint.
    pub(in crate::source) fn sharing(self, is_sound: Arc<AtomicBool>) -> Self {
        Self { is_sound, ..self }
    }

    /// Checks that every value is defined, finite and not too large, unless that is known.
    pub fn check_values(&self) -> Result<()> {
        if !self.is_sound.load(Relaxed) {
            self.check_within(LARGEST_WEIGHT)?;
            self.release();
            self.is_sound.store(true, Relaxed);
        }
        Ok(())
    }

    fn check_within(&self, limit: f32) -> Result<()> {
        if !self.stored.has_valid_codes() {
            return Err(self.damaged("a code that is out of range for ternary weights"));
        }
        let mut largest = largest_size(&self.stored.map_parts(largest_size).collect::<Vec<_>>());
        if let Scaling::Times(scale) = self.scaling {
            largest *= scale.abs();
        }
        if self.mapping == Mapping::NegativeExp && largest.is_finite() {
            let most = self.stored.map_parts(|values| values.iter().copied().fold(0.0, f32::max));
            largest = most.reduce(|| 0.0, f32::max).exp();
        }
        let problem = match largest {
            _ if largest <= limit => {
                return self.changes.iter().try_for_each(|change| change.check(limit - largest));
            }
            _ if largest.is_finite() => format!("a value of size {largest:e}, where the limit is {limit}"),
            _ if self.quantised_bits().is_some() => "a scale that is not finite".into(),
            f32::INFINITY => "an infinite value".into(),
            _ => "NaN".into(),
        };
        Err(self.damaged(&problem))
    }

    fn damaged(&self, flaw: &str) -> Error {
        let problem =
            format!("tensor {} holds {flaw}; the checkpoint is damaged, so get it again", self.name);
        Error::invalid_file(&self.path, problem)
    }

    /// Whether it has the values of `other`, which has its shape.
    pub(crate) fn equals(&self, other: &Self) -> bool {
        let (rows, columns) = self.size();
        let scratch = || [vec![0.0; columns], vec![0.0; columns]];
        let rows = (0..rows).into_par_iter().map_init(scratch, |[ours, theirs], row| {
            self.read_row(row, ours);
            other.read_row(row, theirs);
            ours == theirs
        });
        rows.all(|is_equal| is_equal)
    }

    /// All its values, row after row.
    pub fn to_vec(&self) -> Vec<f32> {
        let (rows, columns) = self.size();
        let mut values = vec![0.0; rows * columns];
        values.chunks_mut(columns).enumerate().for_each(|(row, out)| self.read_row(row, out));
        values
    }

    fn stored_row(&self, row: usize) -> usize {
        self.stored.limit_memory(row);
        self.row_order.as_ref().map_or(row, |order| order[row])
    }

    fn read_stored_row(&self, row: usize, out: &mut [f32]) {
        self.stored.read(self.stored_row(row), out);
        match self.scaling {
            Scaling::None => {}
            Scaling::Times(scale) => out.iter_mut().for_each(|x| *x *= scale),
            Scaling::Ternary(step) => {
                let inverse = step.recip();
                // A half rounds to zero, the even one of its neighbours.
                out.iter_mut()
                    .for_each(|x| *x = if (*x * inverse).abs() > 0.5 { step.copysign(*x) } else { 0.0 });
            }
        }
    }

    /// What its stored values are multiplied by, if nothing else happens to them.
    fn gain(&self) -> Option<f32> {
        let scale = match self.scaling {
            Scaling::None => 1.0,
            Scaling::Times(scale) => scale,
            Scaling::Ternary(_) => return None,
        };
        let factor = match self.mapping {
            Mapping::Same => 1.0,
            Mapping::Times(factor) => factor,
            Mapping::PlusOne | Mapping::NegativeExp => return None,
        };
        (self.fold.is_none() && self.changes.is_empty()).then_some(scale * factor)
    }
}

impl Matrix for Tensor {
    fn size(&self) -> (usize, usize) {
        let (rows, columns) = self.stored.size();
        let len = |order: &Option<Vec<usize>>, all: usize| order.as_ref().map_or(all, Vec::len);
        (len(&self.row_order, rows), len(&self.column_order, columns))
    }

    fn precision(&self) -> Precision {
        let is_as_stored =
            matches!(self.scaling, Scaling::None) && self.fold.is_none() && self.changes.is_empty();
        if is_as_stored { self.stored.precision() } else { Precision::F32 }
    }

    fn read_row(&self, row: usize, out: &mut [f32]) {
        if let Some(order) = &self.column_order {
            let mut stored = vec![0.0; self.stored.size().1];
            self.read_stored_row(row, &mut stored);
            out.iter_mut().zip(order).for_each(|(out, &column)| *out = stored[column]);
        } else {
            self.read_stored_row(row, out);
        }
        match self.mapping {
            Mapping::Same => {}
            Mapping::PlusOne => out.iter_mut().for_each(|x| *x += 1.0),
            Mapping::NegativeExp => out.iter_mut().for_each(|x| *x = -x.exp()),
            Mapping::Times(factor) => out.iter_mut().for_each(|x| *x *= factor),
        }
        if let Some(rotation) = &self.fold {
            rotation.restore_weights(Cpu::best(), out);
        }
        self.changes.iter().for_each(|change| change.add_row(row, out));
    }

    fn release(&self) {
        self.stored.release();
    }

    fn stored_grid(&self) -> Option<StoredGrid> {
        let StoredGrid { mut scheme, mut order } = self.stored.grid()?;
        scheme.gain *= self.gain()?;
        if let Some(stored_columns) = self.column_order.as_ref().filter(|it| !it.is_sorted()) {
            let mut ours: Vec<_> = (0..stored_columns.len() as u32).collect();
            ours.sort_by_key(|&column| stored_columns[column as usize]);
            order = if order.is_empty() {
                ours
            } else {
                order.iter().map(|&at| ours.get(at as usize).copied()).collect::<Option<_>>()?
            };
        }
        (self.size().1 == self.stored.size().1).then_some(StoredGrid { scheme, order })
    }

    fn read_stretches(&self, row: usize, out: &mut [Stretch]) {
        self.stored.read_stretches(self.stored_row(row), out);
    }
}
