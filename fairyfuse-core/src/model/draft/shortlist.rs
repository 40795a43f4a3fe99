//! The part of the vocabulary that a guesser scores, where the output matrix would be much of its time.
//!
//! Tokenizers learn common words first, so the list has the tiles of the first ids, and those of the text's last tokens. How
//! often the next token is missing shows in the text too: as often as a token was the only one from its tile. A language
//! whose words come late in the vocabulary therefore gets a longer list, or all of it.

use std::ops::Range;

use crate::kernel::layout::{GROUP, TILE_OUTPUTS};
use crate::model::head::Head;

/// The last tokens that count.
const RECENT: usize = 512;
/// The shares of the vocabulary that a list may start with, as divisors.
const STARTS: [usize; 3] = [8, 4, 2];
/// The time of a pass that a missing token is taken to cost. Many of those would have been guessed wrong anyway.
const MISS_COST: f64 = 0.4;

pub(super) struct Shortlist {
    /// Zero if the head can only be scored whole.
    tiles: usize,
    /// What the whole head takes, in passes of the model that is drafted for.
    cost: f64,
    /// Empty for all of it.
    runs: Vec<Range<usize>>,
}

impl Shortlist {
    /// For a model of which a token reads so many `bytes`.
    pub fn new(head: &Head, bytes: usize) -> Self {
        let layer = head.layer();
        let tiles = if layer.has_tiles_of_rows() { layer.outputs().div_ceil(TILE_OUTPUTS) } else { 0 };
        Self { tiles, cost: layer.bytes().len() as f64 / bytes as f64, runs: Vec::new() }
    }

    /// The runs of the head's tiles, unless it is to be scored whole.
    pub fn runs(&self) -> Option<&[Range<usize>]> {
        (!self.runs.is_empty()).then_some(&self.runs)
    }

    /// Makes the list for what follows `tokens`.
    pub fn choose(&mut self, tokens: &[u32]) {
        let mut used: Vec<_> =
            tokens.iter().rev().take(RECENT).map(|&id| id as usize / TILE_OUTPUTS).collect();
        used.retain(|&tile| tile < self.tiles);
        used.sort_unstable();
        let beyond = |start: usize| used[used.partition_point(|&tile| tile < start)..].chunk_by(usize::eq);
        let cost = |start: usize| {
            let missing = beyond(start).filter(|uses| uses.len() == 1).count() as f64 / used.len() as f64;
            self.cost * (start + beyond(start).count()) as f64 / self.tiles as f64 + MISS_COST * missing
        };
        let starts = STARTS.map(|divisor| (self.tiles / divisor).next_multiple_of(GROUP));
        let starts = starts.into_iter().filter(|&start| (1..self.tiles).contains(&start));
        let best =
            starts.min_by(|&a, &b| cost(a).total_cmp(&cost(b))).filter(|&start| cost(start) < self.cost);
        self.runs.clear();
        if let Some(start) = best {
            self.runs.extend((0..start).step_by(GROUP).map(|first| first..first + GROUP));
            self.runs.extend(beyond(start).map(|uses| uses[0]..uses[0] + 1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::convert::RandomModel;
    use crate::model::{LoadOptions, Model};

    fn listed(cost: f64, tokens: impl Iterator<Item = u32>) -> Option<usize> {
        let mut list = Shortlist { tiles: 1024, cost, runs: Vec::new() };
        list.choose(&tokens.collect::<Vec<_>>());
        Some(list.runs()?.iter().map(Range::len).sum())
    }

    #[test]
    fn its_length_follows_the_text_and_the_cost_of_the_head() {
        let (common, rare) = (|| 0..400, || (0..20).map(|at| 40_000 + 1000 * at));
        assert_eq!(listed(0.2, common().chain(rare())), Some(128 + 20));
        assert_eq!(listed(0.01, common().chain(rare())), None);
        assert_eq!(listed(0.01, common().chain(rare()).chain(rare())), Some(128 + 20));
        assert_eq!(listed(0.2, (0..256).map(|at| 16_384 + 64 * at)), Some(512));
        assert_eq!(listed(0.2, (0..512).map(|at| 32_768 + 64 * at)), None);
    }

    #[test]
    fn listed_tokens_get_the_logits_of_the_whole_head_and_the_others_none() {
        let path = RandomModel::MANY_WORDS.file_in(&std::env::temp_dir(), |_| ()).unwrap();
        let model = Model::load(path, &LoadOptions::default()).unwrap();
        let (mut context, tokens) = (model.context(), [5, 4099, 2000, 4099, 2001]);
        let whole = context.feed(&tokens).unwrap().to_vec();
        let mut list = Shortlist::new(&model.core.head, model.core.bytes_of_a_token());
        list.choose(&tokens);
        model.core.head.score(&mut context.core.state, model.core.decoding(), list.runs());
        for (id, (&found, whole)) in context.core.state.logits.iter().zip(whole).enumerate() {
            let is_listed = matches!(id, ..1024 | 1984..2048 | 4096..);
            assert_eq!(found, if is_listed { whole } else { f32::NEG_INFINITY }, "{id}");
        }
    }
}
