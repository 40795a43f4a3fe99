//! One sequence that runs on its own, whatever its set of kernels. [`Context`](super::Context) is a shell around it.

use std::sync::Arc;
use std::time::Instant;

use super::{Drafter, Drafting, ModelCore, RunState, Scoring, SequenceCore, Understudy};
use crate::error::{Error, Result};
use crate::layer::{Arithmetic, MOST_TOKENS};
use crate::progress::{Progress, Report};

/// Logits in a pass that scores every token.
const SCORED_LOGITS: usize = 1 << 23;
/// Fewer tokens than this report no progress.
const LEAST_REPORTED: usize = 128;

type Visit<'a> = &'a mut dyn FnMut(usize, &[f32]);

pub(crate) struct ContextCore {
    pub model: Arc<ModelCore>,
    pub sequence: SequenceCore,
    /// How many of the sequence's tokens count. The others are of work that has not ended.
    held: usize,
    /// How each of them is computed, so that it can be computed again to the bit.
    arithmetics: Vec<Arithmetic>,
    pub drafter: Drafter,
    pub state: RunState,
    /// Which row of the logits in `state` follows the last token, if one does.
    row: Option<usize>,
}

impl ContextCore {
    pub fn new(model: Arc<ModelCore>) -> Self {
        let state = model.run_state();
        Self {
            sequence: SequenceCore::new(&model),
            held: 0,
            arithmetics: Vec::new(),
            drafter: Drafter::new(&model, &state.cancel),
            state,
            row: None,
            model,
        }
    }

    pub fn tokens(&self) -> &[u32] {
        &self.sequence.tokens()[..self.held]
    }

    pub fn logits(&self) -> Option<&[f32]> {
        self.state.logits.chunks(self.model.config().vocabulary).nth(self.row?)
    }

    pub fn rewind(&mut self, len: usize) {
        if len < self.held {
            (self.held, self.row) = (len, None);
            self.drop_unfinished();
            self.sequence.cache.expect_fork(len);
        }
    }

    /// Forgets what lies beyond its tokens: drafts, or what was left by an error or by a `visit` that panicked.
    pub fn drop_unfinished(&mut self) {
        self.sequence.truncate(self.held);
        self.arithmetics.truncate(self.held);
    }

    pub fn feed(&mut self, tokens: &[u32]) -> Result<&[f32]> {
        self.feed_trunk(tokens)?;
        self.score_last();
        Ok(&self.state.logits)
    }

    /// Appends `tokens`, and leaves the hidden state of the last in `state`.
    pub fn feed_trunk(&mut self, tokens: &[u32]) -> Result<()> {
        self.append(tokens, false)?;
        self.compute(Scoring::Last, &mut |_, _| ()).map(|()| self.hold_computed())
    }

    pub fn feed_each(&mut self, tokens: &[u32], visit: Visit<'_>) -> Result<()> {
        let arithmetic = self.append(tokens, true)?;
        let (model, held) = (Arc::clone(&self.model), self.held);
        let vocabulary = model.config().vocabulary;
        self.compute(Scoring::Each, &mut |state, first| {
            if let Some(index) = first.checked_sub(held) {
                model.score(state, arithmetic);
                (index..)
                    .zip(state.logits.chunks(vocabulary))
                    .for_each(|(index, logits)| visit(index, logits));
            }
        })?;
        (self.held, self.row) = (held + tokens.len(), Some(self.state.logits.len() / vocabulary - 1));
        Ok(())
    }

    /// Makes `tokens` pending, and returns their arithmetic.
    fn append(&mut self, tokens: &[u32], are_scored: bool) -> Result<Arithmetic> {
        if tokens.is_empty() {
            return Err(Error::InvalidArgument("there are no tokens to run; give at least one".into()));
        }
        self.model.check_tokens(self.held, tokens)?;
        self.drop_unfinished();
        self.sequence.extend(tokens);
        self.sequence.aim();
        let arithmetic = self.model.arithmetic(tokens.len(), are_scored);
        self.arithmetics.resize(self.held + tokens.len(), arithmetic);
        Ok(arithmetic)
    }

    /// Makes `prompt` pending in the place of its tokens, but for the start that it has already or finds on disk. The last
    /// token must run in any case, for its logits.
    pub fn start_prompt(&mut self, prompt: &[u32]) {
        self.rewind(self.sequence.common(&prompt[..prompt.len() - 1]));
        self.drop_unfinished();
        self.sequence.extend(&prompt[self.held..]);
        self.sequence.aim();
        self.sequence.plan_stops(&self.model);
        self.sequence.restore(&self.model);
        let arithmetic = self.model.arithmetic(self.sequence.prompt_length(self.held), false);
        self.arithmetics.resize(prompt.len(), arithmetic);
        self.hold_computed();
    }

