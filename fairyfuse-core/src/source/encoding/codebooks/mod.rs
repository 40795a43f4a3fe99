//! GGUF's types of one to three bits, in which four or eight neighbours are one entry of a codebook.
//!
//! An entry has few sizes, and with their signs they are the levels of a grid. The files here list the entries that the
//! format defines, with a digit for each neighbour, which picks its size.

use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable};

use super::quant_block::{Fields, GridBlock, Half, place};
use crate::kernel::grid::{Scheme, Stretch};

type Codebook<const N: usize> = LazyLock<Vec<[u8; N]>>;

static IQ1: Codebook<8> = Codebook::new(|| entries(include_str!("iq1_s.txt")));
static IQ2_XXS: Codebook<8> = Codebook::new(|| entries(include_str!("iq2_xxs.txt")));
static IQ2_XS: Codebook<8> = Codebook::new(|| entries(include_str!("iq2_xs.txt")));
static IQ2_S: Codebook<8> = Codebook::new(|| entries(include_str!("iq2_s.txt")));
static IQ3_XXS: Codebook<4> = Codebook::new(|| entries(include_str!("iq3_xxs.txt")));
static IQ3_S: Codebook<4> = Codebook::new(|| entries(include_str!("iq3_s.txt")));

fn entries<const N: usize>(text: &str) -> Vec<[u8; N]> {
    text.split_whitespace().map(|entry| std::array::from_fn(|at| entry.as_bytes()[at] - b'0')).collect()
}

/// A code is twice a digit, plus one if it is negative. Multiples are odd numbers of five bits.
const fn of_sizes(bits: usize, sizes: &[i8], run: usize, gain: f32) -> Scheme {
    let mut levels = [0; 16];
    let mut digit = 0;
    while digit < sizes.len() {
        (levels[2 * digit], levels[2 * digit + 1]) = (sizes[digit], -sizes[digit]);
        digit += 1;
    }
    Scheme { gain, ..Scheme::of_levels(bits, levels).with_multiples(run, 5, 0) }
}

const TWO_BITS: Scheme = of_sizes(3, &[8, 25, 43], 16, 0.125);

/// -1, 0 and 1, each plus an eighth and then less an eighth.
const ONE_BIT: Scheme = Scheme {
    gain: 0.125,
    ..Scheme::of_levels(3, [-7, -9, 1, -1, 9, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]).with_multiples(16, 4, 0)
};

/// The codes of eight `digits`, with a bit of `signs` for each.
fn signed(digits: [u8; 8], signs: u8) -> [u8; 8] {
    std::array::from_fn(|at| 2 * digits[at] + (signs >> at & 1))
}

/// The low seven `bits` are signs, and the eighth makes the negative ones even in number.
fn even_signs(bits: u32) -> u8 {
    let seven = (bits & 127) as u8;
    seven | ((seven.count_ones() & 1) as u8) << 7
}

fn odd(half: u8) -> u8 {
    2 * half + 1
}

fn two_entries(codebook: &[[u8; 4]], entries: [usize; 2]) -> [u8; 8] {
    bytemuck::cast(entries.map(|entry| codebook[entry]))
}

/// The signs of four eights of values, with seven bits each, and above them the scale of all 32.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct SignsAndScale([u8; 4]);

impl SignsAndScale {
    fn signs(self, eight: usize) -> u8 {
        even_signs(u32::from_le_bytes(self.0) >> (7 * eight))
    }

