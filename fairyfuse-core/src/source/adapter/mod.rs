//! Merges a LoRA into a checkpoint's weights as they are read. The two may be in different formats.

mod gguf;
mod peft;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use fairyfuse_families::{Mapping, Placement};

use self::gguf::GgufAdapter;
use self::peft::PeftAdapter;
use super::gguf::Gguf;
use super::weights::low_rank::LowRank;
use super::weights::unused::left_out;
use super::{Checkpoint, Tensor, Tensors};
use crate::error::{Error, Result};
use crate::format::{Config, Role, TensorSpec};
use crate::os::Bytes;
use crate::progress::some_of;

/// An adapter whose files are there, and have not been read yet.
#[derive(Clone)]
pub(crate) enum AdapterFiles {
    /// Its settings and its weights.
    Peft([PathBuf; 2]),
    Gguf(PathBuf),
}

impl AdapterFiles {
    /// `path` is a GGUF file, or PEFT's folder or a file in it.
    pub fn find(path: &Path) -> Result<Self> {
        let is_folder = path.metadata().map_err(Error::io("open the adapter", path))?.is_dir();
        if !is_folder && Gguf::recognises(&Bytes::map(path)?) {
            return Ok(Self::Gguf(path.into()));
        }
        peft::files(path, is_folder).map(Self::Peft)
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Peft(paths) => paths.to_vec(),
            Self::Gguf(path) => vec![path.clone()],
        }
    }

    /// The name of its folder or its file.
    pub fn name(&self) -> String {
        let path = match self {
            Self::Peft([settings, _]) => {
                std::path::absolute(settings).ok().and_then(|it| Some(it.parent()?.into()))
            }
            Self::Gguf(path) => Some(path.clone()),
        };
        path.unwrap_or_default().file_name().unwrap_or_default().to_string_lossy().into()
    }

    pub(super) fn merge_into(&self, mut checkpoint: Checkpoint) -> Result<Checkpoint> {
        let adapter: Box<dyn Adapter> = match self {
            Self::Peft([settings, weights]) => {
                Box::new(PeftAdapter::open(settings, weights, checkpoint.family)?)
            }
            Self::Gguf(path) => Box::new(GgufAdapter::open(path)?),
        };
        let base = checkpoint.config.clone();
        if base.matrices().any(|matrix| checkpoint.folds.get(&matrix).is_some()) {
            return Err(Error::unsupported(
                adapter.path(),
                "an adapter for a model with rotated weights is not implemented",
            ));
        }
        // An adapter changes the embedding or the head, and never both through one tensor.
        let ends = [base.embedding(), base.head().matrices.remove(0)];
        checkpoint.config.tied &=
            ends.iter().all(|end| adapter.parts(&base, &end.weight_tensor()).names().next().is_none());

        let mut unused: BTreeSet<_> = adapter.names().into_iter().collect();
        let count = unused.len();
        for spec in checkpoint.config.tensors() {
            adapter.parts(&checkpoint.config, &spec).names().for_each(|name| _ = unused.remove(name));
        }
        let is_unused = unused.len() == count;
        unused.retain(|name| left_out(checkpoint.family, name).is_none());
        if is_unused || !unused.is_empty() {
            let tensors =
                if unused.is_empty() { "any of its tensors".into() } else { some_of(unused.iter(), 4) };
            let problem = format!(
                "the model has no place for {tensors}; give the base model that the adapter was trained on"
            );
            return Err(Error::unsupported(adapter.path(), problem));
        }
        checkpoint.tensors = Box::new(Merged { tensors: checkpoint.tensors, base, adapter });
        Ok(checkpoint)
    }
}

/// An adapter's file, in either format.
trait Adapter {
    fn path(&self) -> &Path;
    fn names(&self) -> Vec<String>;
    fn shape(&self, name: &str) -> Option<&[usize]>;
    fn tensor(&self, placement: Placement) -> Result<Tensor>;
    /// What it has for one tensor of a model.
    fn parts(&self, config: &Config, spec: &TensorSpec) -> Parts;
    /// What the product of the factors of the tensor `name` is multiplied by.
    fn scale(&self, name: &str, rank: usize) -> f32;
}

struct Parts {
    /// Where the whole tensor would lie, in the adapter's format.
    placement: Placement,
    /// Whether the adapter has it, to take the place of the model's.
    is_replaced: bool,
    /// That of the outputs, and that of the inputs.
    factors: Option<[Factor; 2]>,
}

struct Factor {
    name: String,
    is_transposed: bool,
}

impl Parts {
    fn names(&self) -> impl Iterator<Item = &String> {
        let factors = self.factors.iter().flatten().map(|factor| &factor.name);
        factors.chain(self.is_replaced.then_some(&self.placement.name))
    }
}

struct Merged {
    tensors: Box<dyn Tensors>,
    /// The model before it, whose head may be tied.
    base: Config,
    adapter: Box<dyn Adapter>,
}

impl Tensors for Merged {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        let Parts { placement, is_replaced, factors } = self.adapter.parts(config, spec);
        let tensor = match spec.id.role {
            _ if is_replaced => self.adapter.tensor(placement.clone())?,
            Role::Head if self.base.tied && spec.shape.len() == 2 => {
                self.tensors.get(&self.base, &self.base.embedding().weight_tensor())?
            }
            _ => self.tensors.get(&self.base, spec)?,
        };
        match factors {
            Some(factors) => Ok(tensor.changed(self.change(placement, factors)?)),
            None => Ok(tensor),
        }
    }
}

impl Merged {
    /// The outputs of a `whole` matrix are placed as its rows are, and the inputs as its columns.
    fn change(&self, whole: Placement, [of_outputs, of_inputs]: [Factor; 2]) -> Result<LowRank> {
        let origin = (self.adapter.path().to_owned(), whole.name.clone());
        let stored = self.adapter.shape(&of_outputs.name).unwrap_or_default();
        let rank = if of_outputs.is_transposed { stored.first() } else { stored.last() }
            .map_or(1, |&rank| rank.max(1));
        let ([stack @ .., rows, columns], Mapping::Same | Mapping::Times(_)) =
            (&whole.shape[..], whole.mapping)
        else {
            return Err(Error::unsupported(
                &origin.0,
                format!("it changes {}, which is no matrix", origin.1),
            ));
        };
        let first = whole.span.start / rows * rank;
        let mut right = Placement::whole(of_inputs.name, &[stack, &[rank, *columns]].concat());
        (right.span, right.is_transposed) = (first..first + rank, of_inputs.is_transposed);
        right.columns.clone_from(&whole.columns);
        let mut left = Placement::whole(of_outputs.name, &[stack, &[*rows, rank]].concat());
        (left.span, left.entries, left.mapping) = (whole.span, whole.entries, whole.mapping);
        left.is_transposed = of_outputs.is_transposed;

        let left = self.adapter.tensor(left)?.scaled(self.adapter.scale(&origin.1, rank))?.to_vec();
        Ok(LowRank { origin, rank, left, right: self.adapter.tensor(right)?.to_vec() })
    }
}