    /// Runs that prompt, and leaves the logits. After an error it holds the passes that have ended.
    pub fn read_prompt(&mut self, report: Report<'_>) -> Result<()> {
        let (model, start, end) = (Arc::clone(&self.model), self.sequence.computed(), self.arithmetics.len());
        let mut tell = |position: usize| {
            if end - start >= LEAST_REPORTED {
                let [done, total] = [position, end].map(|len| model.products(len) - model.products(start));
                report(Progress::Step { task: "reading the prompt", done, total });
            }
        };
        tell(start);
        while self.sequence.pending() > 0 {
            self.pass(Scoring::Last)?;
            self.hold_computed();
            tell(self.sequence.computed());
        }
        self.score_last();
        Ok(())
    }

    fn hold_computed(&mut self) {
        if self.sequence.computed() > self.held {
            (self.held, self.row) = (self.sequence.computed(), None);
        }
    }

    /// Takes the next `token` of a reply, and says whether it was drafted. Otherwise it is pending, until a
    /// [`check`](Self::check).
    pub fn accept(&mut self, token: u32) -> bool {
        if self.state.cancel.is_cancelled() {
            self.drop_unfinished();
        }
        let was_drafted = self.sequence.accept(token);
        self.sequence.aim();
        self.arithmetics.push(self.model.decoding());
        if was_drafted {
            (self.held, self.row) = (self.held + 1, self.row.map(|row| row + 1));
        }
        was_drafted
    }

    /// Guesses at the tokens that follow the pending one.
    pub fn add_drafts(&mut self, understudy: &mut dyn Understudy) {
        let Self { model, sequence, drafter, .. } = self;
        model.add_drafts(&mut [Drafting { sequence, drafter, understudy }]);
    }

    /// Runs the pending token of a reply and its drafts, and leaves the logits of each.
    pub fn check(&mut self) -> Result<()> {
        let (start, is_one_pass) = (Instant::now(), self.sequence.pending() == 1);
        self.compute(Scoring::Last, &mut |_, _| ())?;
        self.score_last();
        if is_one_pass {
            self.model.pass_times.record(1, self.sequence.drafts().len(), start.elapsed());
        }
        Ok(())
    }

    /// Computes the tokens that it holds and its cache lacks.
    pub fn catch_up(&mut self) -> Result<()> {
        self.drop_unfinished();
        self.compute(Scoring::Nothing, &mut |_, _| ())
    }

    /// Runs every pending token. After each pass, `passed` is told the position at which that started.
    fn compute(&mut self, scoring: Scoring, passed: &mut dyn FnMut(&mut RunState, usize)) -> Result<()> {
        while self.sequence.pending() > 0 {
            let first = self.sequence.computed();
            self.pass(scoring)?;
            passed(&mut self.state, first);
        }
        Ok(())
    }

    /// Runs some pending tokens through the trunk. Those that it held before have passes of their own.
    fn pass(&mut self, scoring: Scoring) -> Result<()> {
        let first = self.sequence.computed();
        let (scoring, end) =
            if first < self.held { (Scoring::Nothing, self.held) } else { (scoring, self.arithmetics.len()) };
        let arithmetic = self.arithmetics[first];
        let alike = self.arithmetics[first..end].iter().take_while(|&&it| it == arithmetic).count();
        let most = match scoring {
            Scoring::Each => (SCORED_LOGITS / self.model.config().vocabulary).clamp(1, MOST_TOKENS),
            Scoring::Nothing | Scoring::Last => MOST_TOKENS,
        };
        let count = pass_size(alike.min(self.sequence.most_in_a_pass()), most);
        self.row = None;
        let outcome =
            self.model.trunk(&mut self.state, &mut [self.sequence.segment(count, scoring)], arithmetic);
        if outcome.is_err() {
            self.sequence.cache.truncate(first);
            self.drop_unfinished();
        }
        outcome.map(|()| self.sequence.save_at_stop(&self.model))
    }

    /// Ends its work with the logits of the last token, and of any drafts.
    fn score_last(&mut self) {
        (self.held, self.row) = (self.arithmetics.len(), Some(0));
        self.model.score(&mut self.state, self.arithmetics[self.held - 1]);
    }
}

/// For `count` tokens, at `most` so many at a time. Passes are of equal size, since a short last one would read all the
/// weights for little.
fn pass_size(count: usize, most: usize) -> usize {
    count.div_ceil(count.div_ceil(most))
}
