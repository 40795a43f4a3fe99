//! A copy of a reply's state in its grammar, which runs ahead of the reply with the drafts.

use super::Constraint;
use crate::error::Result;

/// How many of the last tokens are searched for a spelling.
const RECENT: usize = 64;

pub(crate) struct Foresight(Constraint);

impl Constraint {
    pub fn foresight(&self) -> Foresight {
        Foresight(Self { vocabulary: self.vocabulary.clone(), matcher: self.matcher.clone() })
    }
}

impl Foresight {
    /// The token that is likeliest to spell the text which must follow `tokens`, and whether more of that text is left.
    pub fn forced(&mut self, tokens: &[u32]) -> Option<(u32, bool)> {
        let (text, vocabulary) = (self.0.matcher.compute_ff_bytes(), self.0.vocabulary.clone());
        let first = *vocabulary.usual_spelling(&text).first()?;
        if vocabulary.bytes(first).len() < text.len() {
            return self.allows(first).then_some((first, true));
        }
        // The last token may take in what follows, as `":` does. Earlier text shows how.
        let recent = tokens.iter().rev().take(RECENT).copied();
        let longer = recent.filter(|&id| vocabulary.bytes(id).starts_with(&text));
        longer.chain([first]).find(|&id| self.allows(id)).map(|id| (id, false))
    }

    /// Whether a token has only what JSON puts around its values.
    pub fn is_layout(&self, id: u32) -> bool {
        self.0.vocabulary.bytes(id).iter().all(|byte| b"{}[]:,\" \n\t".contains(byte))
    }

    pub fn allows(&mut self, id: u32) -> bool {
        !self.0.vocabulary.bytes(id).is_empty()
            && self.0.matcher.validate_tokens(&[id]).is_ok_and(|valid| valid == 1)
    }

    /// As [`Constraint::allowed`].
    pub fn allowed(&mut self, eos: &[u32]) -> Result<Vec<u32>> {
        self.0.allowed(eos)
    }

    /// After a fault here it allows nothing more, and the reply itself meets that fault or does not.
    pub fn take(&mut self, id: u32) {
        let _ = self.0.advance(id);
    }
}
