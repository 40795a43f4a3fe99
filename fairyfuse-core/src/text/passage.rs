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

impl Tokenizer {
    /// A text, or a pair with a `second`. If it would have more than the `most` tokens, the longer text loses its end.
    pub(crate) fn passage(&self, first: &str, second: Option<&str>, most: usize) -> Result<Passage> {
        let encoding = contained(|| {
            let added = self.inner.get_post_processor().map_or(0, |it| it.added_tokens(second.is_some()));
            let mut first = self.inner.encode_fast(first, false)?;
            let mut second = second.map(|text| self.inner.encode_fast(text, false)).transpose()?;
            let [of_first, of_second] =
                shares([first.len(), second.as_ref().map_or(0, Encoding::len)], most.saturating_sub(added));
            cut(&mut first, of_first);
            second.iter_mut().for_each(|second| cut(second, of_second));
            self.inner.post_process(first, second, true)
        });
        let encoding = encoding.map_err(Error::Tokenizer)?;
        Ok(Passage {
            tokens: encoding.get_ids().into(),
            second: encoding.get_type_ids().partition_point(|&it| it == 0),
        })
    }

    /// The ids that it puts before every text, and those after.
    pub(crate) fn around_a_text(&self) -> Result<(Vec<u32>, Vec<u32>)> {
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

fn cut(encoding: &mut Encoding, length: usize) {
    encoding.truncate(length, 0, TruncationDirection::Right);
    encoding.take_overflowing();
}
