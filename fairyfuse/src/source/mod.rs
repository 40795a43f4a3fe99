//! Checkpoints as people have them: where their files are, and what the files say.

#![forbid(unsafe_code)]

mod encoding;
mod folder;
mod gguf;
#[cfg(feature = "hub")]
mod hub;
mod locate;
mod settings;
mod vocabulary;
mod weights;

use std::path::PathBuf;

pub(crate) use self::gguf::file_names as gguf_names;
pub(crate) use self::locate::Location;
pub(crate) use self::locate::hub_id::{HubId, Wanted};
pub(crate) use self::weights::tensor::Tensor;

use self::locate::files::Files;
use self::weights::folds::Folds;
use crate::error::Result;
use crate::format::{Config, MatrixSpec, Sampling, TensorSpec, Tokens};
use crate::progress::Report;

/// A checkpoint, in FairyFuse's terms.
pub(crate) struct Checkpoint {
    pub config: Config,
    /// The text of a `tokenizer.json`.
    pub tokenizer: String,
    pub tokens: Tokens,
    pub sampling: Sampling,
    pub tensors: Box<dyn Tensors>,
    pub folds: Folds,
    /// What its files have that is not used, for the user to read.
    pub notices: Vec<String>,
}

impl Checkpoint {
    pub fn tensor(&self, spec: &TensorSpec) -> Result<Tensor> {
        self.tensors.get(&self.config, spec)
    }

    /// A matrix that takes its input as it is.
    pub fn weight(&self, spec: &MatrixSpec) -> Result<Tensor> {
        Ok(self.folded_weight(spec)?.unfolded(self.folds.get(spec)))
    }

    /// A matrix as it is stored, which takes its input after the rotation in [`folds`](Self::folds), if it has one.
    pub fn folded_weight(&self, spec: &MatrixSpec) -> Result<Tensor> {
        self.tensor(&spec.weight_tensor())
    }
}

/// A checkpoint's weights.
pub(crate) trait Tensors {
    /// One tensor of the model of `config`.
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor>;
}

/// A checkpoint whose files are all on this machine, and have not been read yet.
pub(crate) struct Source {
    /// The folder's name, or the hub id.
    pub name: String,
    /// Why it looks like the work of Fairy2i, if it does.
    pub fairy2i_sign: Option<String>,
    files: Files,
    /// Whether its files lie in the hub's cache.
    downloaded: bool,
}

impl Source {
    /// Every file that a conversion reads.
    pub fn paths(&self) -> Vec<PathBuf> {
        match &self.files {
            Files::Folder(files) => files.paths(),
            Files::Gguf(paths) => paths.clone(),
        }
    }

    /// Checks that downloaded weights still have their hashes. Other damage shows when a file is read.
    pub fn check_downloads(&self, report: Report<'_>) -> Result<()> {
        match self.downloaded {
            #[cfg(feature = "hub")]
            true => hub::check_weights(&self.paths(), report),
            _ => {
                let _ = report;
                Ok(())
            }
        }
    }

    pub fn read(&self) -> Result<Checkpoint> {
        match &self.files {
            Files::Folder(files) => files.read(),
            Files::Gguf(paths) => gguf::read(paths),
        }
    }
}
