//! One prompt and its reply, as they go through a batch.

use std::time::Duration;

use super::choice::{Choice, Chosen};
use super::prefix::{Prefix, Start};
use super::{Event, Listener, Scored};
use crate::error::{Error, Result};
use crate::generate::{GenerateOptions, Piece, Reply, ReplyUnderstudy, Token};
use crate::kernel::{KernelSet, vector};
use crate::layer::Segment;
use crate::model::{Model, ModelCore, Scoring, SequenceCore};

/// The likeliest tokens that are kept beside each scored token of a prompt.
const ALTERNATIVES: usize = 5;
/// A grammar that takes longer for a token is costly.
const COSTLY: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Prompt { scored: bool },
    Reply,
    Ended,
}

/// A prompt, the state of its reply, and whoever waits for that. Any thread can make one for a batch.
pub struct Sequence<L> {
    /// The model's own, by which a batch knows it.
    model_id: u64,
    /// What choosing took in its last step, if it has a grammar.
    pub(super) grammar_time: Duration,
    pub(super) prefix: Prefix,
    phase: Phase,
    reused: usize,
    reply: Reply,
    listener: L,
}

impl<L: Listener> Sequence<L> {
    /// Checks `prompt` and `options` as [`Context::generate`](crate::Context::generate) does.
    pub fn new<K: KernelSet>(
        model: &Model<K>,
        prompt: &[u32],
        options: &GenerateOptions,
        listener: L,
    ) -> Result<Self> {
        Self::of(&model.core, prompt, options, listener)
    }

    pub(super) fn of(
        model: &ModelCore,
        prompt: &[u32],
        options: &GenerateOptions,
        listener: L,
    ) -> Result<Self> {
        let reply = Reply::new(model, prompt, options)?;
        let mut prefix = Prefix { core: SequenceCore::new(model), scores: Vec::new() };
        prefix.core.extend(reply.prompt());
        prefix.aim();
        Ok(Self {
            model_id: model.id,
            grammar_time: Duration::ZERO,
            prefix,
            phase: Phase::Prompt { scored: false },
            reused: 0,
            reply,
            listener,
        })
    }

    /// Asks for the log-probabilities of the prompt, which come with [`Event::Started`].
    #[must_use]
    pub fn scored(self) -> Self {
        Self { phase: Phase::Prompt { scored: true }, ..self }
    }

    /// The tokens that the reply follows.
    pub fn prompt(&self) -> &[u32] {
        self.reply.prompt()
    }

    /// Fails as a batch would make it, if its prompt leaves no room in the [`Capacity::tokens`](super::Capacity::tokens).
    pub fn check_room(&self, most_tokens: usize) -> Result<()> {
        match self.prompt().len() {
            tokens if tokens < most_tokens => Ok(()),
            tokens => Err(Error::InvalidArgument(format!(
                "{tokens} tokens leave no room in the {most_tokens} that the cache's memory holds; shorten the input"
            ))),
        }
    }

    /// Makes it keep within `most_tokens`, or says why it cannot run on `model`.
    pub(super) fn fit(&mut self, model: &ModelCore, most_tokens: usize) -> Result<()> {
        let tokens = self.prompt().len();
        if self.model_id != model.id {
            let problem = "the sequence was made for another model; make it with the batch's";
            return Err(Error::InvalidArgument(problem.into()));
        }
        self.check_room(most_tokens)?;
        self.reply.limit_room(most_tokens - tokens);
        Ok(())
    }

    pub(super) fn is_costly(&self) -> bool {
        self.grammar_time > COSTLY
    }

    pub(super) fn is_over(&self) -> bool {
        self.phase == Phase::Ended || self.listener.has_left()
    }

    pub(super) fn is_paused(&self) -> bool {
        self.phase == Phase::Reply && self.listener.is_behind()
    }

    pub(super) fn is_scoring(&self) -> bool {
        self.phase == Phase::Prompt { scored: true }
    }

    /// The tokens to run before the next one can be chosen.
    pub(super) fn pending(&self) -> usize {
        self.prefix.core.pending()
    }

    /// The same, with the chunks of the prompt that have run already.
    pub(super) fn run_length(&self) -> usize {
        if self.phase == Phase::Reply { self.pending() } else { self.prefix.core.prompt_length(self.reused) }
    }

    /// How many tokens need not run here once `other` has run them. The last token always runs, for its
    /// logits, and so does any token whose successor's score `other` lacks.
    pub(super) fn could_take(&self, other: &Prefix) -> usize {
        let common = self.prefix.common(other);
        if self.is_scoring() {
            common.saturating_sub(1).min(other.scores.len())
        } else {
            common.min(self.prefix.core.tokens().len() - 1)
        }
    }

