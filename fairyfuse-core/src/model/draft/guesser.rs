//! A network that guesses at the next token, and what it has lately been worth.

use std::time::Instant;

use super::blend;
use super::follower::Follower;
use super::shortlist::Shortlist;
use super::small_model::SmallModel;
use crate::cancel::Cancel;
use crate::model::{ModelCore, SequenceCore};

/// The chance of a guess before any was tried.
const FIRST_CHANCE: f64 = 0.7;
/// The weight of one guess in the chance, and of one timing in the mean.
const SAMPLE_SHARE: f64 = 0.08;
/// How fast an unused guesser regains its credit. Only running it can show that it has become of use.
const RECOVERY: f64 = 0.02;

pub(crate) struct Guesser {
    network: Network,
    shortlist: Shortlist,
    chance: f64,
    /// The time that it takes for a guess.
    seconds: Option<f64>,
    /// Whether it was asked for the last draft.
    was_asked: bool,
    has_guessed: bool,
}

enum Network {
    Follower(Box<Follower>),
    Small(SmallModel),
}

impl Guesser {
    /// The one that a `model` has, if any.
    pub(super) fn of(model: &ModelCore, cancel: &Cancel) -> Option<Self> {
        let (network, head) = match (&model.drafting_head, &model.draft_model) {
            (Some(head), _) => (Network::Follower(Box::new(Follower::new(model, cancel))), head.head(model)),
            (None, Some(small)) => (Network::Small(SmallModel::new(small, cancel)), &small.head),
            (None, None) => return None,
        };
        let shortlist = Shortlist::new(head, model.bytes_of_a_token());
        Some(Self {
            network,
            shortlist,
            chance: FIRST_CHANCE,
            seconds: None,
            was_asked: false,
            has_guessed: false,
        })
    }

    /// What its next guess is likely to have.
    pub(super) fn chance(&self) -> f64 {
        self.chance
    }

    pub(super) fn seconds(&self) -> f64 {
        self.seconds.unwrap_or(0.0)
    }

    /// Takes the `chance` of the guess that its logits came to.
    pub(super) fn note(&mut self, chance: f64) {
        blend(&mut self.chance, chance, SAMPLE_SHARE);
    }

    /// To be called before the pass that checks a draft, whether or not it was asked for that.
    pub fn end_draft(&mut self) {
        if let Network::Follower(follower) = &mut self.network {
            follower.end_draft();
        }
        if !std::mem::take(&mut self.was_asked) {
            self.chance = self.chance.max(self.chance + RECOVERY * (FIRST_CHANCE - self.chance));
            self.seconds = self.seconds.map(|seconds| seconds * (1.0 - RECOVERY / 4.0));
        }
    }

    /// Its logits after the tokens and drafts of a `sequence` of the `model`. Whatever stops it, such as a shorter context
    /// than the model has, only makes the draft shorter.
    pub fn logits(&mut self, model: &ModelCore, sequence: &SequenceCore) -> Option<&[f32]> {
        let start = Instant::now();
        if !std::mem::replace(&mut self.was_asked, true) {
            self.shortlist.choose(sequence.tokens());
        }
        let (logits, tokens) = match &mut self.network {
            Network::Follower(follower) => follower.logits(model, sequence, &self.shortlist),
            Network::Small(small) => small.logits(sequence, &self.shortlist).ok(),
        }?;
        // More new tokens than that are a prompt, or a stretch for which it was not asked. The first guess may
        // have waited for the disk.
        if std::mem::replace(&mut self.has_guessed, true) && tokens <= 2 {
            let seconds = start.elapsed().as_secs_f64();
            let mean = self.seconds.get_or_insert(seconds);
            *mean = mean.min(2.0 * seconds);
            blend(mean, seconds.min(2.0 * *mean), SAMPLE_SHARE);
        }
        Some(logits)
    }
}
