//! A user's changes to the tuned choices.

use std::str::FromStr;

use crate::error::{Error, Result};
use crate::kernel::Entries;

/// Changes to the choices of kernel that were measured for each kind of CPU. The default changes none.
///
/// It is parsed from `key=value` pairs, with commas between them:
///
/// | Key | Values | Chooses |
/// | --- | --- | --- |
/// | `entries` | `bytes`, `words` | the tables for every pass that does not multiply |
/// | `bytes` | `vpermb`, `vpshufb`, `tbl` | the instruction that looks bytes up |
/// | `words` | `vpermb`, `vpermi2w`, `vpshufb`, `tbl` | the one that looks words up |
/// | `int8` | `vpdpbusd`, `vpmaddubsw`, `smmla`, `sdot` | the one that multiplies |
/// | `int8-from` | 2 or more | the fewest tokens for which a pass multiplies |
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// let mut options = fairyfuse::LoadOptions::default();
/// options.tuning = "entries=words,int8-from=16".parse()?;
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tuning {
    pub(crate) entries: Option<Entries>,
    pub(super) bytes: Option<&'static str>,
    pub(super) words: Option<&'static str>,
    pub(crate) multiplier: Option<&'static str>,
    pub(crate) int8_from: Option<usize>,
}

impl Tuning {
    /// Whether it changes anything that only inexact arithmetic uses.
    pub(crate) fn is_inexact(self) -> bool {
        self.entries == Some(Entries::Bytes)
            || self.bytes.is_some()
            || self.multiplier.is_some()
            || self.int8_from.is_some()
    }
}

impl FromStr for Tuning {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut tuning = Self::default();
        for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (key, value) = (key.trim(), value.trim());
            let wrong =
                |wanted: &str| Error::InvalidArgument(format!("`{key}` takes {wanted}, not {value:?}"));
            let one_of = |names: &[&'static str]| {
                names.iter().copied().find(|&name| name == value).ok_or_else(|| wrong(&names.join(" or ")))
            };
            match key {
                "entries" => {
                    let is_bytes = one_of(&["bytes", "words"])? == "bytes";
                    tuning.entries = Some(if is_bytes { Entries::Bytes } else { Entries::Words });
                }
                "bytes" => tuning.bytes = Some(one_of(&["vpermb", "vpshufb", "tbl"])?),
                "words" => tuning.words = Some(one_of(&["vpermb", "vpermi2w", "vpshufb", "tbl"])?),
                "int8" => tuning.multiplier = Some(one_of(&["vpdpbusd", "vpmaddubsw", "smmla", "sdot"])?),
                "int8-from" => {
                    let tokens = value.parse().ok().filter(|&tokens| tokens >= 2);
                    tuning.int8_from = Some(tokens.ok_or_else(|| wrong("a number of tokens, from 2 on"))?);
                }
                _ => {
                    return Err(Error::InvalidArgument(format!(
                        "there is no choice {key:?} to tune; give entries, bytes, words, int8 or int8-from"
                    )));
                }
            }
        }
        Ok(tuning)
    }
}
