//! Which experts each token of a batch goes to.
//!
//! A *choice* is one token and one of its experts. Each has a row in the experts' inputs and outputs, and those
//! rows are sorted by expert, so that an expert's weights are read once for all its tokens.

use std::ops::Range;

use crate::format::ExpertsConfig;
use crate::kernel::{Cpu, vector};

#[derive(Default)]
pub(crate) struct Routes {
    per_token: usize,
    /// Those of one token after the other, the best first.
    choices: Vec<Choice>,
    /// One for each expert that was chosen, in their order.
    groups: Vec<Group>,
    /// For each row, its place among the `choices`.
    rows: Vec<usize>,
    /// The experts, as they rank for one token.
    ranking: Vec<usize>,
}

#[derive(Clone, Copy)]
pub(crate) struct Choice {
    expert: usize,
    pub weight: f32,
    pub row: usize,
}

/// The rows of one expert.
pub(crate) struct Group {
    pub expert: usize,
    pub rows: Range<usize>,
}

impl Routes {
    /// `scores` has a row for each token, which starts with a score for each expert.
    pub fn choose<'a>(&mut self, cpu: Cpu, sizes: &ExpertsConfig, scores: impl Iterator<Item = &'a [f32]>) {
        self.per_token = sizes.per_token;
        self.choices.clear();
        for scores in scores {
            self.choose_for_token(cpu, &scores[..sizes.count], sizes.normalised);
        }

        self.rows.clear();
        self.rows.extend(0..self.choices.len());
        self.rows.sort_unstable_by_key(|&at| (self.choices[at].expert, at));
        self.groups.clear();
        for (row, &at) in self.rows.iter().enumerate() {
            let choice = &mut self.choices[at];
            choice.row = row;
            match self.groups.last_mut().filter(|group| group.expert == choice.expert) {
                Some(group) => group.rows.end += 1,
                None => self.groups.push(Group { expert: choice.expert, rows: row..row + 1 }),
            }
        }
    }

    /// Weights are the softmax of all scores. Of two experts with one score, the first wins.
    fn choose_for_token(&mut self, cpu: Cpu, scores: &[f32], normalised: bool) {
        let by_score = |&a: &usize, &b: &usize| scores[b].total_cmp(&scores[a]).then(a.cmp(&b));
        self.ranking.clear();
        self.ranking.extend(0..scores.len());
        self.ranking.select_nth_unstable_by(self.per_token - 1, by_score);
        let best = &mut self.ranking[..self.per_token];
        best.sort_unstable_by(by_score);

        let normaliser = vector::log_sum_exp(cpu, scores);
        let weight = |&expert: &usize| (scores[expert] - normaliser).exp();
        let total = if normalised { best.iter().map(weight).sum() } else { 1.0 };
        self.choices.extend(best.iter().map(|expert| Choice {
            expert: *expert,
            weight: weight(expert) / total,
            row: 0,
        }));
    }

    pub fn of_token(&self, token: usize) -> &[Choice] {
        &self.choices[token * self.per_token..][..self.per_token]
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub fn token_of(&self, row: usize) -> usize {
        self.rows[row] / self.per_token
    }

    pub fn group_of(&self, row: usize) -> &Group {
        &self.groups[self.groups.partition_point(|group| group.rows.end <= row)]
    }
}
