//! Attention over given vectors, for the self-check and the tests.

use std::ops::Range;

use super::{Format, Line, PAGE, Page, Queries, STEP_PAGES, Step, Way, partial};
use crate::kernel::Cpu;
use crate::kernel::grid::GridWay;
use crate::os::Aligned;

impl Way {
    /// Every way of one instruction set to attend to pages of this `format`.
    pub(in crate::kernel) fn available(cpu: Cpu, format: Format) -> Vec<Self> {
        let multipliers = GridWay::available(cpu).into_iter().map(|way| way.multiplier);
        let count = if format == Format::F16 { 1 } else { usize::MAX };
        multipliers.take(count).map(|multiplier| Self { cpu, multiplier, format }).collect()
    }
}

/// The keys and values of one head.
pub(in crate::kernel) struct SampleHead {
    way: Way,
    head_dim: usize,
    lines: Aligned<Line>,
}

impl SampleHead {
    /// Both have a row of `head_dim` for each position.
    pub fn new(way: Way, head_dim: usize, keys: &[f32], values: &[f32]) -> Self {
        let (mut lines, size) = (Aligned::default(), way.format.lines(head_dim));
        // As memory that was used before may be. In F16 and in BF16, this is NaN.
        lines.resize(keys.len().div_ceil(head_dim * PAGE) * size).fill([0xFF; _]);
        for (position, (key, value)) in keys.chunks(head_dim).zip(values.chunks(head_dim)).enumerate() {
            let page = &mut lines[position / PAGE * size..][..size];
            way.store(page, position % PAGE, &mut key.to_vec(), &mut value.to_vec());
        }
        Self { way, head_dim, lines }
    }

    /// The outputs for the rows of `vectors`, each of which sees its own range of positions.
    pub fn attend(&self, vectors: &[f32], visible: &[Range<usize>]) -> Vec<f32> {
        let Self { way, head_dim, .. } = *self;
        let mut queries = Queries::default();
        queries.reset(head_dim, visible.len());
        for (vector, visible) in vectors.chunks(head_dim).zip(visible) {
            way.add_query(&mut queries, (head_dim as f32).sqrt().recip(), visible.clone(), |row| {
                row.copy_from_slice(vector)
            });
        }
        let mut partials = vec![0.0; visible.len() * partial::len(head_dim)];
        partials.chunks_mut(partial::len(head_dim)).for_each(partial::clear);
        let pages: Vec<_> =
            self.lines.chunks(way.format.lines(head_dim)).map(|lines| Page { lines, ahead: lines }).collect();
        for (step, pages) in pages.chunks(STEP_PAGES).enumerate() {
            way.attend(&queries, &Step { first: step * STEP_PAGES * PAGE, pages }, &mut partials);
        }
        partials
            .chunks_mut(partial::len(head_dim))
            .flat_map(|partial| way.finish(partial, head_dim, None).to_vec())
            .collect()
    }
}
