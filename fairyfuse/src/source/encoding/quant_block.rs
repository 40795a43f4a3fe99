//! What GGUF's quantised types have in common: blocks of a fixed size, with small integers packed into bytes.

use bytemuck::{Pod, Zeroable};
use half::f16;

/// Neighbouring values of a row, laid out as GGML stores them.
pub(super) trait QuantBlock: Pod {
    /// How many values it holds.
    const VALUES: usize;

    /// Sets `out`, which has room for them all, to its values.
    fn decode(&self, out: &mut [f32]);

    /// In most types, any bits are some value.
    fn has_valid_codes(&self) -> bool {
        true
    }
}

/// An F16 that may lie at any address.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Half([u8; 2]);

impl Half {
    pub fn get(self) -> f32 {
        f16::from_le_bytes(self.0).to_f32()
    }
}

/// `BYTES` of unsigned integers with `BITS` each, interleaved for vector code.
///
/// `STRIDE` neighbours lie in the lowest bits of as many bytes. The next `STRIDE` lie in the next bits of the same
/// bytes, and so on until those bytes are full.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Fields<const BYTES: usize, const BITS: usize, const STRIDE: usize>([u8; BYTES]);

impl<const BYTES: usize, const BITS: usize, const STRIDE: usize> Fields<BYTES, BITS, STRIDE> {
    #[inline]
    pub fn get(&self, index: usize) -> i32 {
        let per_byte = 8 / BITS;
        let run = index / STRIDE;
        let byte = self.0[run / per_byte * STRIDE + index % STRIDE];
        i32::from(byte >> (run % per_byte * BITS)) & ((1 << BITS) - 1)
    }
}

/// Sets each value to `scale * integer - offset`, where each run of `length` values has its own scale and offset.
#[inline]
pub(super) fn decode_runs(
    out: &mut [f32],
    length: usize,
    scale_and_offset: impl Fn(usize) -> (f32, f32),
    integer: impl Fn(usize) -> i32,
) {
    for (run, out) in out.chunks_exact_mut(length).enumerate() {
        let (scale, offset) = scale_and_offset(run);
        for (at, value) in out.iter_mut().enumerate() {
            *value = scale * integer(run * length + at) as f32 - offset;
        }
    }
}
