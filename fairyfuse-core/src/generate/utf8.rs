//! Bytes to text, without ever splitting a character.

pub(super) struct Utf8Stream {
    /// The start of a character whose end has not come.
    pending: Vec<u8>,
    /// Whether each bad byte gets a U+FFFD of its own, as with byte fallback, or each bad sequence.
    per_byte: bool,
}

impl Utf8Stream {
    pub fn new(per_byte: bool) -> Self {
        Self { pending: Vec::new(), per_byte }
    }

    /// Whether no character is under way.
    pub fn is_whole(&self) -> bool {
        self.pending.is_empty()
    }

    /// Appends to `out` every character that `bytes` complete.
    pub fn push(&mut self, bytes: &[u8], out: &mut String) {
        self.pending.extend_from_slice(bytes);
        let mut chunks = self.pending.utf8_chunks().peekable();
        let mut kept = 0;
        while let Some(chunk) = chunks.next() {
            out.push_str(chunk.valid());
            let is_unfinished =
                str::from_utf8(chunk.invalid()).is_err_and(|error| error.error_len().is_none());
            if is_unfinished && chunks.peek().is_none() {
                kept = chunk.invalid().len();
            } else {
                self.replace(chunk.invalid().len(), out);
            }
        }
        self.pending.drain(..self.pending.len() - kept);
    }

    /// Gives up on an unfinished character.
    pub fn finish(&mut self, out: &mut String) {
        self.replace(self.pending.len(), out);
        self.pending.clear();
    }

    fn replace(&self, bytes: usize, out: &mut String) {
        out.extend(std::iter::repeat_n(
            char::REPLACEMENT_CHARACTER,
            if self.per_byte { bytes } else { bytes.min(1) },
        ));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(512))]

        #[test]
        fn any_cut_gives_the_text_of_the_whole(text in "[aé東🦙]{0,8}", noise in prop::collection::vec(any::<u8>(), 0..4), step in 1..4usize) {
            let bytes = [text.as_bytes(), &noise, text.as_bytes(), &noise].concat();
            let mut stream = Utf8Stream::new(false);
            let mut out = String::new();
            bytes.chunks(step).for_each(|bytes| stream.push(bytes, &mut out));
            stream.finish(&mut out);
            prop_assert_eq!(out, String::from_utf8_lossy(&bytes));
        }
    }
}
