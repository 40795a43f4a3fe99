//! Where a prompt pauses to be saved. Windows and states are only there to be saved when a pass has just ended.

use crate::kernel::attention::PAGE;
use crate::layer::Cache;

/// A shorter prompt is computed about as fast as it is found.
const LEAST_TOKENS: usize = 4 * PAGE;
/// A chat template may change the last tokens of a prompt once they are history, so those are not saved.
const TAIL: usize = 8;
/// Positions between the stops on the way, which save most of a prompt that is killed. Passing parts are large.
const STRIDE: usize = 1024;
const STRIDE_WITH_PASSING_PARTS: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Stops {
    stride: usize,
    /// Where it parts from a saved prompt, as others may too.
    fork: usize,
    last: usize,
}

impl Stops {
    /// For a prompt of `len` tokens, if that is worth saving.
    pub fn new(cache: &Cache, len: usize) -> Option<Self> {
        let stride = if cache.has_passing_parts() { STRIDE_WITH_PASSING_PARTS } else { STRIDE };
        let last = len.saturating_sub(TAIL) / PAGE * PAGE;
        (last >= LEAST_TOKENS).then_some(Self { stride, fork: 0, last })
    }

    pub(super) fn expect_fork(&mut self, position: usize) {
        self.fork = if position >= LEAST_TOKENS { position } else { 0 };
    }

    /// The first one after a `position`.
    pub fn after(&self, position: usize) -> Option<usize> {
        let stops = [(position + 1).next_multiple_of(self.stride), self.fork, self.last];
        stops.into_iter().filter(|&stop| position < stop && stop <= self.last).min()
    }

    pub fn has(&self, position: usize) -> bool {
        position > 0 && self.after(position - 1) == Some(position)
    }
}
