//! A model's tokens, as `llguidance` searches them.

use std::sync::Arc;

use llguidance::ParserFactory;
use llguidance::toktrie::{TokEnv, TokRxInfo, TokTrie, TokenizerEnv};

use crate::error::{Error, Result};
use crate::text::Tokenizer;

/// It takes a while to build, so a model keeps it.
pub(crate) struct Vocabulary {
    pub(super) factory: ParserFactory,
    /// An id past the model's own. It stands for every token that ends a reply, since those differ by request.
    pub(super) end: u32,
}

impl Vocabulary {
    /// For a model that has `size` logits.
    pub fn new(tokenizer: &Tokenizer, size: usize) -> Result<Self> {
        let end = size as u32;
        let mut words: Vec<_> = (0..end).map(|id| spelling(tokenizer, id)).collect();
        words.push([&[TokTrie::SPECIAL_TOKEN_MARKER], &b"<end>"[..]].concat());
        let tokens: TokEnv = Arc::new(Tokens(TokTrie::from(&TokRxInfo::new(end + 1, end), &words)));
        let mut factory =
            ParserFactory::new_simple(&tokens).map_err(|cause| Error::Schema(cause.to_string()))?;
        factory.quiet().limits_mut().verbose_errors = false;
        Ok(Self { factory, end })
    }

    pub(super) fn bytes(&self, id: u32) -> &[u8] {
        self.factory.tok_env().tok_trie().token(id)
    }

    /// Takes the longest token that fits, again and again.
    pub(super) fn usual_spelling(&self, text: &[u8]) -> Vec<u32> {
        self.factory.tok_env().tokenize_bytes(text)
    }
}

/// A token without a spelling is never allowed.
fn spelling(tokenizer: &Tokenizer, id: u32) -> Vec<u8> {
    let bytes = tokenizer.token_bytes(id, false);
    let is_hidden = tokenizer.is_special(id) && !tokenizer.is_marker(id);
    if is_hidden || bytes.contains(&TokTrie::SPECIAL_TOKEN_MARKER) { Vec::new() } else { bytes }
}

struct Tokens(TokTrie);

impl TokenizerEnv for Tokens {
    fn tok_trie(&self) -> &TokTrie {
        &self.0
    }

    fn tokenize_bytes(&self, bytes: &[u8]) -> Vec<u32> {
        self.0.greedy_tokenize(bytes)
    }

    /// So the model chooses how to spell even the text that a grammar fixes.
    fn tokenize_is_canonical(&self) -> bool {
        false
    }
}
