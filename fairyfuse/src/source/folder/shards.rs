//! The tensors in a checkpoint's safetensors files.

use std::path::{Path, PathBuf};

use safetensors::Dtype;

use super::quantization::{Quantization, SCALE};
use crate::error::{Error, Result};
use crate::format::container::{Container, Stored};
use crate::format::{Config, TensorSpec};
use crate::os::Bytes;
use crate::quantize::Matrix;
use crate::source::encoding::Encoding;
use crate::source::family::Family;
use crate::source::weights::placement::Placement;
use crate::source::weights::tensor::Order;
use crate::source::{Tensor, Tensors};

const EMBEDDING: &str = "embedding.weight";
const POSITIONS: &str = "positions.weight";
const HEAD: &str = "head.weight";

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

    pub fn has_embedding(&self) -> bool {
        self.find(EMBEDDING).is_some()
    }

    /// The tensor that FairyFuse calls `name`, where it is stored by itself.
    fn find(&self, name: &str) -> Option<Stored<'_>> {
        self.find_bare(&self.family.tensor_name(name)).map(|(_, _, stored)| stored)
    }

    /// A tensor's full name, its shard and itself. As in `transformers`, the last shard that has it wins.
    fn find_bare(&self, bare: &str) -> Option<(String, &Container, Stored<'_>)> {
        self.family.spellings(bare).into_iter().find_map(|name| {
            self.shards.iter().rev().find_map(|shard| Some((name.clone(), shard, shard.get(&name)?)))
        })
    }

    /// Does with tied weights what `transformers` does: one that is missing is the other, and two that differ both stay.
    pub fn settle_tying(&mut self, config: &mut Config) -> Result<Option<String>> {
        if !config.tied || self.find(HEAD).is_none() {
            return Ok(None);
        }
        if !self.has_embedding() {
            self.embedding_is_head = true;
            return Ok(None);
        }
        let shape = [config.vocabulary, config.hidden];
        let embedding = self.get(config, &TensorSpec::new(EMBEDDING.into(), &shape))?;
        let head = self.get(config, &TensorSpec::new(HEAD.into(), &shape))?;
        config.tied = embedding.equals(&head);
        embedding.release();
        head.release();
        let notice =
            "`tie_word_embeddings` is true, but the stored head differs from the embedding, so both are used";
        Ok((!config.tied).then(|| notice.into()))
    }

    /// A tensor's values as they are stored.
    fn stored(&self, placement: Placement) -> Result<Tensor> {
        let bare = &placement.name;
        let (own_name, shard, stored) =
            self.find_bare(bare).ok_or_else(|| missing(&self.folder, &self.family.usual_name(bare)))?;
        let transposed = self.family.transposed && bare.starts_with(&format!("{}.", self.family.blocks));
        let is_matrix = placement.shape.len() == 2;
        let (encoding, order) = match Encoding::of_dtype(stored.dtype) {
            Some(encoding) if transposed && is_matrix => (encoding, Order::Transposed),
            Some(encoding) => (encoding, Order::Plain),
            None if stored.dtype == Dtype::U8 && is_matrix && self.quantization.has_scales() => {
                (Encoding::FOUR_TRITS, Order::Quartered)
            }
            None => {
                let problem = format!(
                    "tensor {own_name} is {}, perhaps already quantised; convert a BF16, F16 or F32 checkpoint",
                    stored.dtype
                );
                return Err(Error::unsupported(&shard.path, problem));
            }
        };
        Tensor::new(
            &shard.path,
            Placement { name: own_name, ..placement },
            stored.bytes,
            encoding,
            order,
            stored.shape,
        )
    }

    /// The scale of a BitNet `layer`, if it has one. Packed weights must.
    fn scale(&self, layer: &str) -> Result<Option<f32>> {
        let name = format!("{layer}.{SCALE}");
        let is_packed = self.find(&format!("{layer}.weight")).is_some_and(|stored| stored.dtype == Dtype::U8);
        if !is_packed && self.find(&name).is_none() {
            return Ok(None);
        }
        let mut scale = [0.0];
        self.stored(Placement::whole(self.family.tensor_name(&name), &[1]))?.read_row(0, &mut scale);
        Ok(Some(scale[0]))
    }
}

impl Tensors for Shards {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        let is_linear = spec.shape.len() == 2 && ![EMBEDDING, POSITIONS].contains(&&*spec.name);
        let name = if spec.name == EMBEDDING && self.embedding_is_head { HEAD } else { &spec.name };
        let placement =
            self.family.placement(config, &TensorSpec::new(name.into(), &spec.shape), |name| self.has(name));
        let own_name = self.family.usual_name(&placement.name);
        let tensor = self.stored(placement)?;
        let layer = name.rsplit_once('.').map_or(name, |(layer, _)| layer);
        if is_linear && self.quantization.is_latent(own_name.trim_end_matches(".weight")) {
            return tensor.made_ternary();
        }
        let scale = if self.quantization.has_scales() { self.scale(layer)? } else { None };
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
