//! Checkpoints as people have them: where their files are, and what the files say.

#![forbid(unsafe_code)]

mod adapter;
mod encoding;
mod folder;
mod gguf;
#[cfg(feature = "hub")]
mod hub;
mod licence;
mod locate;
mod settings;
mod vocabulary;
mod weights;

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use fairyfuse_families::Family;

pub(crate) use self::adapter::AdapterFiles;
pub(crate) use self::gguf::file_names as gguf_names;
pub(crate) use self::licence::Licence;
pub(crate) use self::locate::Location;
pub(crate) use self::locate::hub_id::{HubId, Wanted};
pub use self::locate::installed::InstalledModel;
pub(crate) use self::weights::tensor::Tensor;

use self::locate::files::Files;
use self::locate::ollama::OllamaModel;
use self::weights::folds::Folds;
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::format::{Config, MatrixSpec, Sampling, TensorSpec, Tokens};
use crate::os::Need;
use crate::progress::Report;

/// A checkpoint, in FairyFuse's terms.
pub(crate) struct Checkpoint {
    family: &'static Family,
    pub config: Config,
    /// The text of a `tokenizer.json`.
    pub tokenizer: String,
    pub tokens: Tokens,
    pub sampling: Sampling,
    pub tensors: Box<dyn Tensors>,
    pub folds: Folds,
    /// What its files have that is not used, for the user to read.
    pub notices: Vec<String>,
    /// Once this is set, no more tensors are handed out, which ends any walk over them.
    pub cancel: Cancel,
    /// By tensor, whether its values have passed their check. A conversion asks for each several times.
    checked: RefCell<HashMap<String, Arc<AtomicBool>>>,
}

impl Checkpoint {
    pub fn tensor(&self, spec: &TensorSpec) -> Result<Tensor> {
        self.cancel.check()?;
        let is_sound = Arc::clone(self.checked.borrow_mut().entry(spec.name()).or_default());
        Ok(self.tensors.get(&self.config, spec)?.sharing(is_sound))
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
    /// Its entry in Ollama's store, if it lies there.
    ollama: Option<OllamaModel>,
    /// They are merged into its weights, in this order.
    pub adapters: Vec<AdapterFiles>,
}

/// Where a conversion is to go, for judging whether it will fit.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "hub"), expect(dead_code, reason = "only a download is judged before it is read"))]
pub(crate) struct Destination<'a> {
    pub path: &'a Path,
    /// About how many a weight will take, unless the source has fewer.
    pub bits: f64,
    /// How to send it elsewhere.
    pub remedy: &'static str,
    /// Whether a model that someone else has converted would do instead.
    pub is_optional: bool,
    /// What stops the work on the way there.
    pub cancel: Option<&'a Cancel>,
}

impl<'a> Destination<'a> {
    pub fn need(self, bytes: u64) -> Need<'a> {
        Need { path: self.path, bytes, what: "the converted model", remedy: self.remedy }
    }
}

impl Source {
    /// Every file that a conversion reads.
    pub fn paths(&self) -> Vec<PathBuf> {
        let mut paths = self.own_paths();
        paths.extend(self.ollama.iter().map(|model| model.manifest.clone()));
        paths.extend(self.adapters.iter().flat_map(AdapterFiles::paths));
        paths
    }

    fn own_paths(&self) -> Vec<PathBuf> {
        match &self.files {
            Files::Folder(files) => files.paths(),
            Files::Gguf(paths) => paths.clone(),
            Files::Converted(path) => vec![path.clone()],
        }
    }

    /// Its file, if it is a converted model already.
    pub fn converted(&self) -> Option<&Path> {
        if let Files::Converted(path) = &self.files { Some(path) } else { None }
    }

    /// Checks that downloaded weights still have their hashes. Other damage shows when a file is read.
    pub fn check_downloads(&self, report: Report<'_>) -> Result<()> {
        match self.downloaded {
            #[cfg(feature = "hub")]
            true => hub::check_weights(&self.own_paths(), report),
            _ => {
                let _ = report;
                Ok(())
            }
        }
    }

    pub fn read(&self) -> Result<Checkpoint> {
        let mut checkpoint = match &self.files {
            Files::Folder(files) => files.read()?,
            Files::Gguf(paths) => gguf::read(paths)?,
            Files::Converted(path) => {
                return Err(Error::invalid_file(
                    path,
                    "this is a converted model already; give its checkpoint",
                ));
            }
        };
        self.ollama.iter().try_for_each(|model| model.apply(&mut checkpoint))?;
        self.adapters.iter().try_fold(checkpoint, |checkpoint, adapter| adapter.merge_into(checkpoint))
    }
}
