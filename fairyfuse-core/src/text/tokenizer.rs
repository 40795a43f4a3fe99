//! Text to token ids, and token ids to bytes.

use std::path::Path;
use std::sync::OnceLock;

use tokenizers::{
    Decoder, DecoderWrapper, Encoding, Model, Normalizer, OffsetType, PreTokenizedString, PreTokenizer,
};

use super::contained::contained;
use super::{check_counts, markers};
use crate::error::{Error, Result};

/// How far a prompt's tokens are counted past the context.
const COUNTED_PAST_CONTEXT: usize = 1024;

/// A model's tokenizer.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = fairyfuse::unstable::example_model();
/// let tokenizer = model.tokenizer();
/// let ids = tokenizer.encode("naïve café")?;
/// assert_eq!(tokenizer.decode(&ids), "naïve café");
/// # Ok::<(), fairyfuse::Error>(())
/// ```
pub struct Tokenizer {
    pub(super) inner: tokenizers::Tokenizer,
    /// Whether each character of a token stands for a byte, as in GPT-2.
    byte_level: bool,
    /// Whether tokens such as `<0x0A>` stand for bytes, as in LLaMA 2.
    byte_fallback: bool,
    /// The most bytes that a token stands for, once a long text has asked.
    longest: OnceLock<usize>,
}

impl Tokenizer {
    /// Reads the text of a `tokenizer.json`. Errors name `path`.
    pub(crate) fn parse(path: &Path, json: &[u8]) -> Result<Self> {
        let inner = contained(|| {
            check_counts(json)?;
            let mut inner = tokenizers::Tokenizer::from_bytes(json)?;
            // These are left over from training, and would cut or pad a prompt in silence.
            inner.with_padding(None).with_truncation(None)?;
            // Faults in the tokens that go around a text show only in use.
            inner.encode_fast("", true).map(|_| inner)
        });
        let inner = inner.map_err(|cause| {
            // The crate may hide a fault of syntax behind a panic.
            let (why, cause) = match serde_json::from_slice::<serde::de::IgnoredAny>(json) {
                Err(syntax) => {
                    (if syntax.is_eof() { "is truncated" } else { "is not JSON" }, syntax.to_string())
                }
                Ok(_) => ("cannot be read", cause),
            };
            Error::invalid_file(path, format!("the tokenizer {why} ({cause}); get the file again"))
        })?;
        let steps = match inner.get_decoder() {
            Some(DecoderWrapper::Sequence(sequence)) => sequence.get_decoders(),
            other => other.map_or(&[][..], std::slice::from_ref),
        };
        let byte_level = steps.iter().any(|step| matches!(step, DecoderWrapper::ByteLevel(_)));
        let byte_fallback = steps.iter().any(|step| matches!(step, DecoderWrapper::ByteFallback(_)));
        Ok(Self { inner, byte_level, byte_fallback, longest: OnceLock::new() })
    }

