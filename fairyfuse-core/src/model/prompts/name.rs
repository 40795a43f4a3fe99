//! What a file of the prompt cache is called, which says what it holds.

use std::fmt;
use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::kernel::attention::PAGE;

/// It changes with the layout of the files or of a cache, and with any result of a pass.
const REVISION: u32 = 2;
/// The most pages in a file, so that the oldest can go a little at a time.
pub(super) const FILE_PAGES: usize = 32;
const ENDING: &str = ".prompt";

/// Half of a SHA-256, so that no client can make its prompt pass for another's.
pub(super) type Hash = [u8; 16];

fn hash(parts: [&[u8]; 2]) -> Hash {
    let digest = Sha256::new().chain_update(parts[0]).chain_update(parts[1]).finalize();
    std::array::from_fn(|at| digest[at])
}

pub(super) fn key(model: &[u8], settings: &str) -> Hash {
    hash([model, format!("{REVISION} {} {settings}", env!("CARGO_PKG_VERSION")).as_bytes()])
}

/// For each number of whole pages of `tokens`, from none on, a hash of those pages and of the `key`.
pub(super) fn hashes(key: Hash, is_long: bool, tokens: &[u32]) -> Vec<Hash> {
    let mut hashes = vec![hash([&key, &[is_long.into()]])];
    for page in tokens.chunks_exact(PAGE) {
        hashes.push(hash([&hashes[hashes.len() - 1], bytemuck::cast_slice(page)]));
    }
    hashes
}

/// A file has a cache's lasting parts for the pages from `start` to `end`. If those are equal, it has the passing parts there.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Name {
    pub start: usize,
    pub end: usize,
    /// The hashes of the prompt up to each of the two.
    from: Hash,
    pub to: Hash,
}

impl Name {
    pub fn new(hashes: &[Hash], Range { start, end }: Range<usize>) -> Self {
        Self { start, end, from: hashes[start], to: hashes[end] }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let [start, end, from, to] = *text.strip_suffix(ENDING)?.split('-').collect::<Vec<_>>() else {
            return None;
        };
        let [start, end] = [start, end].map(|page| page.parse::<u32>().ok().map(|page| page as usize));
        let [from, to] = [from, to].map(|hash| u128::from_str_radix(hash, 16).ok().map(u128::to_be_bytes));
        let name = Self { start: start?, end: end?, from: from?, to: to? };
        ((name.start..=name.start + FILE_PAGES).contains(&name.end) && name.to_string() == text)
            .then_some(name)
    }

    /// Whether it has pages that follow a start of the prompt with these `hashes`.
    pub fn starts_within(&self, hashes: &[Hash]) -> bool {
        self.start < self.end.min(hashes.len() - 1) && hashes[self.start] == self.from
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [self.from, self.to].map(u128::from_be_bytes);
        write!(f, "{}-{}-{from:032x}-{to:032x}{ENDING}", self.start, self.end)
    }
}
