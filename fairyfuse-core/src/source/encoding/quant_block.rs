//! What GGUF's quantised types have in common: blocks of a fixed size, with small integers packed into bytes.

use bytemuck::{Pod, Zeroable};
use half::f16;

use crate::kernel::grid::{STRETCH_COLUMNS, Scheme, Stretch};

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

/// A block whose codes and scales the kernels can run as they are.
pub(super) trait GridBlock: Pod {
    /// How many values it holds. They divide a stretch.
    const VALUES: usize;
    const SCHEME: Scheme;

    /// Fills its part of a stretch, of whose blocks it is number `at`.
    fn unpack(&self, at: usize, out: &mut Stretch);
}

/// Fills as many of `out` as the blocks in `bytes` reach.
pub(super) fn unpack_blocks<B: GridBlock>(bytes: &[u8], out: &mut [Stretch]) {
    for (blocks, out) in bytemuck::cast_slice::<_, B>(bytes).chunks(STRETCH_COLUMNS / B::VALUES).zip(out) {
        blocks.iter().enumerate().for_each(|(at, block)| block.unpack(at, out));
    }
}

/// Sets `out` to the values of the blocks in `bytes`.
pub(super) fn decode_grid<B: GridBlock>(bytes: &[u8], out: &mut [f32]) {
    let mut stretch = [Stretch::zeroed()];
    for (bytes, out) in
        bytes.chunks(STRETCH_COLUMNS / B::VALUES * size_of::<B>()).zip(out.chunks_mut(STRETCH_COLUMNS))
    {
        unpack_blocks::<B>(bytes, &mut stretch);
        B::SCHEME.weights(&stretch[0], out);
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

    pub fn bits(self) -> u16 {
        u16::from_le_bytes(self.0)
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
    /// Its `N` integers, in their order.
    #[inline(always)]
    pub fn all<const N: usize>(&self) -> [u8; N] {
        const { assert!(N * BITS == 8 * BYTES) };
        let mut integers = [0; N];
        let runs = integers.as_chunks_mut::<STRIDE>().0.chunks_exact_mut(8 / BITS);
        for (bytes, runs) in self.0.as_chunks::<STRIDE>().0.iter().zip(runs) {
            for (place, run) in runs.iter_mut().enumerate() {
                *run = bytes.map(|byte| byte >> (place * BITS) & ((1 << BITS) - 1));
            }
        }
        integers
    }
}

/// Integers from their `high` bits and so many `low` ones.
#[inline(always)]
pub(super) fn joined<const N: usize>(high: [u8; N], mut low: [u8; N], low_bits: usize) -> [u8; N] {
    low.iter_mut().zip(high).for_each(|(low, high)| *low |= high << low_bits);
    low
}

/// Sets part number `at` of `out`.
#[inline(always)]
pub(super) fn place<T, const N: usize>(out: &mut [T], at: usize, part: [T; N]) {
    out.as_chunks_mut().0[at] = part;
}
