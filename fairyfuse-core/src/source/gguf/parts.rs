//! A model in one GGUF file, or split over several. The first part has the metadata, and each has some tensors.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use fairyfuse_families::{GgufFile, Placement};

use super::Gguf;
use super::file_names::Part;
use crate::error::{Error, Result};
use crate::os::Bytes;
use crate::source::Tensor;

/// The files of the model that the one at `path` belongs to, in their order. They all exist.
pub(in crate::source) fn find(path: &Path) -> Result<Vec<PathBuf>> {
    let Some(part) = path.file_name().and_then(|name| Part::of(name.to_str()?)) else {
        return Ok(vec![path.into()]);
    };
    // A file that was joined may have kept the name of a part.
    if stated_count(&open(path)?) == 1 {
        return Ok(vec![path.into()]);
    }
    let paths: Vec<_> = part.all().map(|name| path.with_file_name(name)).collect();
    match paths.iter().find(|path| !path.exists()) {
        Some(missing) => Err(missing_part(missing)),
        None => Ok(paths),
    }
}

pub(in crate::source) fn missing_part(path: &Path) -> Error {
    Error::invalid_file(path, "this part of a split model is missing; get every part, into one folder")
}

fn open(path: &Path) -> Result<Gguf> {
    Gguf::parse(path, Bytes::map(path)?)
}

fn stated_count(file: &Gguf) -> usize {
    file.number("split.count").map_or(1, |count| (count as usize).max(1))
}

/// There is at least one.
pub(super) struct Parts(Vec<Gguf>);

impl Parts {
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        Self::new(paths.iter().map(|path| open(path)).collect::<Result<_>>()?)
    }

    pub fn new(files: Vec<Gguf>) -> Result<Self> {
        let mut names = HashSet::new();
        for (index, file) in files.iter().enumerate() {
            let count = stated_count(file);
            let number = file.number("split.no").filter(|_| count > 1).unwrap_or(0.0) + 1.0;
            if count != files.len() || number != (index + 1) as f64 {
                return Err(file.invalid(format!(
                    "it is part {number} of {count} of a split model; get every part, under its own name, \
                     which ends as in -00001-of-{count:05}.gguf"
                )));
            }
            if let Some(name) = file.tensor_names().find(|name| !names.insert(*name)) {
                return Err(
                    file.invalid(format!("tensor {name} is in an earlier part too; get all parts again"))
                );
            }
        }
        Ok(Self(files))
    }

    /// The part that has the metadata.
    pub fn first(&self) -> &Gguf {
        &self.0[0]
    }

    /// The part that has the tensor `name`, or else the first.
    pub fn holder(&self, name: &str) -> &Gguf {
        self.0.iter().find(|file| file.shape(name).is_some()).unwrap_or(self.first())
    }

    pub fn shape(&self, name: &str) -> Option<&[usize]> {
        self.holder(name).shape(name)
    }

    pub fn tensor_names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(Gguf::tensor_names)
    }

    pub fn tensor(&self, placement: Placement) -> Result<Tensor> {
        self.holder(&placement.name).tensor(placement)
    }

    /// The name of the tensor that scales a `weight` of small floats, if there is one.
    pub fn scale_of(&self, weight: &str) -> Option<String> {
        let name = format!("{}.scale", weight.strip_suffix(".weight")?);
        (self.shape(&name).is_some() && self.holder(weight).describe(weight).ok()?.0.takes_a_scale())
            .then_some(name)
    }
}

impl GgufFile for Parts {
    fn path(&self) -> &Path {
        &self.first().path
    }

    fn keys(&self) -> Vec<&str> {
        self.first().keys().collect()
    }

    fn numbers(&self, key: &str) -> Option<Vec<f64>> {
        self.first().numbers(key)
    }

    fn text(&self, key: &str) -> Option<String> {
        self.first().text(key)
    }

    fn shape(&self, tensor: &str) -> Option<&[usize]> {
        Self::shape(self, tensor)
    }

    fn vector(&self, tensor: &str, len: usize) -> Result<Vec<f32>, String> {
        const MOST_FACTORS: usize = 1 << 16;
        if !self.holder(tensor).is_whole() {
            // Such tensors are factors of RoPE, and any values serve to judge a header.
            return (len <= MOST_FACTORS)
                .then(|| vec![1.0; len])
                .ok_or_else(|| format!("{tensor} is too long"));
        }
        let found = self.tensor(Placement::whole(tensor.into(), &[len.max(1)]));
        found.map(|tensor| tensor.to_vec()).map_err(|error| match error {
            Error::InvalidFile { problem, .. } | Error::Unsupported { problem, .. } => problem,
            other => other.to_string(),
        })
    }
}
