//! Guesses that a text goes on as it did where it last read the same.

use super::{blend, verdicts};
use crate::layer::MOST_DRAFTED;

/// A longer match says no more about what follows.
const LONGEST_MATCH: usize = 16;
/// The weight of one verdict in a chance.
const VERDICT_SHARE: f64 = 0.1;

pub(super) struct Repeats {
    guessed: Vec<u32>,
    /// How many tokens before the guess matched.
    matched: usize,
    /// By [`kind`] of match, the chance that the next token matches too. It is learned from every guess, since
    /// that costs nothing whether or not the guess was run.
    chances: [f64; 6],
}

impl Default for Repeats {
    fn default() -> Self {
        Self { guessed: Vec::new(), matched: 0, chances: [0.15, 0.3, 0.4, 0.55, 0.7, 0.85] }
    }
}

impl Repeats {
    pub fn guess(&mut self, tokens: &[u32]) {
        self.guessed.clear();
        let Some((end, matched)) = longest_match(tokens) else { return };
        self.matched = matched;
        // A match near the end is a short phrase that repeats.
        self.guessed.extend(tokens[end..].iter().cycle().take(MOST_DRAFTED));
    }

    pub fn guessed(&self) -> &[u32] {
        &self.guessed
    }

    /// For each guessed token, its chance if those before it are right.
    pub fn chances(&self) -> impl Iterator<Item = f64> {
        (self.matched..).take(self.guessed.len()).map(|matched| self.chances[kind(matched)])
    }

    /// Takes the tokens that followed the last guess.
    pub fn learn(&mut self, outcome: &[u32]) {
        for (matched, is_right) in (self.matched..).zip(verdicts(&self.guessed, outcome)) {
            blend(&mut self.chances[kind(matched)], is_right.into(), VERDICT_SHARE);
        }
    }
}

/// Matches of about the same length are of one kind.
fn kind(matched: usize) -> usize {
    [1, 2, 3, 7, LONGEST_MATCH - 1].partition_point(|&longest| longest < matched)
}

/// The last of the earlier places whose tokens best match the final ones: where it ends, and how many match.
fn longest_match(tokens: &[u32]) -> Option<(usize, usize)> {
    let mut best = None;
    let mut longest = 0;
    for end in (1..tokens.len()).rev() {
        let pairs = tokens[..end].iter().rev().zip(tokens.iter().rev()).take(LONGEST_MATCH);
        let matched = pairs.take_while(|(earlier, last)| earlier == last).count();
        if matched > longest {
            longest = matched;
            best = Some((end, matched));
        }
        if longest == LONGEST_MATCH {
            break;
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guess(tokens: &[u32]) -> Vec<u32> {
        let mut repeats = Repeats::default();
        repeats.guess(tokens);
        repeats.guessed
    }

    #[test]
    fn the_longest_match_wins_and_then_the_last() {
        assert_eq!(guess(&[1, 2, 3, 9, 2, 4, 1, 2])[..2], [3, 9]);
        assert_eq!(guess(&[2, 3, 2, 4, 5, 2])[..2], [4, 5]);
        assert_eq!(guess(&[5, 1, 2, 1]), [2, 1, 2, 1, 2, 1, 2]);
        assert!(guess(&[1, 2, 3]).is_empty() && guess(&[1]).is_empty());
    }

    #[test]
    fn chances_follow_what_comes_of_the_guesses() {
        for (outcome, wanted) in [(2, 1.0), (3, 0.0)] {
            let mut repeats = Repeats::default();
            repeats.guess(&[1, 2, 1]);
            (0..50).for_each(|_| repeats.learn(&[outcome]));
            assert!((repeats.chances().next().unwrap() - wanted).abs() < 0.01);
        }
    }
}
