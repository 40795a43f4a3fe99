//! Guesses what a small model with the same vocabulary would write.

use std::sync::Arc;

use super::shortlist::Shortlist;
use crate::cancel::Cancel;
use crate::error::Result;
use crate::model::{ContextCore, ModelCore, SequenceCore};

pub(super) struct SmallModel(Box<ContextCore>);

impl SmallModel {
    pub fn new(small: &Arc<ModelCore>, cancel: &Cancel) -> Self {
        let mut context = Box::new(ContextCore::new(Arc::clone(small)));
        context.state.cancel = cancel.clone();
        Self(context)
    }

    /// Its logits after the tokens and drafts of `sequence`, and how many tokens it had to run for them.
    pub fn logits(&mut self, sequence: &SequenceCore, shortlist: &Shortlist) -> Result<(&[f32], usize)> {
        let (context, tokens) = (&mut *self.0, sequence.with_drafts());
        context.rewind(context.sequence.common(&tokens[..tokens.len() - 1]));
        let new = &tokens[context.tokens().len()..];
        context.feed_trunk(new)?;
        context.model.head.score(&mut context.state, context.model.decoding(), shortlist.runs());
        Ok((&context.state.logits, new.len()))
    }
}
