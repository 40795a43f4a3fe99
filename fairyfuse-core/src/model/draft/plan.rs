//! How many drafts a pass should have.
//!
//! A reply with drafts of chances `a`, `b`, ... can expect `1 + a + ab + ...` tokens of a pass. The *gain* is that over the
//! time of the pass and of its guesses. Among several replies it is the geometric mean, so that one which drafts well does
//! not speed up at the cost of the others.

use super::timing::Times;

/// A smaller gain than this could be an error of measurement.
const LEAST_GAIN: f64 = 1.04;

pub(super) struct Plan {
    times: Times,
    replies: usize,
    /// The seconds that guesses have taken so far.
    spent: f64,
}

impl Plan {
    /// For a pass that so many `replies` share.
    pub fn new(times: Times, replies: usize) -> Self {
        Self { times, replies, spent: 0.0 }
    }

    pub fn replies(&self) -> usize {
        self.replies
    }

    pub fn may_draft(&self) -> bool {
        self.times.has_a_baseline()
    }

    pub fn spend(&mut self, seconds: f64) {
        self.spent += seconds;
    }

    /// If each reply `expects` so many tokens, the pass has so many `drafts` in all, and guesses take `seconds` more.
    fn gain(&self, expects: f64, drafts: usize, seconds: f64) -> f64 {
        let guessing = self.times.seconds.map_or(0.0, |plain| (self.spent + seconds) / plain);
        let gain = expects / (self.times.cost(self.replies + drafts) + guessing);
        if drafts == 0 { gain * LEAST_GAIN } else { gain }
    }

    /// The most that a draft can gain which starts with these `chances`, and has at `most` so many tokens. Each further one
    /// has this `chance`, and takes so many `seconds`. The other replies are taken to draft alike.
    pub fn best_gain(&self, chances: &[f64], most: usize, chance: f64, seconds: f64) -> f64 {
        let all = chances.iter().copied().chain(std::iter::repeat(chance)).take(most);
        let gain = |(length, expects): (usize, f64)| {
            let guesses = length.saturating_sub(chances.len()) * self.replies;
            self.gain(expects, length * self.replies, guesses as f64 * seconds)
        };
        expectations(all).enumerate().map(gain).fold(0.0, f64::max)
    }

    /// How many drafts each reply should keep, of those whose chances it `offers`.
    pub fn lengths(&self, offers: &[Vec<f64>]) -> Vec<usize> {
        let mut lengths = vec![0; offers.len()];
        let mut best = (self.gain(1.0, 0, 0.0), lengths.clone());
        let expected: Vec<Vec<_>> =
            offers.iter().map(|offer| expectations(offer.iter().copied()).collect()).collect();
        // By what factor one more draft raises what a reply expects.
        let growth =
            |reply: usize, length: usize| Some(expected[reply].get(length + 1)? / expected[reply][length]);
        let mut product = 1.0_f64;
        while self.may_draft()
            && let Some((reply, factor)) = (0..offers.len())
                .filter_map(|reply| Some((reply, growth(reply, lengths[reply])?)))
                .max_by(|a, b| a.1.total_cmp(&b.1))
        {
            lengths[reply] += 1;
            product *= factor;
            let gain = self.gain(product.powf((offers.len() as f64).recip()), lengths.iter().sum(), 0.0);
            if gain > best.0 {
                best = (gain, lengths.clone());
            }
        }
        best.1
    }
}

/// The tokens to expect with no draft, with the first of these `chances`, with two, and so on.
fn expectations(chances: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
    let with_drafts = chances.scan((1.0, 1.0), |(all_right, tokens), chance| {
        *all_right *= chance;
        *tokens += *all_right;
        Some(*tokens)
    });
    std::iter::once(1.0).chain(with_drafts)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// The times of passes in which each further token adds `cost` to a second.
    fn timed(cost: f64) -> Times {
        let mut times = Times::default();
        for drafts in (0..16).cycle().take(2001) {
            times.record(1, drafts, 1.0 + cost * drafts as f64);
        }
        times
    }

    /// From no knowledge, on a machine whose speed drifts and jitters.
    #[test]
    fn it_comes_near_the_best_length_whatever_a_token_costs() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for (cost, chance) in
            [0.03, 0.15, 0.4, 1.0].into_iter().flat_map(|cost| [0.2, 0.6, 0.95].map(|it| (cost, it)))
        {
            let gain = |length: usize| {
                (0..=length).map(|at| f64::powi(chance, at as i32)).sum::<f64>()
                    / (1.0 + cost * length as f64)
            };
            let (mut times, mut gains) = (Times::default(), Vec::new());
            for pass in 0..200 {
                let length = Plan::new(times, 1).lengths(&[vec![chance; 15]])[0];
                let speed = (1.0 + f64::from(pass) / 200.0) * rng.random_range(0.95..1.05);
                times.record(1, length, speed * (1.0 + cost * length as f64));
                gains.push(gain(length));
            }
            let (mean, best) = (gains.iter().sum::<f64>() / 200.0, (0..=15).map(gain).fold(0.0, f64::max));
            // Where a token costs a whole pass, nearly sure drafts lose too little to show that soon.
            let least = if (cost, chance) == (1.0, 0.95) { 0.8 } else { f64::max(0.9 * best, 0.97) };
            assert!(mean > least, "{cost} {chance}: {mean} of {best}");
        }
    }

    #[test]
    fn one_slow_pass_does_not_end_drafting() {
        let mut times = Times::default();
        [(0, 1.0), (3, 1000.0), (0, 1.0)]
            .into_iter()
            .for_each(|(drafts, seconds)| times.record(1, drafts, seconds));
        assert!(Plan::new(times, 1).lengths(&[vec![0.9; 7]])[0] > 0);
    }

    #[test]
    fn a_draft_ends_where_it_grows_unsure() {
        assert_eq!(Plan::new(timed(0.2), 1).lengths(&[vec![0.95, 0.95, 0.2, 0.95]]), [2]);
    }

    #[test]
    fn a_guess_must_be_worth_its_time() {
        let plan = Plan::new(timed(0.1), 1);
        let pays = |seconds| plan.best_gain(&[], 7, 0.6, seconds) > plan.best_gain(&[], 7, 0.0, 0.0);
        assert!(pays(0.1) && !pays(0.6));
    }

    #[test]
    fn replies_share_a_pass_fairly() {
        let plan = Plan::new(timed(0.4), 2);
        assert_eq!(plan.lengths(&[vec![1.0; 7], vec![1.0; 7]]), [7, 7]);
        // Seven drafts would give the most tokens in all, and the other reply a third of its speed.
        assert!(matches!(plan.lengths(&[vec![0.99; 7], vec![0.05; 7]])[..], [1 | 2, 0]));
    }
}
