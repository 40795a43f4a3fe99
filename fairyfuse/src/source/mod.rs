//! Checkpoints as people have them: where their files are, and what the files say.

#![forbid(unsafe_code)]

mod family;
mod folder;
#[cfg(feature = "hub")]
mod hub;
mod location;
mod settings;
mod tensor;

use std::path::PathBuf;

pub(crate) use location::Location;
pub(crate) use tensor::Tensor;

use crate::Result;
use crate::format::{Config, Sampling, Tokens};

/// A checkpoint, in FairyFuse's terms.
pub(crate) struct Checkpoint {
    pub config: Config,
    /// The text of a `tokenizer.json`.
    pub tokenizer: String,
    pub tokens: Tokens,
    pub sampling: Sampling,
    pub tensors: Box<dyn Tensors>,
}

/// A checkpoint's weights.
pub(crate) trait Tensors {
    /// The tensor that FairyFuse calls `name`, such as `blocks.0.q.weight`, which must have `shape`.
    fn get(&self, name: &str, shape: &[usize]) -> Result<Tensor>;
}

/// A checkpoint whose files are all on this machine, and have not been read yet.
pub(crate) struct Source {
    /// The folder's name, or the hub id.
    pub name: String,
    /// Why it looks like the work of Fairy2i, if it does.
    pub fairy2i_sign: Option<String>,
    files: folder::Files,
}

impl Source {
    /// Every file that a conversion reads.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.files.paths()
    }

    pub fn read(&self) -> Result<Checkpoint> {
        self.files.read()
    }
}
