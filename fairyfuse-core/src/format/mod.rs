//! The `.fairy` file, where conversion and loading meet. `docs/file-format.md` specifies it.

#![forbid(unsafe_code)]

pub(crate) mod container;
mod flat;
mod grid;
mod manifest;
mod packed;
mod reader;
mod writer;

pub(crate) use fairyfuse_families::description::*;
pub(crate) use flat::FlatConfig;
pub(crate) use grid::GridWeights;
pub(crate) use manifest::{Conversion, Manifest, Sampling, Tokens};
pub(crate) use packed::{InputTransform, PackedWeights, tensor_names};
pub(crate) use reader::{ModelFile, Storage};
pub(crate) use writer::{Bookmark, Entry, Writer};

const FORMAT: &str = "fairyfuse";
const VERSION: u32 = 3;
const ALIGNMENT: usize = 64;

/// The tensor that holds `tokenizer.json`.
pub(crate) const TOKENIZER: &str = "tokenizer";
/// The optional tensor with the KL divergence that a KV cache of bytes is estimated to cost.
pub(crate) const CACHE_COST: &str = "cache_cost";
/// The last tensor: a checksum for each tensor before it, their count, the header's checksum, and
/// a checksum of all that.
const CHECKSUMS: &str = "checksums";

fn checksum(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}