    /// The ids of `text`, with the special tokens that the tokenizer adds. A text that already starts
    /// with the BOS token does not get a second one.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = contained(|| self.inner.encode_fast(text, true)).map_err(Error::Tokenizer)?;
        let doubled = match (encoding.get_ids(), encoding.get_special_tokens_mask()) {
            ([first, second, ..], [1, 0, ..]) => first == second,
            _ => false,
        };
        Ok(encoding.get_ids()[usize::from(doubled)..].to_vec())
    }

    /// The ids of `text` and nothing more, as for a text that continues another.
    pub fn encode_plain(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = contained(|| self.inner.encode_fast(text, false)).map_err(Error::Tokenizer)?;
        Ok(encoding.get_ids().to_vec())
    }

    /// The same, where a text such as `<|endoftext|>` is spelt with ordinary tokens.
    pub fn encode_literal(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = contained(|| {
            let mut parts = PreTokenizedString::from(text);
            parts.normalize(|part| self.inner.get_normalizer().map_or(Ok(()), |it| it.normalize(part)))?;
            self.split(parts, |id| self.is_special(id))
        });
        Ok(encoding.map_err(Error::Tokenizer)?.get_ids().to_vec())
    }

    /// Tokenizes the `parts` that are no tokens yet. None becomes a token that `is_control`, unless it is unknown.
    pub(super) fn split(
        &self,
        mut parts: PreTokenizedString,
        is_control: impl Fn(u32) -> bool,
    ) -> tokenizers::Result<Encoding> {
        let model = self.inner.get_model();
        self.inner.get_pre_tokenizer().map_or(Ok(()), |splitter| splitter.pre_tokenize(&mut parts))?;
        parts.tokenize(|word| {
            let mut tokens = Vec::new();
            for token in model.tokenize(word.get())? {
                // The learned vocabulary may have a control token too.
                if is_control(token.id) && word.get().contains(&token.value) {
                    token
                        .value
                        .split("")
                        .try_for_each(|letter| model.tokenize(letter).map(|it| tokens.extend(it)))?;
                } else {
                    tokens.push(token);
                }
            }
            Ok(tokens)
        })?;
        parts.into_encoding(None, 0, OffsetType::None)
    }

    /// The first `count` ids that [`encode`](Self::encode) gives, at a cost that follows `count` and not the
    /// length of `text`.
    ///
    /// ```
    /// # use fairyfuse_core as fairyfuse;
    /// # let model = fairyfuse::unstable::example_model();
    /// let (tokenizer, text) = (model.tokenizer(), "A long text. ".repeat(1000));
    /// assert_eq!(tokenizer.encode_start(&text, 10)?, tokenizer.encode(&text)?[..10]);
    /// # Ok::<(), fairyfuse::Error>(())
    /// ```
    pub fn encode_start(&self, text: &str, count: usize) -> Result<Vec<u32>> {
        first_ids(text, count, |start| self.encode(start))
    }

    /// What `encode` makes of a prompt, or an error if it is too long to be worth counting against `context`.
    pub(crate) fn encode_prompt(
        &self,
        text: &str,
        context: usize,
        encode: impl Fn(&str) -> Result<Vec<u32>>,
    ) -> Result<Vec<u32>> {
        let counted = context + context / 4 + COUNTED_PAST_CONTEXT;
        let too_long = Error::PromptTooLong { bytes: text.len(), counted, context };
        // Tokens are slow to count in a long run of one character.
        let keeps_every_byte = self.byte_level || self.byte_fallback;
        if keeps_every_byte && text.len() > 8 * counted && text.len() / self.longest_token() > counted {
            return Err(too_long);
        }
        Some(first_ids(text, counted + 1, encode)?).filter(|ids| ids.len() <= counted).ok_or(too_long)
    }

    fn longest_token(&self) -> usize {
        *self.longest.get_or_init(|| {
            let bytes = |token: &str| if self.byte_level { token.chars().count() } else { token.len() };
            let learned = self.inner.get_vocab(false).keys().map(|token| bytes(token)).max();
            self.added_tokens().map(|(_, text)| text.len()).chain(learned).fold(1, usize::max)
        })
    }

    /// The tokens that are taken out of a text before it is split.
    pub(crate) fn added_tokens(&self) -> impl Iterator<Item = (u32, &str)> {
        let tokens = self.inner.get_added_vocabulary().get_added_tokens_decoder();
        tokens.iter().map(|(&id, token)| (id, &*token.content))
    }

    /// The text of `ids`, without special tokens.
    pub fn decode(&self, ids: &[u32]) -> String {
        let mut bytes = Vec::new();
        let shown = ids.iter().filter(|&&id| !self.is_special(id));
        shown.enumerate().for_each(|(at, &id)| bytes.extend(self.token_bytes(id, at == 0)));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub(crate) fn id(&self, token: &str) -> Option<u32> {
        self.inner.token_to_id(token)
    }

    pub(crate) fn name(&self, id: u32) -> Option<String> {
        self.inner.id_to_token(id)
    }

    /// Whether `id` is a special token, such as BOS, which a text does not show.
    pub fn is_special(&self, id: u32) -> bool {
        self.inner
            .get_added_vocabulary()
            .get_added_tokens_decoder()
            .get(&id)
            .is_some_and(|token| token.special)
    }

    /// Whether `id` marks reasoning or a tool call.
    pub(crate) fn is_marker(&self, id: u32) -> bool {
        self.name(id).is_some_and(|name| markers::is_marker(&name))
    }

    pub(crate) fn has_byte_fallback(&self) -> bool {
        self.byte_fallback
    }

    /// The bytes that `id` adds to a text, which may be part of a character; none if the tokenizer lacks it.
    /// Some tokenizers drop the space before the `first` token.
    pub fn token_bytes(&self, id: u32, first: bool) -> Vec<u8> {
        let Some(token) = self.inner.id_to_token(id) else { return Vec::new() };
        let hex =
            token.strip_prefix("<0x").and_then(|rest| rest.strip_suffix('>')).filter(|hex| hex.len() == 2);
        if let Some(byte) =
            hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()).filter(|_| self.byte_fallback)
        {
            return vec![byte];
        }
        if self.byte_level {
            return token.chars().map(byte_of).collect::<Option<_>>().unwrap_or_else(|| token.into_bytes());
        }
        // Decoders treat the start of a text apart, so any later token is decoded behind a stand-in.
        let before = if first { "" } else { "a" };
        let tokens: Vec<_> = [before.into(), token].into_iter().skip(usize::from(first)).collect();
        let text = match self.inner.get_decoder() {
            Some(decoder) => contained(|| decoder.decode(tokens)).unwrap_or_default(),
            None => tokens.join(" "),
        };
        text.strip_prefix(before).unwrap_or(&text).into()
    }
}

/// Encodes ever longer starts of `text`. A cut changes only the tokens next to it, which are left out.
fn first_ids(text: &str, count: usize, encode: impl Fn(&str) -> Result<Vec<u32>>) -> Result<Vec<u32>> {
    let wanted = count.saturating_add(1024);
    let mut bytes = wanted.saturating_mul(5);
    loop {
        let end = (bytes..text.len()).find(|&end| text.is_char_boundary(end)).unwrap_or(text.len());
        let mut ids = encode(&text[..end])?;
        if ids.len() >= wanted || end == text.len() {
            ids.truncate(count);
            return Ok(ids);
        }
        bytes *= 2;
    }
}

/// Undoes GPT-2's mapping, in which visible Latin-1 characters stand for themselves and the other 68
/// bytes follow from U+0100 on.
fn byte_of(character: char) -> Option<u8> {
    let is_visible = |byte: &u8| matches!(byte, b'!'..=b'~' | 0xA1..=0xAC | 0xAE..);
    match u8::try_from(character) {
        Ok(byte) => Some(byte).filter(is_visible),
        Err(_) => (0..=255).filter(|byte| !is_visible(byte)).nth(character as usize - 256),
    }
}
