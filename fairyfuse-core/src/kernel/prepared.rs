//! Some tokens' inputs, in the form that a kernel reads.

use std::ops::Range;

use crate::os::Aligned;

/// The first blocks of all tokens lie together, then their second ones, and so on.
#[derive(Clone, Copy)]
pub(crate) struct Prepared<'a> {
    /// From the first token's first block on.
    bytes: &'a [u8],
    /// Of one block of one token.
    block_bytes: usize,
    /// Bytes from a token's block to its next.
    stride: usize,
    tokens: usize,
}

impl<'a> Prepared<'a> {
    pub fn new(bytes: &'a [u8], block_bytes: usize, tokens: usize) -> Self {
        Self { bytes, block_bytes, stride: tokens * block_bytes, tokens }
    }

    pub fn tokens(self) -> usize {
        self.tokens
    }

    pub fn block_bytes(self) -> usize {
        self.block_bytes
    }

    /// One block of every token.
    #[inline]
    pub fn block(self, block: usize) -> &'a [u8] {
        &self.bytes[block * self.stride..][..self.tokens * self.block_bytes]
    }

    /// Some `blocks` of its only token, unless those of other tokens lie between them.
    pub fn run(self, blocks: Range<usize>) -> Option<&'a [u8]> {
        (self.stride == self.block_bytes)
            .then(|| &self.bytes[blocks.start * self.stride..blocks.end * self.stride])
    }

    pub fn select(self, tokens: Range<usize>) -> Self {
        assert!(tokens.end <= self.tokens);
        Self { bytes: &self.bytes[tokens.start * self.block_bytes..], tokens: tokens.len(), ..self }
    }

    /// Copies any `tokens` into `room`.
    pub fn gather(
        self,
        tokens: impl ExactSizeIterator<Item = usize> + Clone,
        room: &mut Aligned<u8>,
    ) -> Prepared<'_> {
        let (size, count) = (self.block_bytes, tokens.len());
        let room = room.resize(self.bytes.len().div_ceil(self.stride) * count * size);
        for (block, copies) in room.chunks_mut(count * size).enumerate() {
            for (token, copy) in tokens.clone().zip(copies.chunks_mut(size)) {
                copy.copy_from_slice(&self.block(block)[token * size..][..size]);
            }
        }
        Prepared::new(room, size, count)
    }
}
