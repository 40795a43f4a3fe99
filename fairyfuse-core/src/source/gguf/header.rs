//! Judges a model in GGUF by its headers, before the rest is downloaded.

use super::Gguf;
use super::parts::Parts;
use crate::error::Result;
use crate::source::folder::{Store, read_start};

/// Refuses what reading the whole of these `parts` would refuse, but for bad values. Gives the number of weights, or
/// zero if a header cannot be had.
pub(in crate::source) fn check(store: &mut dyn Store, parts: &[String]) -> Result<usize> {
    let mut files = Vec::new();
    for part in parts {
        let Some(file) = read_start(store, part, Gguf::parse_start)? else { return Ok(0) };
        files.push(file);
    }
    Ok(super::describe(Parts::new(files)?)?.config.weights())
}
