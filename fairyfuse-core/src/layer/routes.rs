//! Which experts each token of a batch goes to.
//!
//! A *choice* is one token and one of its experts. Each has a row in the experts' inputs and outputs, and those
//! rows are sorted by expert, so that an expert's weights are read once for all its tokens.

use std::cell::RefCell;
use std::ops::Range;

use super::Executor;
use crate::format::{ExpertsConfig, Scoring};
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
    pub fn choose(&mut self, executor: &Executor, ranking: &Ranking, scores: &[f32], width: usize) {
        let sizes = &ranking.sizes;
        self.per_token = sizes.per_token;
        self.choices.resize(scores.len() / width * sizes.per_token, Choice::default());
        let grain = Grain::for_cost(20 * sizes.count);
        executor.team.for_chunks(&mut self.choices, sizes.per_token, grain, |token, choices| {
            ranking.choose(executor.cpu, &scores[token * width..][..sizes.count], choices);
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

/// How a block turns a token's scores into choices.
pub(crate) struct Ranking {
    pub sizes: ExpertsConfig,
    /// By expert, as is the next.
    pub selection_bias: Option<Vec<f32>>,
    pub expert_scales: Option<Vec<f32>>,
}

impl Ranking {
    /// Of two experts with one rank, the first wins.
    fn choose(&self, cpu: Cpu, scores: &[f32], choices: &mut [Choice]) {
        /// Sigmoids may all be next to nothing, so their sum is given this much more.
        const EPSILON: f32 = 1e-6;
        thread_local! {
            static RANKS: RefCell<Vec<(f32, usize)>> = RefCell::default();
        }
        let router = self.sizes.router;
        let normaliser = vector::log_sum_exp(cpu, scores);
        let weight = |expert: usize| match router.scoring {
            Scoring::Softmax => (scores[expert] - normaliser).exp(),
            Scoring::Sigmoid => vector::sigmoid(scores[expert]),
        };
        let rank = |expert: usize| {
            self.selection_bias.as_ref().map_or(scores[expert], |bias| weight(expert) + bias[expert])
        };
        RANKS.with_borrow_mut(|ranks| {
            let best_first = |a: &(f32, usize), b: &(f32, usize)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
            ranks.clear();
            ranks.extend((0..scores.len()).map(|expert| (rank(expert), expert)));
            ranks.select_nth_unstable_by(choices.len() - 1, best_first);
            let best = &mut ranks[..choices.len()];
            best.sort_unstable_by(best_first);

            let sum: f32 = best.iter().map(|&(_, expert)| weight(expert)).sum();
            let total = match router.scoring {
                _ if !router.normalised => 1.0,
                Scoring::Softmax => sum,
                Scoring::Sigmoid => sum + EPSILON,
            };
            for (choice, &(_, expert)) in choices.iter_mut().zip(&*best) {
                let scale = router.factor * self.expert_scales.as_ref().map_or(1.0, |scales| scales[expert]);
                *choice = Choice { expert, weight: weight(expert) / total * scale, row: 0 };
            }
        });
    }
}
