//! A cache as plain bytes, for keeping it on disk. It must end on a whole page.
//!
//! Its *lasting* parts are the pages of the blocks that keep all, which serve any sequence that starts alike. Its *passing*
//! parts are the windows and the states, which serve only one that goes on from just there.

use std::ops::Range;

use super::{Cache, PageList};
use crate::kernel::attention::PAGE;
use crate::os::Pages;

impl Cache {
    fn lists_that_last(&self, last: bool) -> impl Iterator<Item = &PageList> {
        self.lists.iter().filter(move |list| list.is_lasting() == last)
    }

    /// The sizes of the lasting parts for one page.
    pub fn lasting_sizes(&self) -> Vec<usize> {
        self.lists_that_last(true).map(PageList::page_bytes).collect()
    }

    /// The sizes of the passing parts, after so many `pages`.
    pub fn passing_sizes(&self, pages: usize) -> Vec<usize> {
        let windows =
            self.lists_that_last(false).flat_map(|list| list.needed(pages * PAGE).map(|_| list.page_bytes()));
        windows.chain(self.states.as_ref().map(|states| states.version_bytes())).collect()
    }

    pub fn has_passing_parts(&self) -> bool {
        self.has_states() || self.lists_that_last(false).next().is_some()
    }

    pub fn lasting_parts(&self, pages: Range<usize>) -> impl Iterator<Item = &[u8]> {
        pages.flat_map(|page| self.lists_that_last(true).map(move |list| list.page(page)))
    }

    pub fn passing_parts(&self) -> impl Iterator<Item = &[u8]> {
        let windows =
            self.lists_that_last(false).flat_map(|list| list.needed(self.len).map(|page| list.page(page)));
        windows.chain(self.states.as_ref().map(|states| states.present(self.len)))
    }

    /// Keeps the lasting parts before `pages`, and takes the `parts` for those: the lasting ones, and then the passing ones
    /// at their end.
    pub fn resume(&mut self, pages: Range<usize>, parts: impl IntoIterator<Item = Pages>) {
        let mut parts = parts.into_iter();
        let mut next = || parts.next().expect("there is a part for each size");
        self.len = pages.end * PAGE;
        self.prompt_end = self.len;
        for page in pages {
            self.lists
                .iter_mut()
                .filter(|list| list.is_lasting())
                .for_each(|list| list.end_with(page, next()));
        }
        for list in self.lists.iter_mut().filter(|list| !list.is_lasting()) {
            list.empty(self.len);
            list.needed(self.len).for_each(|page| list.end_with(page, next()));
        }
        if let Some(states) = &mut self.states {
            states.resume(self.len, next());
        }
    }
}
