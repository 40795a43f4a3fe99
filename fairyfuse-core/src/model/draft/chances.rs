//! How often each kind of guess is right. It is learned from every guess, whether or not that was run.

use super::{Foreseen, blend};

/// What a first estimate counts for, in verdicts.
const FIRST_WEIGHT: f64 = 8.0;
/// Older verdicts than about so many fade.
const MOST_WEIGHT: f64 = 40.0;

/// The least length of each class of matches, and the first estimate for it.
const REPEATED: [(usize, f64); 6] = [(1, 0.15), (2, 0.3), (3, 0.45), (4, 0.65), (8, 0.85), (16, 0.96)];
const RESUMED: [(usize, f64); 2] = [(1, 0.7), (2, 0.9)];
/// The least sureness of each class, and the first estimates: alone, and where a free guess is the same.
const GUESSED: [(f32, [f64; 2]); 5] =
    [(0.0, [0.25, 0.5]), (0.3, [0.45, 0.65]), (0.5, [0.62, 0.8]), (0.7, [0.8, 0.9]), (0.9, [0.95, 0.97])];
/// Likewise where a guesser's two guesses differ: for its likeliest, and for the one that was drawn.
const CONTESTED: [(f32, [f64; 2]); 2] = [(0.0, [0.2, 0.2]), (0.5, [0.4, 0.45])];
/// The last token of a fixed text may take in what follows.
const FORCED: [f64; 2] = [0.7, 0.9];
const LAYOUT: f64 = 0.8;

/// What is known of a guess.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// It is the usual spelling of a text that a grammar fixes, and which `goes_on` or ends with it.
    Forced { goes_on: bool },
    /// It followed an earlier place that `matched` the last so many tokens.
    Repeated { matched: usize },
    /// The same, just past where a long repeat has broken off.
    Resumed { matched: usize },
    /// It repeats the punctuation of a reply under a grammar, where even a short match says much.
    Layout,
    /// It comes from a guesser, and may be seconded by one of the others.
    Guessed { sureness: f32, is_seconded: bool },
    /// The same, where the token that `is_drawn` is not the likeliest.
    Contested { sureness: f32, is_drawn: bool },
}

#[derive(Clone, Copy)]
pub(super) struct Guess {
    pub token: u32,
    /// If the drafts before it are right.
    pub chance: f64,
}

#[derive(Default)]
pub(super) struct Chances {
    forced: [Record; FORCED.len()],
    repeated: [Record; REPEATED.len()],
    resumed: [Record; RESUMED.len()],
    layout: Record,
    guessed: [[Record; 2]; GUESSED.len()],
    contested: [[Record; 2]; CONTESTED.len()],
    /// The guesses that wait for their verdict, each with its place in the `draft`.
    open: Vec<(usize, u32, Kind)>,
    draft: Vec<u32>,
}

#[derive(Clone, Copy, Default)]
struct Record {
    /// What the verdicts have added to the first estimate.
    correction: f64,
    verdicts: f64,
}

impl Guess {
    pub fn better(self, other: Self) -> Self {
        if other.chance > self.chance { other } else { self }
    }
}

impl Chances {
    /// Rates a guess for the place `at` in a draft, and keeps it for its verdict.
    pub fn rate(&mut self, at: usize, token: u32, kind: Kind) -> Guess {
        self.open.push((at, token, kind));
        let (first, record) = self.class_of(kind);
        Guess { token, chance: first + record.correction }
    }

    /// The same for the better of a guesser's two, beside any guess that was `free`.
    pub fn rate_foreseen(&mut self, at: usize, foreseen: &Foreseen, free: Option<Guess>) -> Guess {
        let Foreseen { likeliest, drawn } = *foreseen;
        if likeliest.0 == drawn.0 {
            let is_seconded = free.is_some_and(|guess| guess.token == drawn.0);
            return self.rate(
                at,
                drawn.0,
                Kind::Guessed { sureness: likeliest.1.midpoint(drawn.1), is_seconded },
            );
        }
        let mut rate =
            |(token, sureness), is_drawn| self.rate(at, token, Kind::Contested { sureness, is_drawn });
        rate(likeliest, false).better(rate(drawn, true))
    }

    /// Takes the draft that was made of those guesses.
    pub fn note_draft(&mut self, draft: &[u32]) {
        draft.clone_into(&mut self.draft);
    }

    /// Takes the tokens that followed. A guess has a verdict only if the draft was right up to it.
    pub fn learn(&mut self, outcome: &[u32]) {
        let right = self.draft.iter().zip(outcome).take_while(|(guess, token)| guess == token).count();
        for (at, token, kind) in std::mem::take(&mut self.open) {
            let Some(&chosen) = outcome.get(at).filter(|_| at <= right) else { break };
            let (first, record) = self.class_of(kind);
            record.verdicts += 1.0;
            let share = (FIRST_WEIGHT + record.verdicts).min(MOST_WEIGHT).recip();
            blend(&mut record.correction, f64::from(chosen == token) - first, share);
        }
    }

    /// The first estimate for a `kind` of guess, and its record.
    fn class_of(&mut self, kind: Kind) -> (f64, &mut Record) {
        fn class<T: PartialOrd, U>(classes: &[(T, U)], value: &T) -> usize {
            classes.iter().rposition(|(least, _)| value >= least).unwrap_or(0)
        }
        match kind {
            Kind::Forced { goes_on } => {
                (FORCED[usize::from(goes_on)], &mut self.forced[usize::from(goes_on)])
            }
            Kind::Repeated { matched } => {
                let class = class(&REPEATED, &matched);
                (REPEATED[class].1, &mut self.repeated[class])
            }
            Kind::Resumed { matched } => {
                let class = class(&RESUMED, &matched);
                (RESUMED[class].1, &mut self.resumed[class])
            }
            Kind::Layout => (LAYOUT, &mut self.layout),
            Kind::Guessed { sureness, is_seconded } => {
                let (class, side) = (class(&GUESSED, &sureness), usize::from(is_seconded));
                (GUESSED[class].1[side], &mut self.guessed[class][side])
            }
            Kind::Contested { sureness, is_drawn } => {
                let (class, side) = (class(&CONTESTED, &sureness), usize::from(is_drawn));
                (CONTESTED[class].1[side], &mut self.contested[class][side])
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_follows_its_own_verdicts_up_to_the_first_wrong_draft() {
        let guessed = |sureness| Kind::Guessed { sureness, is_seconded: false };
        let kinds = [Kind::Repeated { matched: 1 }, guessed(0.95), guessed(f32::NAN)];
        let mut chances = Chances::default();
        let mut rate_all = || {
            let rated = [0, 1, 2].map(|at| chances.rate(at, 7, kinds[at]).chance);
            chances.note_draft(&[7; 3]);
            chances.learn(&[7, 8, 7]);
            rated
        };
        let first = rate_all();
        let [right, wrong, unknown] = (0..200).map(|_| rate_all()).last().unwrap();
        assert!(right > 0.99 && wrong < 0.01 && unknown == first[2], "{right} {wrong} {unknown}");
    }

    #[test]
    fn it_learns_whether_the_drawn_token_or_the_likeliest_is_the_better_guess() {
        for chosen in [1, 2] {
            let mut chances = Chances::default();
            let mut guess = || {
                let guess =
                    chances.rate_foreseen(0, &Foreseen { likeliest: (1, 0.6), drawn: (2, 0.6) }, None);
                chances.learn(&[chosen]);
                guess.token
            };
            assert_eq!([(); 3].map(|()| guess())[2], chosen);
        }
    }
}
