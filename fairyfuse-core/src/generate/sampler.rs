//! Chooses a token from logits.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::GenerateOptions;
use crate::format::Sampling;
use crate::kernel::{Cpu, vector};
use crate::model::Foreseen;

/// A token's id, and its logit or weight.
type Candidate = (u32, f32);

/// By about so much, a drafter's probabilities before a token add up to more or less than the model's.
const DRIFT: f64 = 0.2;

pub(super) struct Sampler {
    cpu: Cpu,
    vocabulary: usize,
    sampling: Sampling,
    presence_penalty: f32,
    frequency_penalty: f32,
    logit_bias: Vec<(u32, f32)>,
    /// ChaCha's stream is fixed by its definition, so a seed means the same in every release.
    rng: ChaCha8Rng,
    /// Each token of the prompt or the reply, and how often the reply has it.
    seen: BTreeMap<u32, u32>,
    scores: Vec<f32>,
    candidates: Vec<Candidate>,
}

impl Sampler {
    pub fn new(
        cpu: Cpu,
        vocabulary: usize,
        sampling: Sampling,
        options: &GenerateOptions,
        prompt: &[u32],
    ) -> Self {
        Self {
            cpu,
            vocabulary,
            sampling,
            presence_penalty: options.presence_penalty,
            frequency_penalty: options.frequency_penalty,
            logit_bias: options.logit_bias.clone(),
            rng: ChaCha8Rng::seed_from_u64(options.seed.unwrap_or_else(|| RandomState::new().hash_one(()))),
            seen: prompt.iter().map(|&id| (id, 0)).collect(),
            scores: Vec::new(),
            candidates: Vec::new(),
        }
    }

    /// Puts `ids` below every other token.
    pub fn suppress(&mut self, ids: impl Iterator<Item = u32>) {
        const OUT_OF_REACH: f32 = -1e30;
        self.logit_bias.extend(ids.map(|id| (id, OUT_OF_REACH)));
    }

    /// With `allowed`, which has a bit for each token, the others are out before any filter applies.
    pub fn choose(&mut self, logits: &[f32], allowed: Option<&[u32]>) -> u32 {
        self.weigh(logits, allowed);
        if self.sampling.temperature == 0.0 {
            return vector::position_of_largest(self.cpu, &self.scores) as u32;
        }
        let mut left = self.total() * uniform(&mut self.rng);
        let drawn = self.candidates.iter().find(|candidate| {
            left -= f64::from(candidate.1);
            left < 0.0
        });
        drawn.or(self.candidates.first()).map_or(0, |candidate| candidate.0)
    }

    /// What it may choose after so many tokens `ahead`, if the logits are then near these. For that it draws the very number
    /// that it will draw then, and takes the token that covers most of the range around it.
    pub fn foresee(&mut self, logits: &[f32], allowed: Option<&[u32]>, ahead: usize) -> Option<Foreseen> {
        self.weigh(logits, allowed);
        if self.sampling.temperature == 0.0 {
            let id = vector::position_of_largest(self.cpu, &self.scores);
            let logprob = self.scores.get(id)? - vector::log_sum_exp(self.cpu, &self.scores);
            let likeliest = (id as u32, logprob.exp());
            return logprob.is_finite().then_some(Foreseen { likeliest, drawn: likeliest });
        }
        let (mut rng, total) = (self.rng.clone(), self.total());
        let number = std::iter::repeat_with(|| uniform(&mut rng)).nth(ahead)?;
        let [low, high] = [number - DRIFT, number + DRIFT].map(|share| share.clamp(0.0, 1.0) * total);
        let covered = self.candidates.iter().scan(0.0, |end: &mut f64, &(id, weight)| {
            let start = std::mem::replace(end, *end + f64::from(weight));
            (start < high).then(|| (id, ((end.min(high) - start.max(low)) / (high - low)) as f32))
        });
        let (id, weight) = self.candidates.iter().copied().min_by(by_rank)?;
        Some(Foreseen { likeliest: (id, weight / total as f32), drawn: covered.min_by(by_rank)? })
    }

    /// Leaves the tokens' `scores`, and unless it is greedy, the `candidates`.
    fn weigh(&mut self, logits: &[f32], allowed: Option<&[u32]>) {
        self.penalise(logits);
        self.rule_out(allowed, f32::NEG_INFINITY);
        if self.sampling.temperature != 0.0 {
            vector::unnormalised_softmax(self.cpu, &mut self.scores, self.sampling.temperature);
            // The vector `exp` may leave a trace of weight.
            self.rule_out(allowed, 0.0);
            self.filter();
        }
    }

