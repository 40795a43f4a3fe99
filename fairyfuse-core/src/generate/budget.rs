//! Ends a reply's reasoning once it has had its tokens, by writing the closing marker in the model's place.

use super::Shelter;
use crate::text::Tokenizer;

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "chat"), expect(dead_code, reason = "only a chat has reasoning"))]
pub(crate) struct Budget {
    pub tokens: usize,
    /// The ids that end the reasoning.
    pub closing: Vec<u32>,
}

/// One reply's use of its budget.
pub(super) struct Spending {
    left: Budget,
    reply: Box<dyn Shelter>,
    /// How many ids of the closing were written.
    closed: usize,
}

impl Spending {
    pub fn new(budget: &Budget, reply: &dyn Shelter) -> Self {
        Self { left: budget.clone(), reply: reply.boxed(), closed: 0 }
    }

    /// The id that is due next, if the model has no say in it.
    pub fn due(&self) -> Option<u32> {
        let is_due = self.closed > 0 || (self.left.tokens == 0 && self.reply.is_in_reasoning());
        self.left.closing.get(self.closed).copied().filter(|_| is_due)
    }

    pub fn record(&mut self, tokenizer: &Tokenizer, id: u32) {
        self.closed = if self.due() == Some(id) { (self.closed + 1) % self.left.closing.len() } else { 0 };
        self.left.tokens = self.left.tokens.saturating_sub(self.reply.is_in_reasoning().into());
        // Only markers matter here, and those are ASCII.
        tokenizer.token_bytes(id, false).into_iter().for_each(|byte| _ = self.reply.covers(byte.into()));
    }
}
