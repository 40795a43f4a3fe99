//! A LoRA as llama.cpp converts it.

use std::path::Path;

use fairyfuse_families::{Family, Placement};

use super::{Adapter, Factor, Parts};
use crate::error::Result;
use crate::format::{Config, Role, TensorSpec};
use crate::os::Bytes;
use crate::source::Tensor;
use crate::source::gguf::Gguf;

pub(super) struct GgufAdapter {
    file: Gguf,
    family: &'static Family,
}

impl GgufAdapter {
    pub fn open(path: &Path) -> Result<Self> {
        let file = Gguf::parse(path, Bytes::map(path)?)?;
        let architecture = file.text("general.architecture").unwrap_or_default();
        let problem = match Family::of_architecture(&architecture) {
            _ if file.text("adapter.type").as_deref() != Some("lora") => {
                "this is no LoRA; make one with llama.cpp's convert_lora_to_gguf.py, or give PEFT's folder"
                    .into()
            }
            _ if file.keys().any(|key| key.starts_with("adapter.alora.")) => {
                "an activated LoRA applies to some tokens alone, so it cannot be merged".into()
            }
            Some(family) => return Ok(Self { file, family }),
            None => format!("unknown architecture `{architecture:.60}`; give an adapter for this model"),
        };
        Err(file.unsupported(problem))
    }
}

impl Adapter for GgufAdapter {
    fn path(&self) -> &Path {
        &self.file.path
    }

    fn names(&self) -> Vec<String> {
        self.file.tensor_names().map(Into::into).collect()
    }

    fn shape(&self, name: &str) -> Option<&[usize]> {
        self.file.shape(name)
    }

    fn tensor(&self, placement: Placement) -> Result<Tensor> {
        self.file.tensor(placement)
    }

    fn parts(&self, config: &Config, spec: &TensorSpec) -> Parts {
        let has_factors = |name: &str| self.shape(&format!("{name}.lora_a")).is_some();
        let placement =
            self.family.in_gguf(config, spec).choose(|name| has_factors(name) || self.shape(name).is_some());
        let factor =
            |end, is_transposed| Factor { name: format!("{}.lora_{end}", placement.name), is_transposed };
        let factors = has_factors(&placement.name).then(|| match spec.id.role {
            Role::Embedding => [factor('a', false), factor('b', true)],
            _ => [factor('b', false), factor('a', false)],
        });
        Parts { is_replaced: self.shape(&placement.name).is_some(), placement, factors }
    }

    fn scale(&self, _: &str, rank: usize) -> f32 {
        self.file
            .number("adapter.lora.alpha")
            .filter(|&alpha| alpha != 0.0)
            .map_or(1.0, |alpha| alpha as f32 / rank as f32)
    }
}
