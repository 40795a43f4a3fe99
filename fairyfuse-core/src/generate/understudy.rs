//! Foresees a reply's choices for a drafter, with the reply's own random numbers and a copy of its grammar's state.

use super::guide::{Foresight, Guide};
use super::sampler::Sampler;
use crate::model::{Foreseen, Understudy};

pub(crate) struct ReplyUnderstudy<'a> {
    sampler: &'a mut Sampler,
    guide: Option<&'a Guide>,
    /// Made when a drafter first asks about the grammar.
    foresight: Option<Foresight>,
    eos: &'a [u32],
    room: usize,
    /// The drafts so far.
    ahead: usize,
}

impl<'a> ReplyUnderstudy<'a> {
    pub(super) fn new(
        sampler: &'a mut Sampler,
        guide: Option<&'a Guide>,
        eos: &'a [u32],
        room: usize,
    ) -> Self {
        Self { sampler, guide, foresight: None, eos, room, ahead: 0 }
    }

    fn foresight(&mut self) -> Option<&mut Foresight> {
        let guide = self.guide?;
        Some(self.foresight.get_or_insert_with(|| guide.foresight()))
    }
}

impl Understudy for ReplyUnderstudy<'_> {
    fn room(&self) -> usize {
        self.room
    }

    fn forced(&mut self, tokens: &[u32]) -> Option<(u32, bool)> {
        self.foresight()?.forced(tokens)
    }

    fn is_layout(&mut self, token: u32) -> bool {
        self.foresight().is_some_and(|foresight| foresight.is_layout(token))
    }

    fn allows(&mut self, token: u32) -> bool {
        !self.eos.contains(&token) && self.foresight().is_none_or(|foresight| foresight.allows(token))
    }

    fn choose(&mut self, logits: &[f32]) -> Option<Foreseen> {
        let eos = self.eos;
        let allowed = self.foresight().map(|foresight| foresight.allowed(eos)).transpose().ok()?;
        self.sampler.foresee(logits, allowed.as_deref(), self.ahead)
    }

    fn take(&mut self, token: u32) {
        self.ahead += 1;
        if let Some(foresight) = self.foresight() {
            foresight.take(token);
        }
    }
}
