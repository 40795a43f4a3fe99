//! Holds a reply to its grammar, if it has one. No other part of generation depends on the `schema` feature.

use super::GenerateOptions;
use crate::error::Result;
use crate::kernel::KernelSet;
use crate::model::Model;

#[cfg(feature = "schema")]
pub(super) type Guide = crate::schema::Constraint;

#[cfg(feature = "schema")]
pub(super) fn start<K: KernelSet>(model: &Model<K>, options: &GenerateOptions) -> Result<Option<Guide>> {
    let grammar = options.grammar.as_ref().or(options.schema.as_ref().map(|schema| schema.grammar()));
    grammar.map(|grammar| model.constraint(grammar)).transpose()
}

/// Without the feature, there is never one.
#[cfg(not(feature = "schema"))]
pub(super) enum Guide {}

#[cfg(not(feature = "schema"))]
pub(super) fn start<K: KernelSet>(_: &Model<K>, _: &GenerateOptions) -> Result<Option<Guide>> {
    Ok(None)
}

#[cfg(not(feature = "schema"))]
impl Guide {
    pub fn allowed(&mut self, _eos: &[u32]) -> Result<Vec<u32>> {
        match *self {}
    }

    pub fn advance(&mut self, _id: u32) -> Result<bool> {
        match *self {}
    }
}
