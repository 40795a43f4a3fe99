//! Holds a reply to its grammar, if it has one. No other part of generation depends on the `schema` feature.

use super::GenerateOptions;
use crate::error::Result;
use crate::model::ModelCore;
#[cfg(feature = "schema")]
pub(super) use crate::schema::Foresight;
#[cfg(feature = "schema")]
use crate::schema::{Constraint, Preamble, Schema};
use crate::text::Tokenizer;

#[cfg(feature = "schema")]
pub(super) struct Guide {
    constraint: Constraint,
    /// What the answer must fit, unless the reply is a call.
    answer: Option<Schema>,
    preamble: Option<Preamble>,
    /// The reply so far, if the answer has sets.
    written: Vec<u8>,
}

#[cfg(feature = "schema")]
impl Guide {
    pub fn start(model: &ModelCore, options: &GenerateOptions) -> Result<Option<Self>> {
        let given =
            options.schema.as_ref().map(Schema::grammar).or(options.gbnf.as_ref().map(|gbnf| &gbnf.0));
        let Some(grammar) = options.grammar.as_ref().or(given) else {
            return Ok(None);
        };
        let (constraint, answer) = (model.constraint(grammar)?, options.schema.clone());
        Ok(Some(Self { constraint, answer, preamble: grammar.preamble, written: Vec::new() }))
    }

    /// A bit for each token, which says whether the grammar lets it come next.
    pub fn allowed(&mut self, eos: &[u32]) -> Result<Vec<u32>> {
        self.constraint.allowed(eos)
    }

    /// Whether an allowed token would put an item into a set a second time, with what must follow it.
    pub fn would_repeat(&self, tokenizer: &Tokenizer, id: u32) -> bool {
        let Some(schema) = self.answer.as_ref().filter(|schema| schema.has_sets()) else { return false };
        let bytes = [&self.written[..], &tokenizer.token_bytes(id, false), &self.constraint.forced_after(id)]
            .concat();
        let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).trim_start();
        let answer = match self.preamble.filter(|preamble| text.starts_with(preamble.open)) {
            Some(preamble) => text.split_once(preamble.close).unwrap_or_default().1,
            None => text,
        };
        schema.has_repeat(answer)
    }

    /// Takes an allowed token, and says whether nothing can follow it.
    pub fn advance(&mut self, tokenizer: &Tokenizer, id: u32) -> Result<bool> {
        if self.answer.as_ref().is_some_and(Schema::has_sets) {
            self.written.extend(tokenizer.token_bytes(id, false));
        }
        self.constraint.advance(id)
    }

    pub fn foresight(&self) -> Foresight {
        self.constraint.foresight()
    }

    /// Whether the reply is to be JSON, and is not whole yet.
    pub fn lacks_its_end(&mut self) -> bool {
        self.answer.is_some() && !self.constraint.may_end()
    }
}

/// Without the feature, there is never one.
#[cfg(not(feature = "schema"))]
pub(super) enum Guide {}

#[cfg(not(feature = "schema"))]
impl Guide {
    pub fn start(_: &ModelCore, _: &GenerateOptions) -> Result<Option<Self>> {
        Ok(None)
    }

    pub fn allowed(&mut self, _eos: &[u32]) -> Result<Vec<u32>> {
        match *self {}
    }

    pub fn would_repeat(&self, _: &Tokenizer, _id: u32) -> bool {
        match *self {}
    }

    pub fn advance(&mut self, _: &Tokenizer, _id: u32) -> Result<bool> {
        match *self {}
    }

    pub fn foresight(&self) -> Foresight {
        match *self {}
    }

    pub fn lacks_its_end(&mut self) -> bool {
        match *self {}
    }
}

#[cfg(not(feature = "schema"))]
pub(super) enum Foresight {}

#[cfg(not(feature = "schema"))]
impl Foresight {
    pub fn forced(&mut self, _tokens: &[u32]) -> Option<(u32, bool)> {
        match *self {}
    }

    pub fn is_layout(&self, _id: u32) -> bool {
        match *self {}
    }

    pub fn allows(&mut self, _id: u32) -> bool {
        match *self {}
    }

    pub fn allowed(&mut self, _eos: &[u32]) -> Result<Vec<u32>> {
        match *self {}
    }

    pub fn take(&mut self, _id: u32) {
        match *self {}
    }
}
