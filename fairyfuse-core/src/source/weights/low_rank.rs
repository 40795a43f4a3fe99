//! What an adapter adds to one matrix: the product of two narrow ones.

use std::path::PathBuf;

use crate::error::{Error, Result};
use crate::quantize::largest_size;

pub(in crate::source) struct LowRank {
    /// The adapter's file, and its name for the matrix.
    pub origin: (PathBuf, String),
    pub rank: usize,
    /// `[output][rank]`, with the adapter's scale in it.
    pub left: Vec<f32>,
    /// `[rank][input]`.
    pub right: Vec<f32>,
}

impl LowRank {
    pub fn add_row(&self, row: usize, out: &mut [f32]) {
        for (factor, inputs) in
            self.left[row * self.rank..][..self.rank].iter().zip(self.right.chunks(out.len()))
        {
            out.iter_mut().zip(inputs).for_each(|(out, x)| *out += factor * x);
        }
    }

    /// Checks that it cannot add more than `limit` to any weight.
    pub fn check(&self, limit: f32) -> Result<()> {
        if self.rank as f32 * largest_size(&self.left) * largest_size(&self.right) <= limit {
            return Ok(());
        }
        let (path, name) = &self.origin;
        let problem =
            format!("its change to {name} is huge or not finite; the adapter is damaged, so get it again");
        Err(Error::invalid_file(path, problem))
    }
}
