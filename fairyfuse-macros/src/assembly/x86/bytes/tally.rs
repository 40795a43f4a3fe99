//! Adds up to 32 entries of a byte exactly, with two instructions for each and none to widen them.
//!
//! ```text
//! low  = the sum of the entries, wrapping around     exact, but only modulo 256
//! mean = the mean of pairs, of pairs of those, ...   rounded up at each of five levels
//! ```
//!
//! `32 mean` is too large by at most 16 for each level. That is less than 256, so `low` says by how much. A tally of
//! twins has 64 entries and six levels, and is too large by at most 192.

use crate::assembly::x86::{avx2, avx512};

const LEVELS: usize = 5;
/// The bits of a 16-bit lane that hold its low byte, that byte times 32, and for twins times 64.
const MASKS: [u32; 3] = [0x00FF_00FF, 0x1FE0_1FE0, 0x3FC0_3FC0];
/// Where the stack holds those for AVX2, which has no registers to spare.
const STACKED_MASKS: usize = 256;

/// The registers of one width. There are enough for two tallies.
#[derive(Clone, Copy, PartialEq)]
pub enum Width {
    /// Tallies in 0 to 11, and 12 to 14 for scratch.
    Ymm,
    /// Tallies in 16 to 27, 8 to 13 for scratch, and the masks in 14 and 15.
    Zmm,
}

impl Width {
    pub fn name(self) -> &'static str {
        if self == Self::Ymm { "ymm" } else { "zmm" }
    }

    /// What the name of a bitwise instruction ends in.
    pub fn bitwise(self) -> &'static str {
        if self == Self::Ymm { "" } else { "d" }
    }

    /// A tally uses the first two.
    pub fn scratch(self, index: usize) -> usize {
        index + if self == Self::Ymm { 12 } else { 8 }
    }

    fn mask(self, index: usize) -> String {
        match self {
            Self::Ymm => format!("[rsp + {}]", STACKED_MASKS + 32 * index),
            Self::Zmm => format!("zmm{}", 14 + index),
        }
    }

    pub fn constants(self, text: &mut String) {
        for (index, bits) in MASKS.into_iter().enumerate().take(if self == Self::Ymm { 3 } else { 2 }) {
            let mask = self.mask(index);
            emit!(text, "mov eax, {bits:#x}");
            match self {
                Self::Ymm => {
                    emit!(text, "vmovd xmm0, eax", "vpbroadcastd ymm0, xmm0", "vmovdqa {mask}, ymm0")
                }
                Self::Zmm => emit!(text, "vpbroadcastd {mask}, eax"),
            }
        }
        match self {
            Self::Ymm => avx2::constants(text),
            Self::Zmm => avx512::constants(text),
        }
    }
}

/// The sum of one stream of entries, as code for it is written. It counts like a binary number: where bit `k` of
/// `count` is set, level `k` holds the mean of `2^k` entries.
pub struct Tally {
    width: Width,
    levels: usize,
    low: usize,
    count: usize,
}

impl Tally {
    /// The first or the second.
    pub fn new(width: Width, index: usize) -> Self {
        let first = if width == Width::Ymm { 0 } else { 16 };
        Self { width, levels: LEVELS, low: first + index * (1 + LEVELS), count: 0 }
    }

    /// The only one, for the entries of two planes.
    pub fn of_twins() -> Self {
        Self { levels: LEVELS + 1, ..Self::new(Width::Ymm, 0) }
    }

    /// The mean of all entries takes the register of the lowest level.
    fn level(&self, level: usize) -> usize {
        self.low + 1 + level % self.levels
    }

    /// The register that the next entries must be looked up into.
    pub fn next(&self) -> usize {
        if self.count.is_multiple_of(2) { self.level(0) } else { self.width.scratch(0) }
    }

    /// Takes in what was looked up.
    pub fn add(&mut self, text: &mut String) {
        let (v, low) = (self.width.name(), self.low);
        let [entries, pair] = [0, 1].map(|index| self.width.scratch(index));
        let carries = self.count.trailing_ones() as usize;
        let earlier = self.level(0);
        // Adding pairs first halves the chain of additions to `low`.
        if self.count == 1 {
            emit!(text, "vpaddb {v}{low}, {v}{earlier}, {v}{entries}");
        } else if carries > 0 {
            emit!(
                text,
                "vpaddb {v}{pair}, {v}{earlier}, {v}{entries}",
                "vpaddb {v}{low}, {v}{low}, {v}{pair}"
            );
        }
        for level in 0..carries {
            let other = self.level(level);
            let mean = if level + 1 == carries { self.level(carries) } else { entries };
            emit!(text, "vpavgb {v}{mean}, {v}{entries}, {v}{other}");
        }
        self.count += 1;
    }

    /// Leaves the totals of each lane's low byte in the first of `totals`, and those of its high byte in the second.
    pub fn finish(self, text: &mut String, totals: [usize; 2]) {
        let mean = self.mean_of_all(text);
        let (v, d, low) = (self.width.name(), self.width.bitwise(), self.low);
        let [low_byte, shifted_low_byte] = [0, 1 + self.levels - LEVELS].map(|index| self.width.mask(index));
        let (left, right) = (self.levels, 8 - self.levels);
        let [even, odd] = totals;
        // The shifts are of whole lanes, so the high byte's estimate gets up to 31 or 63 more from the low byte. There is
        // room for that.
        emit!(
            text,
            "vpsllw {v}{even}, {v}{mean}, {left}",
            "vpsrlw {v}{odd}, {v}{mean}, {right}",
            "vpsubb {v}{low}, {v}{even}, {v}{low}", // By how much each estimate is too large.
            "vpand{d} {v}{even}, {v}{even}, {shifted_low_byte}",
            "vpsrlw {v}{mean}, {v}{low}, 8",
            "vpand{d} {v}{low}, {v}{low}, {low_byte}",
            "vpsubw {v}{odd}, {v}{odd}, {v}{mean}",
            "vpsubw {v}{even}, {v}{even}, {v}{low}",
        );
    }

    /// Fills the tree up with zeros, and returns the register of its root.
    fn mean_of_all(&self, text: &mut String) -> usize {
        let (v, d, low) = (self.width.name(), self.width.bitwise(), self.low);
        let lowest = self.count.trailing_zeros() as usize;
        let mean = self.level(lowest);
        let zero = self.width.scratch(1);
        if lowest == 0 {
            emit!(text, "vpaddb {v}{low}, {v}{low}, {v}{mean}");
        }
        if lowest < self.levels {
            emit!(text, "vpxor{d} xmm{zero}, xmm{zero}, xmm{zero}");
        }
        for level in lowest..self.levels {
            let other = if level > lowest && self.count >> level & 1 == 1 { self.level(level) } else { zero };
            emit!(text, "vpavgb {v}{mean}, {v}{mean}, {v}{other}");
        }
        mean
    }
}
