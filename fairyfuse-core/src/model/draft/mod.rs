//! Speculative decoding: guesses at the next tokens, which one pass then checks together.
//!
//! A draft changes no result. The model's own logits choose every token, and a draft that was right has only
//! brought the next logits sooner.
//!
//! A draft is made a token at a time. For each, the grammar may force one, the text may repeat one, and a `guesser` may be
//! asked if it is worth its time. `chances` says how often each kind of guess is right, and `plan` sets that against the
//! `timing` of passes.

mod chances;
mod follower;
mod guesser;
mod plan;
mod repeat;
mod shortlist;
mod small_model;
#[cfg(test)]
mod tests;
mod timing;

use self::chances::{Chances, Guess, Kind};
use self::guesser::Guesser;
use self::plan::Plan;
use self::repeat::Repeats;
pub(super) use self::timing::PassTimes;
use super::{ModelCore, SequenceCore};
use crate::cancel::Cancel;
use crate::layer::MOST_DRAFTED;

/// A draft ends once it is this unlikely to be right so far.
const LEAST_CHANCE: f64 = 0.1;

/// Foresees how a reply will choose its tokens, if the drafts so far are right. It leaves the reply as it is.
pub(crate) trait Understudy {
    /// How many drafts could still be of use.
    fn room(&self) -> usize;
    /// A token for the text that a grammar fixes after `tokens`, and whether more such text follows that.
    fn forced(&mut self, tokens: &[u32]) -> Option<(u32, bool)>;
    /// Whether the reply has a grammar, and `token` is only its punctuation or white space.
    fn is_layout(&mut self, token: u32) -> bool;
    /// Whether the reply could go on after `token`.
    fn allows(&mut self, token: u32) -> bool;
    /// What it would choose from logits like these.
    fn choose(&mut self, logits: &[f32]) -> Option<Foreseen>;
    /// Goes on after a token that it allows.
    fn take(&mut self, token: u32);
}

/// Two guesses from a guesser's logits, each with how sure it is, from 0 to 1. The nearer those are to the model's, the more
/// often the second is the better one.
pub(crate) struct Foreseen {
    pub likeliest: (u32, f32),
    /// With the reply's own random number.
    pub drawn: (u32, f32),
}

/// A reply whose next pass may have drafts.
pub(crate) struct Drafting<'a> {
    pub sequence: &'a mut SequenceCore,
    pub drafter: &'a mut Drafter,
    pub understudy: &'a mut dyn Understudy,
}

/// Makes the drafts for one sequence at a time, and learns how often they are right.
pub(crate) struct Drafter {
    /// The tokens that the last guesses followed.
    seen: Vec<u32>,
    chances: Chances,
    repeats: Repeats,
    pub guesser: Option<Guesser>,
    /// By position, drafts that take the place of all others, and of the choice by time.
    #[cfg(test)]
    pub script: Vec<Vec<u32>>,
}

impl ModelCore {
    /// Gives the `replies` that are to share a pass as many drafts as promise the most tokens per second.
    pub(crate) fn add_drafts(&self, replies: &mut [Drafting<'_>]) {
        #[cfg(test)]
        if replies.iter_mut().filter_map(Drafting::follow_script).count() > 0 {
            return;
        }
        if !self.speculates {
            return;
        }
        let mut plan = Plan::new(self.pass_times.get(), replies.len());
        let offers: Vec<_> = replies.iter_mut().map(|reply| reply.propose(self, &mut plan)).collect();
        for (reply, length) in replies.iter_mut().zip(plan.lengths(&offers)) {
            reply.sequence.keep_drafts(length);
        }
    }
}

impl Drafting<'_> {
    fn room(&self) -> usize {
        self.understudy.room().min(self.sequence.room_for_drafts())
    }

    /// Adds drafts to its sequence, and returns the chance of each if those before it are right.
    fn propose(&mut self, model: &ModelCore, plan: &mut Plan) -> Vec<f64> {
        self.drafter.learn(self.sequence.tokens());
        let most = self.room().min((1 + MOST_DRAFTED) / plan.replies() - 1);
        let mut chances = Vec::new();
        while chances.len() < most
            && chances.iter().product::<f64>() >= LEAST_CHANCE
            && let Some(guess) = self.next_guess(model, plan, &chances, most)
        {
            chances.push(guess.chance);
            self.sequence.add_draft(guess.token);
            self.understudy.take(guess.token);
        }
        self.drafter.guesser.iter_mut().for_each(Guesser::end_draft);
        self.drafter.chances.note_draft(self.sequence.drafts());
        chances
    }

    /// The best guess that is worth its time, after drafts of these `chances`.
    fn next_guess(
        &mut self,
        model: &ModelCore,
        plan: &mut Plan,
        chances: &[f64],
        most: usize,
    ) -> Option<Guess> {
        let Drafter { chances: learned, repeats, guesser, .. } = self.drafter;
        let (tokens, at) = (self.sequence.with_drafts(), chances.len());
        let forced = self.understudy.forced(tokens).map(|(token, goes_on)| (token, Kind::Forced { goes_on }));
        let repeated = repeats.guess(tokens, at > 0).filter(|&(token, _)| self.understudy.allows(token));
        let layout = repeated.filter(|&(token, _)| self.understudy.is_layout(token));
        let guesses =
            [forced, repeated, layout.map(|(token, _)| (token, Kind::Layout))].into_iter().flatten();
        let free = guesses.map(|(token, kind)| learned.rate(at, token, kind)).reduce(Guess::better);

        let Some(guesser) = guesser else { return free };
        let without = plan.best_gain(chances, most, free.map_or(0.0, |guess| guess.chance), 0.0);
        if !plan.may_draft() || plan.best_gain(chances, most, guesser.chance(), guesser.seconds()) <= without
        {
            return free;
        }
        plan.spend(guesser.seconds());
        let chosen = guesser.logits(model, self.sequence).and_then(|logits| self.understudy.choose(logits));
        let Some(guess) = chosen.map(|foreseen| learned.rate_foreseen(at, &foreseen, free)) else {
            return free;
        };
        guesser.note(guess.chance);
        self.understudy.allows(guess.token).then_some(guess).into_iter().chain(free).reduce(Guess::better)
    }

    #[cfg(test)]
    fn follow_script(&mut self) -> Option<()> {
        let draft = self.drafter.script.get(self.sequence.tokens().len())?;
        draft.iter().take(self.room()).for_each(|&token| self.sequence.add_draft(token));
        Some(())
    }
}

impl Drafter {
    pub fn new(model: &ModelCore, cancel: &Cancel) -> Self {
        Self {
            seen: Vec::new(),
            chances: Chances::default(),
            repeats: Repeats::default(),
            guesser: Guesser::of(model, cancel),
            #[cfg(test)]
            script: Vec::new(),
        }
    }

    /// The tokens that it has last drafted for.
    pub fn seen(&self) -> &[u32] {
        &self.seen
    }

    /// Sets the last guesses against what came of them.
    fn learn(&mut self, tokens: &[u32]) {
        let outcome = tokens.strip_prefix(&self.seen[..]);
        self.chances.learn(outcome.unwrap_or_default());
        self.repeats.learn(tokens, outcome.map(<[u32]>::len));
        match outcome {
            Some(new) => self.seen.extend_from_slice(new),
            None => tokens.clone_into(&mut self.seen),
        }
    }
}

/// Moves a running mean a `share` of the way to a new `sample`.
fn blend(mean: &mut f64, sample: f64, share: f64) {
    *mean += share * (sample - *mean);
}
