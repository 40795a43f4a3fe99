//! A Hadamard rotation that a checkpoint has folded into its weights, as Bonsai 2 has.
//!
//! A listed matrix takes `H (signs * x)` in place of `x`, and a listed embedding's row is `signs * H(row)`. Both come
//! to the same: the stored rows are the true ones after a [`Rotation`] whose gains are the signs.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::format::{Config, MatrixSpec, ProjectionSpec};
use crate::kernel::Rotation;

/// A rotation as a checkpoint describes it.
pub(crate) struct StatedFolds {
    /// The values that one transform mixes.
    pub size: usize,
    /// By the width of an input. `None` if they are all positive.
    pub signs: Option<HashMap<usize, Vec<f64>>>,
    /// The checkpoint's names for the tensors that have it.
    pub tensors: BTreeSet<String>,
    /// Whether it says that the head is a rotated embedding.
    pub is_tied: bool,
}

/// By matrix, the rotation of its input.
#[derive(Default)]
pub(crate) struct Folds(HashMap<String, Arc<Rotation>>);

impl Folds {
    pub fn get(&self, matrix: &MatrixSpec) -> Option<Arc<Rotation>> {
        self.0.get(&matrix.name).cloned()
    }
}

impl StatedFolds {
    /// Finds the model's matrices among the listed tensors. `names` gives all that a matrix may be stored as.
    pub fn resolve(
        &self,
        config: &Config,
        names: impl Fn(&MatrixSpec) -> Vec<String>,
    ) -> Result<Folds, String> {
        let mut folds = HashMap::new();
        let mut by_width: HashMap<usize, Arc<Rotation>> = HashMap::new();
        let mut unknown: BTreeSet<_> = self.tensors.iter().collect();
        for projection in [ProjectionSpec::of(config.embedding())].into_iter().chain(config.projections()) {
            let mut plain = None;
            for matrix in projection.packable() {
                let listed: Vec<_> =
                    names(matrix).into_iter().filter(|name| self.tensors.contains(name)).collect();
                if listed.is_empty() {
                    plain = Some(&matrix.name);
                    continue;
                }
                listed.iter().for_each(|name| _ = unknown.remove(name));
                let rotation = match by_width.get(&matrix.inputs) {
                    Some(rotation) => Arc::clone(rotation),
                    None => Arc::new(self.rotation(matrix.inputs)?),
                };
                by_width.insert(matrix.inputs, Arc::clone(&rotation));
                folds.insert(matrix.name.clone(), rotation);
            }
            if let Some(plain) = plain
                && let Some(rotated) = projection.packable().find(|matrix| folds.contains_key(&matrix.name))
            {
                let rotated = &rotated.name;
                return Err(format!("it rotates {rotated} and not {plain}, which has the same input"));
            }
        }
        if let Some(name) = unknown.first() {
            return Err(format!(
                "it lists {name:.200}, which is no matrix of this model that can take a rotation"
            ));
        }
        let folds = Folds(folds);
        self.check_tying(config, &folds)?;
        Ok(folds)
    }

    fn check_tying(&self, config: &Config, folds: &Folds) -> Result<(), String> {
        let embedding = folds.get(&config.embedding()).is_some();
        let head = folds.get(&config.head().matrices[0]).is_some();
        let is_sound =
            if self.is_tied { config.tied && embedding } else { !(config.tied && (embedding || head)) };
        if is_sound {
            return Ok(());
        }
        Err("`tied_output` must be true just where the head is tied to a rotated embedding".into())
    }

    fn rotation(&self, width: usize) -> Result<Rotation, String> {
        let signs = match &self.signs {
            None => vec![1.0; width],
            Some(signs) => signs
                .get(&width)
                .filter(|signs| signs.len() == width && signs.iter().all(|sign| sign.abs() == 1.0))
                .ok_or_else(|| format!("it lacks {width} signs, each 1 or -1, for the inputs of that width"))?
                .iter()
                .map(|&sign| sign as f32)
                .collect(),
        };
        let size = self.size;
        Rotation::overlapping(signs, size)
            .filter(|_| width.is_multiple_of(size))
            .ok_or_else(|| format!("its block size of {size} must be a power of two that divides {width}"))
    }
}

/// What to say of a `problem` that [`StatedFolds::resolve`] found.
pub(crate) fn refusal(problem: &str) -> String {
    format!("the Hadamard rotation cannot be applied: {problem}; get the model again, as it was published")
}
