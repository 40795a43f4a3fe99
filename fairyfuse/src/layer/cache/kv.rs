//! The keys and values of one sequence, in F16 pages that are taken as they fill.

use std::sync::Arc;

use crate::error::Result;
use crate::format::Config;
use crate::kernel::attention::{self, Line, PAGE};
use crate::os::Pages;

/// A clone shares its pages until either side writes to them.
#[derive(Clone)]
pub(crate) struct KvCache {
    /// Each holds 32 positions, as `[block][KV head][line]`.
    pages: Vec<Arc<Pages>>,
    len: usize,
    head_lines: usize,
    kv_heads: usize,
    blocks: usize,
}

impl KvCache {
    pub fn new(config: &Config, blocks: usize) -> Self {
        let head_lines = attention::lines(config.head_dim);
        Self { pages: Vec::new(), len: 0, head_lines, kv_heads: config.kv_heads, blocks }
    }

    /// Positions held.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that `positions` take.
    pub fn bytes_for(&self, positions: usize) -> usize {
        positions.div_ceil(PAGE) * self.blocks * self.kv_heads * self.head_lines * size_of::<Line>()
    }

    /// Adds `count` positions, which every block must then write.
    pub fn grow(&mut self, count: usize) -> Result<()> {
        let page_bytes = self.bytes_for(1);
        if let Some(last) = self.pages.get_mut(self.len / PAGE).filter(|page| Arc::strong_count(page) > 1) {
            let mut copy = Pages::zeroed(page_bytes)?;
            copy.copy_from_slice(last);
            *last = Arc::new(copy);
        }
        while self.pages.len() * PAGE < self.len + count {
            self.pages.push(Arc::new(Pages::zeroed(page_bytes)?));
        }
        self.len += count;
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        self.pages.truncate(self.len.div_ceil(PAGE));
    }

    pub fn head(&self, page: usize, block: usize, head: usize) -> &[Line] {
        let lines: &[Line] = bytemuck::cast_slice(&self.pages[page]);
        &lines[(block * self.kv_heads + head) * self.head_lines..][..self.head_lines]
    }

    /// Each head of a block with its page and its number, in the pages from `first` on, which [`grow`](Self::grow) has
    /// just added to.
    pub fn heads_mut(
        &mut self,
        first: usize,
        block: usize,
    ) -> impl Iterator<Item = (usize, usize, &mut [Line])> {
        let Self { head_lines, kv_heads, .. } = *self;
        (first..).zip(&mut self.pages[first..]).flat_map(move |(index, page)| {
            let page = Arc::get_mut(page).expect("`grow` leaves no page shared that it adds to");
            let lines: &mut [Line] = &mut bytemuck::cast_slice_mut(page)[block * kv_heads * head_lines..];
            (0..kv_heads).zip(lines.chunks_mut(head_lines)).map(move |(head, lines)| (index, head, lines))
        })
    }
}
