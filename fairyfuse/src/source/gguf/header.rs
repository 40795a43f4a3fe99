//! Judges a GGUF file by its first bytes, before the rest is downloaded.

use std::path::Path;

use fairyfuse_families::{Family, GgufFile, Metadata};

use super::{Gguf, tokenizer};
use crate::error::{Error, Result};
use crate::os::Bytes;

/// They hold the header of a model that has 262,144 tokens and their merges.
pub(in crate::source) const FIRST_BYTES: u64 = 20 << 20;

/// Fails only if the file has a family, a setting or a tokenizer that is not implemented. Any other fault may be one of
/// a header that goes on past this `start`, or in another part.
pub(in crate::source) fn check(path: &Path, start: &[u8]) -> Result<()> {
    let read = || {
        let header = Header(Gguf::parse_tables(path, Bytes::copy_of(start)?)?);
        let (family, ..) = Family::read_gguf(&Metadata::new(&header))?;
        tokenizer::json(&header.0, family)
    };
    match Gguf::recognises(start).then(read) {
        Some(Err(refusal @ Error::Unsupported { .. })) => Err(refusal),
        _ => Ok(()),
    }
}

struct Header(Gguf);

impl GgufFile for Header {
    fn path(&self) -> &Path {
        &self.0.path
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().collect()
    }

    fn numbers(&self, key: &str) -> Option<Vec<f64>> {
        self.0.numbers(key)
    }

    fn text(&self, key: &str) -> Option<String> {
        self.0.text(key)
    }

    fn shape(&self, tensor: &str) -> Option<&[usize]> {
        self.0.shape(tensor)
    }

    /// Such tensors are factors of RoPE, and their values are not here.
    fn vector(&self, tensor: &str, len: usize) -> Result<Vec<f32>, String> {
        const MOST_FACTORS: usize = 1 << 16;
        (len <= MOST_FACTORS).then(|| vec![1.0; len]).ok_or_else(|| format!("{tensor} is too long"))
    }
}
