//! A whole text or a pair, as an encoder reads it.

use tokenizers::{Encoding, PostProcessor, TruncationDirection};

use super::Tokenizer;
use super::contained::contained;
use crate::error::{Error, Result};

/// The tokens of one input of an [`Encoder`](crate::Encoder), which makes it.
#[derive(Clone, Debug)]
pub struct Passage {
    pub(crate) tokens: Vec<u32>,
    /// Where the tokens of the second type start.
    pub(crate) second: usize,
}

impl Passage {
    /// Its ids, with those that go around a text.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens
    }
}

/// One text of a passage, or its start.
#[derive(Clone)]
pub(crate) struct Part {
    start: Encoding,
    /// Of all of it.
    length: usize,
}

impl Tokenizer {
    /// It keeps no more than the `most` tokens.
    pub(crate) fn part(&self, text: &str, most: usize) -> Result<Part> {
        let whole = contained(|| self.inner.encode_fast(text, false)).map_err(Error::Tokenizer)?;
        Ok(Part { length: whole.len(), start: cut(whole, most) })
    }

    /// A text or a pair, in which the longer text loses its end if they have more than the `most` tokens. It comes with
    /// the length that it would have had.
    pub(crate) fn passage(
        &self,
        (first, second): (Part, Option<Part>),
        most: usize,
    ) -> Result<(Passage, usize)> {
        let added = self.inner.get_post_processor().map_or(0, |it| it.added_tokens(second.is_some()));
        let lengths = [first.length, second.as_ref().map_or(0, |second| second.length)];
        let [of_first, of_second] = shares(lengths, most.saturating_sub(added));
        let (first, second) = (cut(first.start, of_first), second.map(|second| cut(second.start, of_second)));
        let encoding =
            contained(|| self.inner.post_process(first, second, true)).map_err(Error::Tokenizer)?;
        let second = encoding.get_type_ids().partition_point(|&it| it == 0);
        Ok((Passage { tokens: encoding.get_ids().into(), second }, added + lengths[0] + lengths[1]))
    }

    /// The ids that [`encode`](Self::encode) puts before every text, and those after.
    pub fn around_a_text(&self) -> Result<(Vec<u32>, Vec<u32>)> {
        let encoding = contained(|| self.inner.encode_fast("a", true)).map_err(Error::Tokenizer)?;
        let (ids, added) = (encoding.get_ids(), encoding.get_special_tokens_mask());
        let start = added.iter().position(|&it| it == 0).unwrap_or(0);
        let end = added.iter().rposition(|&it| it == 0).map_or(0, |last| last + 1);
        Ok((ids[..start].into(), ids[end..].into()))
    }
}

/// What two texts of these `lengths` keep of so much `room`. The shorter keeps up to half of it, as in `transformers`.
fn shares(lengths: [usize; 2], room: usize) -> [usize; 2] {
    let shorter = usize::from(lengths[1] < lengths[0]);
    let kept = lengths[shorter].min(room / 2);
    std::array::from_fn(|at| if at == shorter { kept } else { lengths[at].min(room - kept) })
}

fn cut(mut encoding: Encoding, length: usize) -> Encoding {
    encoding.truncate(length, 0, TruncationDirection::Right);
    encoding.take_overflowing();
    encoding
}
