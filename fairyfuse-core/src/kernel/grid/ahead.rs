//! Asks for weights before they are needed.
//!
//! A core reads at its full speed only while it always has requests under way. So they are spread over all the work on a
//! stretch: each stack of codes asks for one line less than it has, and the scales ask for the rest as they are expanded.

use crate::kernel::layout::LINE;
use crate::kernel::simd::lanes::Line;
use crate::kernel::simd::prefetch;

/// In bytes.
const DISTANCE: usize = 8 << 10;

/// The next line to ask for. It may lie past the end of the weights.
#[derive(Clone, Copy)]
pub(super) struct Ahead<'a> {
    start: &'a [Line],
    line: usize,
}

impl<'a> Ahead<'a> {
    /// For the stretch that has this `start`.
    #[inline(always)]
    pub fn new(start: &'a [Line]) -> Self {
        Self { start, line: DISTANCE / LINE }
    }

    /// The same, so many `lines` further on.
    #[inline(always)]
    pub fn after(self, lines: usize) -> Self {
        Self { line: self.line + lines, ..self }
    }

    #[inline(always)]
    pub fn fetch(&mut self, lines: usize) {
        (self.line..self.line + lines).for_each(|line| prefetch(self.start, line * LINE));
        self.line += lines;
    }
}