    /// Counts a token of the reply, for the penalties.
    pub fn record(&mut self, id: u32) {
        *self.seen.entry(id).or_default() += 1;
    }

    fn rule_out(&mut self, allowed: Option<&[u32]>, lowest: f32) {
        for (scores, word) in self.scores.chunks_mut(u32::BITS as usize).zip(allowed.unwrap_or_default()) {
            for (bit, score) in scores.iter_mut().enumerate() {
                *score = if word >> bit & 1 == 1 { *score } else { lowest };
            }
        }
    }

    fn penalise(&mut self, logits: &[f32]) {
        logits.clone_into(&mut self.scores);
        // A draft model may pad its vocabulary otherwise.
        self.scores.resize(self.vocabulary, f32::NEG_INFINITY);
        let repeat = self.sampling.repeat_penalty;
        for (&id, &count) in &self.seen {
            let score = &mut self.scores[id as usize];
            *score = if *score > 0.0 { *score / repeat } else { *score * repeat };
            *score -= count.min(1) as f32 * self.presence_penalty + count as f32 * self.frequency_penalty;
        }
        self.logit_bias.iter().for_each(|&(id, bias)| self.scores[id as usize] += bias);
    }

    /// Leaves in `candidates` the tokens that pass top-k, top-p and min-p.
    fn filter(&mut self) {
        let Sampling { top_k, top_p, min_p, .. } = self.sampling;
        let weights = &self.scores;
        let candidates = &mut self.candidates;
        let total: f64;
        if top_k > 0 {
            *candidates = likeliest(weights, top_k);
            total = candidates.iter().map(|candidate| f64::from(candidate.1)).sum();
        } else {
            total = weights.iter().map(|&weight| f64::from(weight)).sum();
            // Tokens below this cannot all together reach what top-p leaves out, so they need no sorting.
            let floor = ((1.0 - f64::from(top_p)) * total / weights.len() as f64) as f32;
            let floor = floor.max(min_p).clamp(f32::MIN_POSITIVE, 1.0);
            candidates.clear();
            candidates.extend((0..).zip(weights.iter().copied()).filter(|candidate| candidate.1 >= floor));
            if top_p < 1.0 {
                candidates.sort_unstable_by(by_rank);
            }
        }
        let mut before = 0.0;
        candidates.retain(|&(_, weight)| {
            let keep =
                (before == 0.0 || top_p == 1.0 || before < f64::from(top_p) * total) && weight >= min_p;
            before += f64::from(weight);
            keep
        });
    }

    fn total(&self) -> f64 {
        self.candidates.iter().map(|candidate| f64::from(candidate.1)).sum()
    }
}

/// From zero to just below one.
fn uniform(rng: &mut ChaCha8Rng) -> f64 {
    (rng.next_u64() >> 11) as f64 / (1_u64 << 53) as f64
}

fn by_rank(a: &Candidate, b: &Candidate) -> Ordering {
    b.1.total_cmp(&a.1).then(a.0.cmp(&b.0))
}

