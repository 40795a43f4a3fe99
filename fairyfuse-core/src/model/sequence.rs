//! The tokens of one sequence, and how far they are computed. A context has one, and a batch has many.
//!
//! ```text
//! tokens   | computed          | pending | drafts |      before a pass
//! tokens   | computed                    | drafts |      after the last one, when the cache has the drafts too
//! ```
//!
//! Whoever runs it asks for [`segment`](SequenceCore::segment)s until nothing is pending. It then chooses a token from the
//! logits, and for as long as [`accept`](SequenceCore::accept) says that this was drafted, the next logits are there.

use super::{ModelCore, Stops};
use crate::layer::{Cache, MOST_DRAFTED, Segment};

pub(crate) struct SequenceCore {
    /// The certain ones, and then the drafts.
    tokens: Vec<u32>,
    drafted: usize,
    pub cache: Cache,
    /// Where its prompt is saved, if it is.
    stops: Option<Stops>,
}

/// Which tokens of a sequence need their logits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scoring {
    Nothing,
    /// The last certain one, and the drafts.
    Last,
    Each,
}

impl SequenceCore {
    pub fn new(model: &ModelCore) -> Self {
        Self { tokens: Vec::new(), drafted: 0, cache: model.cache(), stops: None }
    }

    /// The certain ones.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens[..self.tokens.len() - self.drafted]
    }

    pub fn drafts(&self) -> &[u32] {
        &self.tokens[self.tokens.len() - self.drafted..]
    }

    pub fn with_drafts(&self) -> &[u32] {
        &self.tokens
    }

    /// The certain tokens whose keys and values are known.
    pub fn computed(&self) -> usize {
        self.cache.len().min(self.tokens().len())
    }

    /// The certain tokens to run before the next one can be chosen.
    pub fn pending(&self) -> usize {
        self.tokens().len() - self.computed()
    }

    /// How many of its tokens `other` starts with.
    pub fn common(&self, other: &[u32]) -> usize {
        self.tokens().iter().zip(other).take_while(|(ours, theirs)| ours == theirs).count()
    }

    /// Keeps at most `len` certain tokens, and no drafts. With states or windows, some of them may be pending again.
    pub fn truncate(&mut self, len: usize) {
        self.tokens.truncate(len.min(self.tokens().len()));
        self.cache.truncate(self.tokens.len());
        (self.drafted, self.stops) = (0, None);
    }

    /// Adds pending `tokens`, in the place of any drafts.
    pub fn extend(&mut self, tokens: &[u32]) {
        self.truncate(usize::MAX);
        self.tokens.extend_from_slice(tokens);
    }

    /// Adds the `token` that was chosen, and says whether it has run already, as the next draft.
    pub fn accept(&mut self, token: u32) -> bool {
        let was_drafted = self.drafts().first() == Some(&token);
        if was_drafted {
            self.drafted -= 1;
        } else {
            self.extend(&[token]);
        }
        was_drafted
    }

    /// Readies the cache for all its tokens, and says whether that has emptied it.
    pub fn aim(&mut self) -> bool {
        self.cache.aim_at(self.tokens().len())
    }

    /// Frees all that was computed.
    pub fn forget(&mut self) {
        self.truncate(usize::MAX);
        self.cache.truncate(0);
    }

    /// How many drafts its next pass can take.
    pub fn room_for_drafts(&self) -> usize {
        if self.pending() == 1 {
            self.cache.room_for_drafts(self.tokens().len()).min(MOST_DRAFTED)
        } else {
            0
        }
    }

    pub fn add_draft(&mut self, token: u32) {
        self.tokens.push(token);
        self.drafted += 1;
    }

    /// Keeps the first `count` drafts, before their pass.
    pub fn keep_drafts(&mut self, count: usize) {
        self.tokens.truncate(self.tokens().len() + count);
        self.drafted = count;
    }

    /// Takes its tokens for a prompt, which is to be saved if the model has a prompt cache.
    pub fn plan_stops(&mut self, model: &ModelCore) {
        self.stops = model.prompts.as_ref().and(Stops::new(&self.cache, self.tokens.len()));
    }

    /// Takes what the disk has of such a prompt.
    pub fn restore(&mut self, model: &ModelCore) {
        if let (Some(prompts), Some(stops)) = (&model.prompts, self.stops) {
            self.stops = Some(prompts.restore(&mut self.cache, &self.tokens, stops, &model.team));
        }
    }

    /// The length that decides the arithmetic of a prompt, of which so many tokens were `reused`. One that is saved gets the
    /// same bits, however much of it was found.
    pub fn prompt_length(&self, reused: usize) -> usize {
        self.tokens().len() - if self.stops.is_some() { 0 } else { reused }
    }

    /// The most pending tokens that the next pass may take. It must end where the prompt is saved.
    pub fn most_in_a_pass(&self) -> usize {
        let stop = self.stops.and_then(|stops| stops.after(self.computed()));
        stop.map_or(self.pending(), |stop| stop - self.computed())
    }

    /// The next `count` pending tokens and the drafts, for a pass.
    pub fn segment(&mut self, count: usize, scoring: Scoring) -> Segment<'_> {
        let (first, drafted) = (self.computed(), self.drafted);
        let scored = match scoring {
            Scoring::Nothing => 0,
            Scoring::Last => usize::from(count == self.pending()) + drafted,
            Scoring::Each => count + drafted,
        };
        Segment { tokens: &self.tokens[first..][..count + drafted], cache: &mut self.cache, scored, drafted }
    }

    /// Saves its prompt, if the pass that has just ended was to do that.
    pub fn save_at_stop(&self, model: &ModelCore) {
        if let (Some(prompts), Some(stops)) = (&model.prompts, self.stops)
            && stops.has(self.cache.len())
        {
            prompts.save(&self.cache, &self.tokens);
        }
    }
}