    fn multiple(self) -> u8 {
        odd(self.0[3] >> 4)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Iq2XxsRun {
    entries: [u8; 4],
    rest: SignsAndScale,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq2Xxs {
    unit: Half,
    runs: [Iq2XxsRun; 8],
}

impl GridBlock for Iq2Xxs {
    const VALUES: usize = 256;
    const SCHEME: Scheme = TWO_BITS;

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.unit.bits();
        for (run, Iq2XxsRun { entries, rest }) in self.runs.into_iter().enumerate() {
            place(&mut out.scales.multiples, run, [rest.multiple(); 2]);
            for (eight, entry) in entries.into_iter().enumerate() {
                place(
                    &mut out.codes,
                    4 * run + eight,
                    signed(IQ2_XXS[usize::from(entry)], rest.signs(eight)),
                );
            }
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq2Xs {
    unit: Half,
    /// Nine bits of an entry, and seven of signs.
    eights: [[u8; 2]; 32],
    scales: Fields<8, 4, 1>,
}

impl GridBlock for Iq2Xs {
    const VALUES: usize = 256;
    const SCHEME: Scheme = TWO_BITS;

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.unit.bits();
        out.scales.multiples = self.scales.all().map(odd);
        for (eight, bits) in self.eights.map(u16::from_le_bytes).into_iter().enumerate() {
            place(
                &mut out.codes,
                eight,
                signed(IQ2_XS[usize::from(bits & 511)], even_signs((bits >> 9).into())),
            );
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq2S {
    unit: Half,
    entries_low: [u8; 32],
    signs: [u8; 32],
    entries_high: Fields<8, 2, 1>,
    scales: Fields<8, 4, 1>,
}

impl GridBlock for Iq2S {
    const VALUES: usize = 256;
    const SCHEME: Scheme = TWO_BITS;

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.unit.bits();
        out.scales.multiples = self.scales.all().map(odd);
        for (eight, high) in self.entries_high.all::<32>().into_iter().enumerate() {
            place(
                &mut out.codes,
                eight,
                signed(IQ2_S[entry(high, self.entries_low[eight])], self.signs[eight]),
            );
        }
    }
}

fn entry(high: u8, low: u8) -> usize {
    u16::from_be_bytes([high, low]).into()
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq3Xxs {
    unit: Half,
    entries: [[u8; 2]; 32],
    runs: [SignsAndScale; 8],
}

impl GridBlock for Iq3Xxs {
    const VALUES: usize = 256;
    const SCHEME: Scheme = of_sizes(4, &[4, 12, 20, 28, 36, 44, 52, 62], 32, 0.25);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.unit.bits();
        place(&mut out.scales.multiples, 0, self.runs.map(SignsAndScale::multiple));
        for (eight, entries) in self.entries.into_iter().enumerate() {
            let digits = two_entries(&IQ3_XXS, entries.map(usize::from));
            place(&mut out.codes, eight, signed(digits, self.runs[eight / 4].signs(eight % 4)));
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq3S {
    unit: Half,
    entries_low: [u8; 64],
    entries_high: Fields<8, 1, 1>,
    signs: [u8; 32],
    scales: Fields<4, 4, 1>,
}

impl GridBlock for Iq3S {
    const VALUES: usize = 256;
    const SCHEME: Scheme = of_sizes(4, &[1, 3, 5, 7, 9, 11, 13, 15], 32, 1.0);

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.unit.bits();
        place(&mut out.scales.multiples, 0, self.scales.all::<8>().map(odd));
        let high = self.entries_high.all::<64>();
        for (eight, signs) in self.signs.into_iter().enumerate() {
            let entries = [2 * eight, 2 * eight + 1].map(|four| entry(high[four], self.entries_low[four]));
            place(&mut out.codes, eight, signed(two_entries(&IQ3_S, entries), signs));
        }
    }
}

/// The codes of an entry of IQ1, from which an eighth is taken off if it is `lowered`.
fn shifted(high: u8, low: u8, lowered: bool) -> [u8; 8] {
    signed(IQ1[entry(high & 7, low)], if lowered { u8::MAX } else { 0 })
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq1S {
    unit: Half,
    entries_low: [u8; 32],
    /// Three bits for each of four entries, three of a scale, and one that lowers them all.
    runs: [[u8; 2]; 8],
}

impl GridBlock for Iq1S {
    const VALUES: usize = 256;
    const SCHEME: Scheme = ONE_BIT;

    fn unpack(&self, _: usize, out: &mut Stretch) {
        out.scales.units[0] = self.unit.bits();
        let runs = self.runs.map(u16::from_le_bytes);
        out.scales.multiples = std::array::from_fn(|half| odd((runs[half / 2] >> 12 & 7) as u8));
        for (eight, low) in self.entries_low.into_iter().enumerate() {
            let run = runs[eight / 4];
            place(&mut out.codes, eight, shifted((run >> (3 * (eight % 4))) as u8, low, run >> 15 == 1));
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Iq1M {
    entries_low: [u8; 32],
    /// Three bits of an entry, and one that lowers it.
    entries_high: Fields<16, 4, 1>,
    /// Four scales of three bits, and a quarter of the unit.
    scales: [[u8; 2]; 4],
}

impl GridBlock for Iq1M {
    const VALUES: usize = 256;
    const SCHEME: Scheme = ONE_BIT;

    fn unpack(&self, _: usize, out: &mut Stretch) {
        let scales = self.scales.map(u16::from_le_bytes);
        out.scales.units[0] = scales.iter().rev().fold(0, |unit, bits| unit << 4 | bits >> 12);
        out.scales.multiples = std::array::from_fn(|run| odd((scales[run / 4] >> (3 * (run % 4)) & 7) as u8));
        for (eight, high) in self.entries_high.all::<32>().into_iter().enumerate() {
            place(&mut out.codes, eight, shifted(high, self.entries_low[eight], high >= 8));
        }
    }
}