    /// If the prompt of `other` is about to compute what this sequence needs next, the position where they part.
    pub(super) fn follows(&self, other: &Self) -> Option<usize> {
        if self.pending() <= 1 || other.pending() <= 1 || other.is_paused() {
            return None;
        }
        let coming = if self.is_scoring() && other.is_scoring() {
            self.prefix.common(&other.prefix).saturating_sub(1)
        } else {
            self.could_take(&other.prefix)
        };
        (coming > self.prefix.computed().max(other.prefix.computed())).then_some(coming)
    }

    /// The same for the first of the `older` sequences that it follows.
    pub(super) fn follows_any(&self, older: &[Self]) -> Option<usize> {
        older.iter().find_map(|older| self.follows(older))
    }

    /// The memory that it adds to that of the `older` sequences.
    pub(super) fn bytes_beside(&self, older: &[Self]) -> usize {
        let promised = self.follows_any(older).unwrap_or(0);
        self.prefix.bytes_beside(older.iter().map(|older| &older.prefix), promised)
    }

    pub(super) fn take(&mut self, Start { cache, scores }: Start) {
        self.reused += cache.len() - self.prefix.computed();
        self.prefix.core.cache = cache;
        if self.is_scoring() {
            self.prefix.scores = scores;
        }
    }

    /// Readies its prompt to be saved, and takes what the disk has of it, unless an `older` one is about to bring that.
    pub(super) fn restore(&mut self, model: &ModelCore, older: &[Self]) {
        if self.phase != (Phase::Prompt { scored: false }) {
            return;
        }
        self.prefix.core.plan_stops(model);
        if self.follows_any(older).is_none() {
            let held = self.prefix.computed();
            self.prefix.core.restore(model);
            self.reused += self.prefix.computed() - held;
        }
    }

    /// Frees its memory, to wait in the queue.
    pub(super) fn start_over(&mut self) {
        self.prefix.forget();
        self.reused = 0;
    }

    /// Whether it is a reply with only its last token to run.
    pub(super) fn is_decoding(&self) -> bool {
        self.phase == Phase::Reply && self.pending() == 1
    }

    /// What a drafter needs of it.
    pub(super) fn for_drafts(&mut self) -> (&mut SequenceCore, ReplyUnderstudy<'_>) {
        (&mut self.prefix.core, self.reply.understudy())
    }

    /// The next `count` pending tokens and its drafts, for a pass.
    pub(super) fn segment(&mut self, count: usize) -> Segment<'_> {
        let scoring = if self.is_scoring() { Scoring::Each } else { Scoring::Last };
        self.prefix.core.segment(count, scoring)
    }

    /// What turns the logits that its segment asked for into its next pieces.
    pub(super) fn choice<'a>(&'a mut self, rows: &'a [&'a [f32]]) -> Choice<'a> {
        let core = &mut self.prefix.core;
        let rows = if core.pending() == 0 { &rows[rows.len() - 1 - core.drafts().len()..] } else { &[] };
        Choice { reply: &mut self.reply, core, rows, pieces: Vec::new(), time: Duration::ZERO }
    }

    /// Takes those logits, and what its [`Choice`] made of them.
    pub(super) fn advance(&mut self, model: &ModelCore, rows: &[&[f32]], (pieces, time): Chosen) {
        self.prefix.core.save_at_stop(model);
        if pieces.is_empty() && self.phase != Phase::Reply {
            self.listener.hear_progress(self.prefix.computed(), self.reused, self.reply.prompt().len());
        }
        if self.reply.has_grammar() {
            self.grammar_time = time;
        }
        let scoring = if self.is_scoring() { self.score(model, rows) } else { Ok(()) };
        let telling = |piece: Result<Piece>| piece.map(|piece| self.tell(piece));
        if let Err(error) = scoring.and_then(|()| pieces.into_iter().try_for_each(telling)) {
            self.fail(error);
        }
    }

    pub(super) fn fail(&mut self, error: Error) {
        self.prefix.forget();
        self.phase = Phase::Ended;
        self.listener.tell(Event::Failed(error));
    }

    fn score(&mut self, model: &ModelCore, rows: &[&[f32]]) -> Result<()> {
        let scores = &mut self.prefix.scores;
        for (logits, &id) in rows.iter().zip(&self.reply.prompt()[scores.len() + 1..]) {
            let normaliser = vector::log_sum_exp(model.cpu, logits);
            if !normaliser.is_finite() {
                return Err(Error::NotFinite);
            }
            let token = Token { id, logprob: logits[id as usize] - normaliser };
            scores.push(Scored { token, alternatives: Token::likeliest(logits, normaliser, ALTERNATIVES) });
        }
        Ok(())
    }

    fn tell(&mut self, piece: Piece) {
        if self.phase != Phase::Reply {
            self.listener.tell(Event::Started { reused: self.reused, scores: self.prefix.scores.clone() });
        }
        self.phase = if piece.finish.is_some() { Phase::Ended } else { Phase::Reply };
        if self.phase == Phase::Reply {
            self.prefix.aim();
        }
        self.listener.tell(Event::Piece(piece));
    }
}
