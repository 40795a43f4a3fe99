//! Types for binary and ternary weights. A code of two bits, or a digit in base 3, is the weight plus one.

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Half, QuantBlock};

/// Signs, of which a set bit is positive.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q1_0 {
    scale: Half,
    signs: [u8; 16],
}

impl QuantBlock for Q1_0 {
    const VALUES: usize = 128;

    fn decode(&self, out: &mut [f32]) {
        let scale = self.scale.get();
        for (byte, out) in self.signs.iter().zip(out.as_chunks_mut::<8>().0) {
            *out = std::array::from_fn(|bit| if byte >> bit & 1 == 1 { scale } else { -scale });
        }
    }
}

/// Four neighbours to a byte. Code 3 is legal, and stands for two.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Q2_0 {
    scale: Half,
    codes: [u8; 16],
}

impl QuantBlock for Q2_0 {
    const VALUES: usize = 64;

    fn decode(&self, out: &mut [f32]) {
        decode_neighbours(&self.codes, self.scale.get(), out);
    }
}

/// The same in a block of twice the size.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Pq2_0 {
    scale: Half,
    codes: [u8; 32],
}

impl QuantBlock for Pq2_0 {
    const VALUES: usize = 128;

    fn decode(&self, out: &mut [f32]) {
        decode_neighbours(&self.codes, self.scale.get(), out);
    }
}

/// Each 32 bytes hold four runs of 32 codes, from their lowest bits up.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Tq2_0 {
    codes: [[u8; 32]; 2],
    scale: Half,
}

impl QuantBlock for Tq2_0 {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        for (codes, out) in self.codes.iter().zip(out.chunks_exact_mut(128)) {
            decode_interleaved(codes, [0, 2, 4, 6], self.scale.get(), out);
        }
    }

    fn has_valid_codes(&self) -> bool {
        are_trits(self.codes.as_flattened())
    }
}

/// The same from the highest bits down, and without a scale: one F32 follows the whole tensor.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct I2S {
    codes: [u8; 32],
}

impl QuantBlock for I2S {
    const VALUES: usize = 128;

    fn decode(&self, out: &mut [f32]) {
        decode_interleaved(&self.codes, [6, 4, 2, 0], 1.0, out);
    }

    fn has_valid_codes(&self) -> bool {
        are_trits(&self.codes)
    }
}

/// Digits in base 3: five to a byte, and four in the last few.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Tq1_0 {
    first: [u8; 32],
    second: [u8; 16],
    last: [u8; 4],
    scale: Half,
}

impl QuantBlock for Tq1_0 {
    const VALUES: usize = 256;

    fn decode(&self, out: &mut [f32]) {
        decode_digits([&self.first, &self.second, &self.last], self.scale.get(), out);
    }
}

/// The same in a block of half the size.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Ptq1_0 {
    first: [u8; 16],
    second: [u8; 8],
    last: [u8; 2],
    scale: Half,
}

impl QuantBlock for Ptq1_0 {
    const VALUES: usize = 128;

    fn decode(&self, out: &mut [f32]) {
        decode_digits([&self.first, &self.second, &self.last], self.scale.get(), out);
    }
}

/// Whether no code of two bits is 3.
pub(super) fn are_trits(codes: &[u8]) -> bool {
    codes.iter().fold(0, |threes, byte| threes | byte & byte >> 1) & 0b0101_0101 == 0
}

/// The weight that the two lowest bits of `code` stand for.
#[inline]
pub(in crate::source) fn trit(code: u8) -> f32 {
    f32::from(code & 3) - 1.0
}

fn decode_neighbours(codes: &[u8], scale: f32, out: &mut [f32]) {
    for (byte, out) in codes.iter().zip(out.as_chunks_mut().0) {
        *out = [0, 2, 4, 6].map(|shift| scale * trit(byte >> shift));
    }
}

fn decode_interleaved(codes: &[u8; 32], shifts: [u8; 4], scale: f32, out: &mut [f32]) {
    for (shift, run) in shifts.into_iter().zip(out.chunks_exact_mut(codes.len())) {
        for (value, byte) in run.iter_mut().zip(codes) {
            *value = scale * trit(byte >> shift);
        }
    }
}

/// A byte is a fraction of 256, and its digits are those after the point. Each part gives the first digit of all
/// its bytes, then the second, and so on.
fn decode_digits(parts: [&[u8]; 3], scale: f32, mut out: &mut [f32]) {
    for (bytes, digits) in parts.into_iter().zip([5, 5, 4]) {
        for digit in 0..digits {
            let (run, rest) = out.split_at_mut(bytes.len());
            for (value, byte) in run.iter_mut().zip(bytes) {
                let fraction = u16::from(byte.wrapping_mul(3_u8.pow(digit)));
                *value = scale * trit(((fraction * 3) >> 8) as u8);
            }
            out = rest;
        }
    }
}
