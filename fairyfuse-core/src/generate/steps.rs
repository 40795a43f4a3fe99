//! Drives one reply through a context, which it is lent for each step.

use super::{GenerateOptions, Piece, Reply};
use crate::error::Result;
use crate::model::ContextCore;
use crate::progress::Report;

pub(super) struct Steps {
    reply: Reply,
    next: Next,
    pub reused: usize,
    pub drafted: usize,
}

/// What must run before a token can be chosen.
#[derive(Clone, Copy)]
enum Next {
    Prompt,
    Token(u32),
    /// Nothing, since the logits are there.
    Choice,
    Ended,
}

impl Steps {
    pub fn new(context: &mut ContextCore, prompt: &[u32], options: &GenerateOptions) -> Result<Self> {
        let reply = Reply::new(&context.model, prompt, options)?;
        context.start_prompt(reply.prompt());
        Ok(Self { reused: context.sequence.computed(), reply, next: Next::Prompt, drafted: 0 })
    }

    pub fn prompt(&self) -> &[u32] {
        self.reply.prompt()
    }

    pub fn read_prompt(&mut self, context: &mut ContextCore, report: Report<'_>) -> Result<()> {
        if let (Next::Prompt, None) = (self.next, self.reply.without_room()) {
            self.next = Next::Ended;
            context.read_prompt(report)?;
            self.next = Next::Choice;
        }
        Ok(())
    }

    pub fn next_piece(&mut self, context: &mut ContextCore) -> Option<Result<Piece>> {
        if matches!(self.next, Next::Ended) {
            return None;
        }
        let piece = self.reply.without_room().map_or_else(|| self.step(context), Ok);
        self.next = match &piece {
            Ok(Piece { token: Some(token), finish: None, .. }) => Next::Token(token.id),
            _ => Next::Ended,
        };
        Some(piece)
    }

    /// Runs what is next, and chooses a token.
    fn step(&mut self, context: &mut ContextCore) -> Result<Piece> {
        self.read_prompt(context, &mut |_| ())?;
        if let Next::Token(token) = self.next {
            if context.accept(token) {
                self.drafted += 1;
            } else {
                context.add_drafts(&mut self.reply.understudy());
                context.check()?;
            }
        }
        let logits = context.logits().expect("a token has just run");
        self.reply.advance(&context.model.tokenizer, logits)
    }
}
