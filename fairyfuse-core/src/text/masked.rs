//! Encodes a text of which only some parts may spell control tokens.

use std::collections::HashSet;

use tokenizers::{OffsetReferential, OffsetType, PreTokenizedString};

use super::Tokenizer;
use super::contained::contained;
use crate::error::{Error, Result};

impl Tokenizer {
    /// How often `text` spells one of these added tokens.
    pub(crate) fn count_added(&self, text: &str, ids: &HashSet<u32>) -> Result<usize> {
        let parts = contained(|| Ok(self.without_added(text))).map_err(Error::Tokenizer)?;
        let parts = parts.get_splits(OffsetReferential::Normalized, OffsetType::None);
        Ok(parts
            .iter()
            .flat_map(|(.., tokens)| tokens.iter().flatten())
            .filter(|token| ids.contains(&token.id))
            .count())
    }

    /// The ids of a text in which some characters stand for an `original`. Those are put back only when the added tokens
    /// have been taken out, and no other part of the text becomes one of the `controls`.
    pub(crate) fn encode_masked(
        &self,
        text: &str,
        original: impl Fn(char) -> char,
        controls: &HashSet<u32>,
    ) -> Result<Vec<u32>> {
        let encoding = contained(|| {
            let mut parts = self.without_added(text);
            parts.normalize(|part| {
                part.map(&original);
                Ok(())
            })?;
            self.split(parts, |id| controls.contains(&id))
        });
        Ok(encoding.map_err(Error::Tokenizer)?.get_ids().to_vec())
    }

    fn without_added(&self, text: &str) -> PreTokenizedString {
        self.inner.get_added_vocabulary().extract_and_normalize(self.inner.get_normalizer(), text)
    }
}
