//! Attention of a few queries over the pages of one KV head.
//!
//! ```text
//! for each step of up to four pages:
//!     for each group of queries that the registers hold:
//!         scores  = queries × keys
//!         weights = exp(scores − the largest score so far)
//!         output  = output × decay + weights × values
//! ```
//!
//! Positions are vector lanes in the first product and dimensions in the second, so both are the same loop, and neither
//! adds across lanes. What a query gets does not depend on which other queries share its pass.

mod bytes;
mod halves;
pub(crate) mod partial;
pub(super) mod sample;
mod softmax;
#[cfg(test)]
mod tests;

use std::ops::Range;

use super::Cpu;
use super::int8::Multiplier;
use super::simd::Portable;
pub(crate) use super::simd::lanes::Line;
use crate::os::Aligned;

/// Positions in a page.
pub(crate) const PAGE: usize = 32;
/// The most pages in a step.
pub(crate) const STEP_PAGES: usize = 4;

/// How a page keeps its keys and values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    F16,
    /// Whole numbers up to `most` in size, with a scale for each key and each value.
    Bytes {
        most: u8,
    },
}

impl Format {
    pub const INT8: Self = Self::Bytes { most: 127 };

    /// Lines in the page of one head.
    pub fn lines(self, head_dim: usize) -> usize {
        match self {
            Self::F16 => halves::lines(head_dim),
            Self::Bytes { .. } => bytes::lines(head_dim),
        }
    }
}

/// A way to attend.
#[derive(Clone, Copy)]
pub(crate) struct Way {
    pub cpu: Cpu,
    pub multiplier: Option<Multiplier>,
    pub format: Format,
}

/// Queries of one size, in the form that a [`Way`] takes them in. It keeps its memory for the next ones.
#[derive(Default)]
pub(crate) struct Queries {
    head_dim: usize,
    each: Vec<Query>,
    /// A row of whole lines for each: its floats, or its bytes.
    rows: Aligned<f32>,
}

struct Query {
    /// What its products with keys are multiplied by.
    scale: f32,
    /// The sum of its bytes, if it has bytes.
    sum: f32,
    /// The positions that it attends to.
    visible: Range<usize>,
}

/// Pages that follow one another.
pub(crate) struct Step<'a> {
    /// The first position of the first.
    pub first: usize,
    pub pages: &'a [Page<'a>],
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Page<'a> {
    pub lines: &'a [Line],
    /// A page that is needed soon, and is fetched meanwhile.
    pub ahead: &'a [Line],
}

/// What one call of a kernel is to do.
pub(super) struct Work<'a> {
    queries: &'a Queries,
    step: &'a Step<'a>,
    partials: &'a mut [f32],
    /// How many of the queries have had their turn.
    done: usize,
}

/// As many queries as the registers hold the sums of.
struct Group<'a, const N: usize> {
    head_dim: usize,
    queries: &'a [Query; N],
    rows: [&'a [f32]; N],
    partials: [&'a mut [f32]; N],
    step: &'a Step<'a>,
}

impl Way {
    /// Writes a key and a value into `slot` of a head's page. It may change them.
    pub fn store(self, page: &mut [Line], slot: usize, key: &mut [f32], value: &mut [f32]) {
        match self.format {
            Format::F16 => halves::store(self.cpu, page, slot, key, value),
            Format::Bytes { most } => bytes::store(self.cpu, most, page, slot, [key, value]),
        }
    }

    /// Adds to `queries` the one that `fill` writes. Its scores are multiplied by `scale`.
    pub fn add_query(
        self,
        queries: &mut Queries,
        scale: f32,
        visible: Range<usize>,
        fill: impl FnOnce(&mut [f32]),
    ) {
        let (head_dim, width) = (queries.head_dim, queries.width());
        let row = &mut queries.rows[queries.each.len() * width..][..width];
        row[head_dim..].fill(0.0);
        fill(&mut row[..head_dim]);
        let (unit, sum) = match self.format {
            Format::F16 => (1.0, 0.0),
            Format::Bytes { most } => bytes::round_query(self.cpu, most, row, head_dim),
        };
        queries.each.push(Query { scale: scale * unit, sum, visible });
    }

    /// Adds what each of the `queries` finds in one `step` to its [`partial`] result.
    pub fn attend(self, queries: &Queries, step: &Step<'_>, partials: &mut [f32]) {
        let lines = self.format.lines(queries.head_dim);
        assert!(step.pages.len() <= STEP_PAGES && step.pages.iter().all(|page| page.lines.len() == lines));
        let work = Work { queries, step, partials, done: 0 };
        match (self.format, self.multiplier, self.cpu) {
            (Format::F16, _, cpu) => halves::attend(cpu, work),
            (_, Some(multiplier), _) => multiplier.attend(work),
            #[cfg(neon)]
            (_, None, Cpu::Neon(neon)) => attend_bytes::<_, 2, 1>(neon, work),
            (_, None, _) => attend_bytes::<_, 1, 1>(Portable, work),
        }
    }

    /// Turns the `partial` result for all pages into the output. A `sink` is one more score, which has no value.
    pub fn finish(self, partial: &mut [f32], head_dim: usize, sink: Option<f32>) -> &[f32] {
        let output = partial::normalise(partial, head_dim, sink);
        if self.format != Format::F16 {
            bytes::rotate(self.cpu, output);
        }
        output
    }
}

pub(super) use bytes::attend as attend_bytes;

impl Queries {
    /// Empties it, and makes room for the `most` that will be added.
    pub fn reset(&mut self, head_dim: usize, most: usize) {
        self.head_dim = head_dim;
        self.each.clear();
        self.rows.resize(most * self.width());
    }

    fn width(&self) -> usize {
        self.head_dim.next_multiple_of(PAGE)
    }
}

impl Work<'_> {
    /// Hands the queries to `attend`, `N` at a time, for as long as so many are left.
    #[inline(always)]
    fn in_groups<const N: usize>(&mut self, attend: impl Fn(&mut Group<'_, N>)) {
        let Self { queries, step, .. } = *self;
        let (head_dim, width) = (queries.head_dim, queries.width());
        let mut partials = self.partials.chunks_exact_mut(partial::len(head_dim)).skip(self.done);
        for each in queries.each[self.done..].as_chunks().0 {
            let rows = std::array::from_fn(|at| &queries.rows[(self.done + at) * width..][..width]);
            let partials = std::array::from_fn(|_| partials.next().expect("each query has a partial result"));
            attend(&mut Group { head_dim, queries: each, rows, partials, step });
            self.done += N;
        }
    }
}

impl<const N: usize> Group<'_, N> {
    /// The step's positions up to the last that any of its queries sees. What lies past them may be anything.
    #[inline(always)]
    fn filled(&self) -> usize {
        self.queries.iter().map(|query| query.slots(self.step).end).max().unwrap_or(0)
    }
}

impl Query {
    /// Those of the step's positions that it attends to, counted from the step's first.
    #[inline(always)]
    fn slots(&self, step: &Step<'_>) -> Range<usize> {
        let slot = |position: usize| position.saturating_sub(step.first).min(step.pages.len() * PAGE);
        slot(self.visible.start)..slot(self.visible.end)
    }
}
