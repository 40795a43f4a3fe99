//! Which experts each token of a batch goes to.
//!
//! A *choice* is one token and one of its experts. Each has a row in the experts' inputs and outputs, and those
//! rows are sorted by expert, so that an expert's weights are read once for all its tokens.

use std::cell::RefCell;
use std::ops::Range;

use super::Executor;
use crate::format::ExpertsConfig;
use crate::kernel::{Cpu, vector};
use crate::os::Grain;

#[derive(Default)]
pub(crate) struct Routes {
    per_token: usize,
    /// Those of one token after the other, the best first.
    choices: Vec<Choice>,
    /// One for each expert that was chosen, in their order.
    groups: Vec<Group>,
    /// For each row, its place among the `choices`.
    rows: Vec<usize>,
    /// By expert, its next row, while the rows are given out.
    next_rows: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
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
    /// `scores` has a row of `width` for each token, which starts with a score for each expert.
    pub fn choose(&mut self, executor: &Executor, sizes: &ExpertsConfig, scores: &[f32], width: usize) {
        self.per_token = sizes.per_token;
        self.choices.resize(scores.len() / width * sizes.per_token, Choice::default());
        let grain = Grain::for_cost(20 * sizes.count);
        executor.team.for_chunks(&mut self.choices, sizes.per_token, grain, |token, choices| {
            choose_for_token(
                executor.cpu,
                &scores[token * width..][..sizes.count],
                sizes.normalised,
                choices,
            );
        });

        self.next_rows.clear();
        self.next_rows.resize(sizes.count, 0);
        self.choices.iter().for_each(|choice| self.next_rows[choice.expert] += 1);
        self.groups.clear();
        let mut first = 0;
        for (expert, count) in self.next_rows.iter_mut().enumerate().filter(|(_, count)| **count > 0) {
            self.groups.push(Group { expert, rows: first..first + *count });
            first += std::mem::replace(count, first);
        }
        self.rows.resize(self.choices.len(), 0);
        for (at, choice) in self.choices.iter_mut().enumerate() {
            choice.row = self.next_rows[choice.expert];
            self.next_rows[choice.expert] += 1;
            self.rows[choice.row] = at;
        }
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
}

/// Weights are the softmax of all scores. Of two experts with one score, the first wins.
fn choose_for_token(cpu: Cpu, scores: &[f32], normalised: bool, choices: &mut [Choice]) {
    thread_local! {
        static RANKING: RefCell<Vec<usize>> = RefCell::default();
    }
    RANKING.with_borrow_mut(|ranking| {
        let by_score = |&a: &usize, &b: &usize| scores[b].total_cmp(&scores[a]).then(a.cmp(&b));
        ranking.clear();
        ranking.extend(0..scores.len());
        ranking.select_nth_unstable_by(choices.len() - 1, by_score);
        let best = &mut ranking[..choices.len()];
        best.sort_unstable_by(by_score);

        let normaliser = vector::log_sum_exp(cpu, scores);
        let weight = |&expert: &usize| (scores[expert] - normaliser).exp();
        let total = if normalised { best.iter().map(weight).sum() } else { 1.0 };
        for (choice, expert) in choices.iter_mut().zip(&*best) {
            *choice = Choice { expert: *expert, weight: weight(expert) / total, row: 0 };
        }
    });
}
