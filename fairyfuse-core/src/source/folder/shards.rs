//! The tensors in a checkpoint's safetensors files.

use std::path::{Path, PathBuf};

use fairyfuse_families::{Family, Placement};
use safetensors::Dtype;

use super::quantization::{Quantization, layer_of, scale_of};
use crate::error::{Error, Result};
use crate::format::container::{Container, Stored};
use crate::format::{Config, Id, Role, TensorSpec};
use crate::os::Bytes;
use crate::quantize::Matrix;
use crate::source::{Tensor, Tensors};

/// A tensor, under its full name.
pub(super) struct Found<'a> {
    pub name: String,
    /// Of its shard.
    pub path: &'a Path,
    pub stored: Stored<'a>,
}

pub(super) struct Shards {
    folder: PathBuf,
    family: &'static Family,
    shards: Vec<Container>,
    pub quantization: Quantization,
    /// Whether a tied embedding was saved under the head's name alone.
    embedding_is_head: bool,
}

impl Shards {
    pub fn open(folder: &Path, names: &[String], family: &'static Family) -> Result<Self> {
        let open = |name: &String| {
            let path = folder.join(name);
            Container::parse(&path, Bytes::map(&path)?, "safetensors")
        };
        let shards = names.iter().map(open).collect::<Result<_>>()?;
        Ok(Self {
            folder: folder.into(),
            family,
            shards,
            quantization: Quantization::None,
            embedding_is_head: false,
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.shards.iter().flat_map(|shard| &shard.tensors).map(|(name, _)| name.as_str())
    }

    /// Whether it has a tensor of just this name.
    pub fn has(&self, name: &str) -> bool {
        self.shards.iter().any(|shard| shard.get(name).is_some())
    }

    pub fn has_embedding(&self, config: &Config) -> bool {
        self.has_own(config, &config.embedding().weight_tensor())
    }

    fn has_own(&self, config: &Config, spec: &TensorSpec) -> bool {
        let name = self.family.in_safetensors(config, spec).name;
        self.find_bare(&name).is_some() || self.has_codes(&name)
    }

    /// As in `transformers`, the last shard that has it wins.
    pub fn find_bare(&self, bare: &str) -> Option<Found<'_>> {
        self.family.spellings(bare).into_iter().find_map(|name| {
            let (shard, stored) =
                self.shards.iter().rev().find_map(|shard| Some((shard, shard.get(&name)?)))?;
            Some(Found { name, path: &shard.path, stored })
        })
    }

    /// Whether words of codes take the place of this `weight`.
    fn has_codes(&self, weight: &str) -> bool {
        self.quantization.codes_of(weight).is_some_and(|codes| self.find_bare(&codes).is_some())
    }

    pub fn placement(&self, config: &Config, spec: &TensorSpec) -> Placement {
        self.family
            .in_safetensors(config, spec)
            .choose(|bare| self.find_bare(bare).is_some() || self.has_codes(bare))
    }

    /// Does with tied weights what `transformers` does: one that is missing is the other, and two that differ both stay.
    pub fn settle_tying(&mut self, config: &mut Config) -> Result<Option<String>> {
        let head = config.head().matrices[0].weight_tensor();
        if !config.tied || !self.has_own(config, &head) {
            return Ok(None);
        }
        if !self.has_embedding(config) {
            self.embedding_is_head = true;
            return Ok(None);
        }
        let embedding = self.get(config, &config.embedding().weight_tensor())?;
        let head = self.get(config, &head)?;
        config.tied = embedding.equals(&head);
        embedding.release();
        head.release();
        let notice =
            "`tie_word_embeddings` is true, but the stored head differs from the embedding, so both are used";
        Ok((!config.tied).then(|| notice.into()))
    }

    pub fn required(&self, bare: &str) -> Result<Found<'_>> {
        self.find_bare(bare).ok_or_else(|| missing(&self.folder, &self.family.usual_name(bare)))
    }

    /// A tensor's values as they are stored.
    pub fn stored(&self, mut placement: Placement) -> Result<Tensor> {
        if let Some(exponents) = placement.exponents.take() {
            return self.mxfp4(placement, &exponents);
        }
        if let Quantization::Grouped(packing) = self.quantization
            && self.has_codes(&placement.name)
        {
            return self.grouped(placement, packing);
        }
        let Found { name, path, stored } = self.required(&placement.name)?;
        let encoding = self.quantization.encoding(path, &name, stored.dtype, &placement)?;
        if let Quantization::Fp8 { block } = self.quantization
            && encoding.is_fp8()
        {
            return self.fp8(placement, encoding, block);
        }
        placement.name = name;
        Tensor::new(path, placement, stored.bytes, encoding, stored.shape)
    }

    /// The scale of the BitNet layer that has this `tensor`, if it has one. Packed weights must.
    fn scale(&self, tensor: &str) -> Result<Option<f32>> {
        let name = scale_of(tensor);
        let weight = self.find_bare(&format!("{}.weight", layer_of(tensor)));
        if weight.is_none_or(|found| found.stored.dtype != Dtype::U8) && self.find_bare(&name).is_none() {
            return Ok(None);
        }
        let mut scale = [0.0];
        self.stored(Placement::whole(name, &[1]))?.read_row(0, &mut scale);
        Ok(Some(scale[0]))
    }
}

impl Tensors for Shards {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        let is_linear = spec.shape.len() == 2
            && !matches!(spec.id.role, Role::Embedding | Role::Positions | Role::Convolution);
        let as_head = (spec.id.role == Role::Embedding && self.embedding_is_head)
            .then(|| TensorSpec::weight(Id::outer(Role::Head), &spec.shape));
        let placement = self.placement(config, as_head.as_ref().unwrap_or(spec));
        let bare = placement.name.clone();
        let tensor = self.stored(placement)?;
        if is_linear && self.quantization.is_latent(layer_of(&self.family.usual_name(&bare))) {
            return tensor.made_ternary();
        }
        let scale = if self.quantization.has_scales() { self.scale(&bare)? } else { None };
        match (scale, &self.quantization) {
            (Some(scale), Quantization::Multiplied) => tensor.scaled(scale),
            (Some(scale), _) if is_linear => {
                tensor.scaled(if scale.is_finite() { scale.recip() } else { scale })
            }
            _ => Ok(tensor),
        }
    }
}

pub(super) fn missing(path: &Path, name: &str) -> Error {
    let problem =
        format!("tensor {name} is missing; check that the weights are whole and belong to this config.json");
    Error::invalid_file(path, problem)
}