/// The `count` largest scores, in order, in one pass that keeps few of them.
pub(super) fn likeliest(scores: &[f32], count: usize) -> Vec<Candidate> {
    let count = count.min(scores.len());
    let mut best = Vec::new();
    let mut floor = f32::NEG_INFINITY;
    for (id, &score) in (0..).zip(scores).take_while(|_| count > 0) {
        if score > floor {
            best.push((id, score));
            if best.len() == 2 * count {
                floor = best.select_nth_unstable_by(count - 1, by_rank).1.1;
                best.truncate(count);
            }
        }
    }
    best.sort_unstable_by(by_rank);
    best.truncate(count);
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROBABILITIES: [f32; 5] = [0.1, 0.4, 0.05, 0.3, 0.15];

    fn sampler(prompt: &[u32], change: impl FnOnce(&mut GenerateOptions)) -> Sampler {
        let mut options = GenerateOptions { seed: Some(7), ..GenerateOptions::default() };
        change(&mut options);
        Sampler::new(
            Cpu::best(),
            PROBABILITIES.len(),
            options.sampling(Sampling::default()).unwrap(),
            &options,
            prompt,
        )
    }

    #[track_caller]
    fn assert_draws(change: impl FnOnce(&mut GenerateOptions), weights: [f32; 5]) {
        assert_draws_among(None, change, weights);
    }

    #[track_caller]
    fn assert_draws_among(
        allowed: Option<&[u32]>,
        change: impl FnOnce(&mut GenerateOptions),
        weights: [f32; 5],
    ) {
        let mut sampler = sampler(&[], change);
        let mut counts = [0.0; 5];
        (0..20_000).for_each(|_| {
            counts[sampler.choose(&PROBABILITIES.map(f32::ln), allowed) as usize] += 1.0 / 20_000.0
        });
        for (found, weight) in counts.into_iter().zip(weights) {
            let wanted = weight / weights.iter().sum::<f32>();
            assert!((found - wanted).abs() < 0.015 && (found == 0.0) == (wanted == 0.0), "{counts:?}");
        }
    }

    #[test]
    fn draws_follow_the_filtered_distribution() {
        assert_draws(|_| (), [0.0, 1.0, 0.0, 0.0, 0.0]);
        assert_draws(|options| options.temperature = Some(1.0), PROBABILITIES);
        assert_draws(|options| options.temperature = Some(0.5), PROBABILITIES.map(|p| p * p));
        assert_draws(|options| options.temperature = Some(1e-30), [0.0, 1.0, 0.0, 0.0, 0.0]);
        assert_draws(|options| options.top_k = Some(2), [0.0, 0.4, 0.0, 0.3, 0.0]);
        assert_draws(|options| options.top_k = Some(usize::MAX), PROBABILITIES);
        assert_draws(|options| options.top_p = Some(0.8), [0.0, 0.4, 0.0, 0.3, 0.15]);
        assert_draws(|options| options.top_p = Some(0.0), [0.0, 1.0, 0.0, 0.0, 0.0]);
        assert_draws(|options| options.min_p = Some(0.2), [0.1, 0.4, 0.0, 0.3, 0.15]);
        // Top-p counts within what top-k left: 0.4 and 0.3 are 82% of the three likeliest.
        assert_draws(
            |options| (options.top_k, options.top_p) = (Some(3), Some(0.8)),
            [0.0, 0.4, 0.0, 0.3, 0.0],
        );
    }

    /// Always guessing the likeliest token would be right 40% of the time.
    #[test]
    fn it_foresees_its_own_draws_from_logits_that_are_only_near() {
        let mut sampler = sampler(&[], |options| options.temperature = Some(1.0));
        let near = [0.12, 0.35, 0.05, 0.33, 0.15].map(f32::ln);
        let mut right = 0;
        for _ in 0..1000 {
            let foreseen = [0, 1].map(|ahead| sampler.foresee(&near, None, ahead).unwrap().drawn.0);
            right += foreseen
                .into_iter()
                .filter(|&id| id == sampler.choose(&PROBABILITIES.map(f32::ln), None))
                .count();
        }
        assert!(right > 1400, "{right} of 2000");
    }

    #[test]
    fn filters_count_only_the_allowed_tokens() {
        let allowed = Some(&[0b10101][..]);
        assert_draws_among(allowed, |_| (), [0.0, 0.0, 0.0, 0.0, 1.0]);
        assert_draws_among(allowed, |options| options.top_k = Some(2), [0.1, 0.0, 0.0, 0.0, 0.15]);
        assert_draws_among(allowed, |options| options.top_k = Some(5), [0.1, 0.0, 0.05, 0.0, 0.15]);
        assert_draws_among(
            allowed,
            |options| options.temperature = Some(f32::MAX),
            [1.0, 0.0, 1.0, 0.0, 1.0],
        );
    }

    #[test]
    fn penalties_change_the_greedy_choice_as_defined() {
        let choices = |mut sampler: Sampler, logits: [f32; 3]| {
            [(); 4].map(|()| {
                let id = sampler.choose(&logits, None);
                sampler.record(id);
                id
            })
        };
        assert_eq!(
            choices(sampler(&[0], |options| options.repeat_penalty = Some(2.0)), [3.0, 2.0, 1.0]),
            [1, 0, 0, 0]
        );
        assert_eq!(
            choices(sampler(&[0], |options| options.repeat_penalty = Some(3.0)), [-1.0, -2.0, -4.0]),
            [1, 0, 0, 0]
        );
        assert_eq!(
            choices(sampler(&[0], |options| options.presence_penalty = 1.5), [3.0, 2.0, 1.0]),
            [0, 1, 0, 0]
        );
        assert_eq!(
            choices(sampler(&[0], |options| options.frequency_penalty = 1.5), [3.0, 2.0, 1.0]),
            [0, 1, 0, 2]
        );
        assert_eq!(
            choices(sampler(&[], |options| options.logit_bias = vec![(2, 2.5)]), [3.0, 2.0, 1.0]),
            [2; 4]
        );
    }
}
