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
use crate::source::encoding::Encoding;
use crate::source::{Tensor, Tensors};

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
        self.find_bare(&self.family.in_safetensors(config, spec).name).is_some()
    }

    /// A tensor's full name, its shard and itself. As in `transformers`, the last shard that has it wins.
    fn find_bare(&self, bare: &str) -> Option<(String, &Container, Stored<'_>)> {
        self.family.spellings(bare).into_iter().find_map(|name| {
            self.shards.iter().rev().find_map(|shard| Some((name.clone(), shard, shard.get(&name)?)))
        })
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

    fn required(&self, bare: &str) -> Result<(String, &Container, Stored<'_>)> {
        self.find_bare(bare).ok_or_else(|| missing(&self.folder, &self.family.usual_name(bare)))
    }

    /// A tensor's values as they are stored.
    fn stored(&self, mut placement: Placement) -> Result<Tensor> {
        if let Some(exponents) = placement.exponents.take() {
            return self.mxfp4(placement, &exponents);
        }
        let (own_name, shard, stored) = self.required(&placement.name)?;
        let has_trits =
            stored.dtype == Dtype::U8 && placement.shape.len() == 2 && self.quantization.has_scales();
        let Some(encoding) = Encoding::of_dtype(stored.dtype).or(has_trits.then_some(Encoding::FOUR_TRITS))
        else {
            let problem = format!(
                "tensor {own_name} is {}, perhaps already quantised; convert a BF16, F16 or F32 checkpoint",
                stored.dtype
            );
            return Err(Error::unsupported(&shard.path, problem));
        };
        placement.name = own_name;
        Tensor::new(&shard.path, placement, stored.bytes, encoding, stored.shape)
    }

    /// Its codes are bytes of `[.., row][block][16]`, and its `exponents` of `[.., row][block]`.
    fn mxfp4(&self, mut placement: Placement, exponents: &str) -> Result<Tensor> {
        let encoding = Encoding::MXFP4_CODES;
        let mut blocks = placement.shape.clone();
        let per_row = blocks.pop().unwrap_or(0).div_ceil(encoding.block_values);
        let bytes_of = |bare: &str, last: &[usize]| {
            let (name, shard, stored) = self.required(bare)?;
            let wanted = [&blocks[..], last].concat();
            if stored.dtype != Dtype::U8 || stored.shape != wanted {
                let (dtype, found) = (stored.dtype, stored.shape);
                let problem = format!(
                    "tensor {name} is {dtype} {found:?}, but the config implies U8 {wanted:?}; check that they belong together"
                );
                return Err(Error::invalid_file(&shard.path, problem));
            }
            Ok((name, shard, stored.bytes))
        };
        let exponents = bytes_of(exponents, &[per_row])?
            .2
            .slice(placement.span.start * per_row..placement.span.end * per_row);
        let (name, shard, codes) = bytes_of(&placement.name, &[per_row, encoding.block_bytes])?;
        let shape = placement.shape.clone();
        placement.name = name;
        Ok(Tensor::new(&shard.path, placement, codes, encoding, &shape)?.with_exponents(exponents))
    }

    /// The scale of the BitNet layer that has this `tensor`, if it has one. Packed weights must.
    fn scale(&self, tensor: &str) -> Result<Option<f32>> {
        let name = scale_of(tensor);
        let weight = self.find_bare(&format!("{}.weight", layer_of(tensor)));
        if weight.is_none_or(|(.., stored)| stored.dtype != Dtype::U8) && self.find_bare(&name).is_none() {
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
        let placement = self.family.in_safetensors(config, as_head.as_ref().unwrap_or(spec));
        let placement = placement.choose(|bare| self.find_bare(bare).is_some());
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
