//! The keys and values of one sequence in one kind of block, in pages that are taken as they fill.
//!
//! Blocks with a window free the pages that they have passed. A sequence can go back only to where the window before it
//! is still whole, so they spare the pages before its *marks*: the places that it is likeliest to come back to.

use std::ops::Range;
use std::sync::Arc;

use super::MOST_TOKENS;
use crate::error::Result;
use crate::format::AttentionConfig;
use crate::kernel::attention::{Format, Line, PAGE};
use crate::os::Pages;

/// A sequence has this many marks.
pub(super) const MARKS: usize = 2;

/// Blocks whose pages have one size, and are needed for as long.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Kind {
    kv_heads: usize,
    head_lines: usize,
    window: Option<usize>,
}

impl Kind {
    pub fn of(attention: &AttentionConfig, format: Format) -> Self {
        Self {
            kv_heads: attention.kv_heads,
            head_lines: format.lines(attention.head_dim),
            window: attention.window,
        }
    }
}

/// A clone shares its pages until either side writes to them.
#[derive(Clone)]
pub(crate) struct PageList {
    pub(super) kind: Kind,
    pub(super) blocks: usize,
    /// How far before a mark a sequence can go back.
    margin: usize,
    /// Each holds 32 positions, as `[block][KV head][line]`, unless it has been freed.
    pages: Vec<Option<Arc<Pages>>>,
}

impl PageList {
    /// For no blocks yet.
    pub(super) fn new(kind: Kind, margin: usize) -> Self {
        Self { kind, blocks: 0, margin, pages: Vec::new() }
    }

    /// Whether it keeps every page.
    pub(super) fn is_lasting(&self) -> bool {
        self.kind.window.is_none()
    }

    /// How many of its first pages are the very pages of `other`. Pages are shared from the start on, or not at all.
    pub(super) fn shared_pages(&self, other: &Self) -> usize {
        let (mut shared, mut end) = (0, self.pages.len().min(other.pages.len()));
        while shared < end {
            let middle = shared.midpoint(end);
            match (&self.pages[middle], &other.pages[middle]) {
                (Some(ours), Some(theirs)) if Arc::ptr_eq(ours, theirs) => shared = middle + 1,
                _ => end = middle,
            }
        }
        shared
    }

    pub(super) fn page_bytes(&self) -> usize {
        self.blocks * self.kind.kv_heads * self.kind.head_lines * size_of::<Line>()
    }

    /// The most memory that `positions` take.
    pub(super) fn bytes_for(&self, positions: usize) -> usize {
        positions.div_ceil(PAGE).min(self.most_pages()) * self.page_bytes()
    }

    /// Enough for each mark and for the present. During a prompt, one of the marks is the present.
    fn most_pages(&self) -> usize {
        self.kind.window.map_or(usize::MAX, |window| {
            let for_a_mark = (window + self.margin).div_ceil(PAGE) + 1;
            MARKS * for_a_mark + for_a_mark.max(MOST_TOKENS / PAGE)
        })
    }

    /// The pages without which a sequence of `len` positions cannot go on.
    pub(super) fn needed(&self, len: usize) -> Range<usize> {
        self.kind.window.map_or(0, |window| (len + 1).saturating_sub(window)) / PAGE..len.div_ceil(PAGE)
    }

    /// The most positions, up to `len`, that it can go back to.
    pub(super) fn resumable(&self, mut len: usize) -> usize {
        while self.kind.window.is_some()
            && let Some(freed) = self.needed(len).rfind(|&page| self.pages[page].is_none())
        {
            len = freed * PAGE;
        }
        len
    }

    /// Makes room for the `new` positions, which every block must then write.
    pub(super) fn grow(&mut self, new: Range<usize>, marks: [usize; MARKS]) -> Result<()> {
        let page_bytes = self.page_bytes();
        if let Some(Some(last)) = self.pages.get_mut(new.start / PAGE)
            && Arc::strong_count(last) > 1
        {
            let mut copy = Pages::zeroed(page_bytes)?;
            copy.copy_from_slice(last);
            *last = Arc::new(copy);
        }
        let missing = new.end.div_ceil(PAGE).saturating_sub(self.pages.len());
        if missing > 0 && self.kind.window.is_some() {
            self.free_for(missing, new.start, marks);
        }
        for _ in 0..missing {
            self.pages.push(Some(Arc::new(Pages::zeroed(page_bytes)?)));
        }
        Ok(())
    }

    /// Frees the oldest pages that a sequence of `len` positions can spare, until there is room for `count` more.
    fn free_for(&mut self, count: usize, len: usize, marks: [usize; MARKS]) {
        let excess = (self.pages.iter().flatten().count() + count).saturating_sub(self.most_pages());
        let spared =
            marks.map(|mark| self.needed(mark.saturating_sub(self.margin)).start..mark.div_ceil(PAGE));
        let passed = self.needed(len).start;
        let can_go =
            |(at, page): &(usize, &mut Option<_>)| page.is_some() && !spared.iter().any(|it| it.contains(at));
        self.pages[..passed]
            .iter_mut()
            .enumerate()
            .filter(can_go)
            .take(excess)
            .for_each(|(_, page)| *page = None);
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.pages.truncate(len.div_ceil(PAGE));
    }

    #[cfg(test)]
    pub(super) fn held(&self) -> impl Iterator<Item = &[u8]> {
        self.pages.iter().flatten().map(|page| &page[..])
    }

    /// Makes it a list of `len` positions, whose pages have all been freed.
    pub(super) fn empty(&mut self, len: usize) {
        self.pages = vec![None; len.div_ceil(PAGE)];
    }

    /// Puts a `page` in the place of the one at `index` and of all later ones.
    pub(super) fn end_with(&mut self, index: usize, page: Pages) {
        self.pages.truncate(index);
        self.pages.push(Some(Arc::new(page)));
    }

    pub(super) fn page(&self, index: usize) -> &[u8] {
        self.pages[index].as_ref().expect("no page is freed while a window sees it")
    }

    pub fn head(&self, page: usize, block: usize, head: usize) -> &[Line] {
        let Kind { kv_heads, head_lines, .. } = self.kind;
        &self.page(page).as_chunks().0[(block * kv_heads + head) * head_lines..][..head_lines]
    }

    /// Each head of a block with its page and its number, in the pages from `first` on, which [`grow`](Self::grow) has
    /// just added to.
    pub fn heads_mut(
        &mut self,
        first: usize,
        block: usize,
    ) -> impl Iterator<Item = (usize, usize, &mut [Line])> {
        let Kind { kv_heads, head_lines, .. } = self.kind;
        (first..).zip(&mut self.pages[first..]).flat_map(move |(index, page)| {
            let page =
                page.as_mut().and_then(Arc::get_mut).expect("`grow` leaves no page shared that it adds to");
            let lines: &mut [Line] = &mut bytemuck::cast_slice_mut(page)[block * kv_heads * head_lines..];
            (0..kv_heads).zip(lines.chunks_mut(head_lines)).map(move |(head, lines)| (index, head, lines))
        })
    }
}
