//! How codes and scales stand for weights.

use bytemuck::{Pod, Zeroable};
use half::{bf16, f16};
use serde::{Deserialize, Serialize};

use super::form;

/// The columns that are packed together. A layer has a whole number of groups.
pub(crate) const GROUP_COLUMNS: usize = 32;
/// The most columns that share any number. Only a row's last stretch may be shorter.
pub(crate) const STRETCH_COLUMNS: usize = 256;
pub(super) const MOST_RUNS: usize = 16;

/// A weight is `gain × (scale × level − offset)`, where a scale is a *unit* times a small whole *multiple*.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scheme {
    /// Of a code.
    pub bits: usize,
    pub levels: Levels,
    /// The columns that share a multiple.
    pub run: usize,
    pub unit: Unit,
    /// The columns that share a unit.
    pub unit_columns: usize,
    /// Without any, every multiple is one.
    pub multiple_bits: usize,
    /// What is taken off a stored multiple.
    pub multiple_zero: u8,
    pub offsets: Offsets,
    pub gain: f32,
}

/// What a code stands for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Levels {
    /// Itself, less this much.
    Zero(u8),
    /// The entry that it picks.
    Table([i8; 16]),
}

/// The type of a unit. A short one is a byte: the eight bits that follow the sign.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    F16,
    Bf16,
    ShortF16,
    ShortBf16,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Offsets {
    None,
    /// They have units and multiples of their own.
    LikeScales,
    /// The scale, times a byte that goes with each unit.
    Zeros,
}

/// A stretch of one row, with nothing packed.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Stretch {
    pub codes: [u8; STRETCH_COLUMNS],
    pub scales: Factors,
    /// Under [`Offsets::Zeros`], its multiples are the zeros.
    pub offsets: Factors,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Factors {
    /// As the bits of an F16 or a BF16.
    pub units: [u16; MOST_RUNS],
    pub multiples: [u8; MOST_RUNS],
}

impl Unit {
    /// The bits below the byte of a short unit.
    pub const SHORT_SHIFT: u32 = 7;

    pub(super) fn bytes(self) -> usize {
        match self {
            Self::F16 | Self::Bf16 => 2,
            Self::ShortF16 | Self::ShortBf16 => 1,
        }
    }

    #[inline]
    pub fn value(self, bits: u16) -> f32 {
        match self {
            Self::F16 | Self::ShortF16 => f16::from_bits(bits).to_f32(),
            Self::Bf16 | Self::ShortBf16 => bf16::from_bits(bits).to_f32(),
        }
    }
}

impl Scheme {
    /// Levels that are centred on zero, with an F16 scale for each group.
    pub const fn centred(bits: usize) -> Self {
        Self {
            bits,
            levels: Levels::Zero(1 << (bits - 1)),
            run: GROUP_COLUMNS,
            unit: Unit::F16,
            unit_columns: GROUP_COLUMNS,
            multiple_bits: 0,
            multiple_zero: 0,
            offsets: Offsets::None,
            gain: 1.0,
        }
    }

    /// The same with codes that pick from `levels`.
    pub const fn of_levels(bits: usize, levels: [i8; 16]) -> Self {
        Self { levels: Levels::Table(levels), ..Self::centred(bits) }
    }

    /// The same with other `offsets`, and levels from zero up.
    pub const fn with_offsets(self, offsets: Offsets) -> Self {
        Self { levels: Levels::Zero(0), offsets, ..self }
    }

    /// The same with one unit for a stretch, and a multiple of so many `bits` for each `run`.
    pub const fn with_multiples(self, run: usize, bits: usize, zero: u8) -> Self {
        Self { run, unit_columns: STRETCH_COLUMNS, multiple_bits: bits, multiple_zero: zero, ..self }
    }

    /// Whether the kernels can run it.
    pub fn is_sound(&self) -> bool {
        let fits_its_levels = match self.levels {
            Levels::Zero(zero) => zero == 0 || self.offsets == Offsets::None,
            Levels::Table(_) => self.bits <= 4 && self.offsets == Offsets::None,
        };
        let has_sound_multiples = matches!(self.multiple_bits, 4..=6 | 8)
            && self.unit_columns == STRETCH_COLUMNS
            && self.offsets != Offsets::Zeros;
        (2..=8).contains(&self.bits)
            && fits_its_levels
            && form::exists(self)
            && self.unit_columns.is_power_of_two()
            && (self.run..=STRETCH_COLUMNS).contains(&self.unit_columns)
            && (self.multiple_bits == 0 || has_sound_multiples)
            && self.gain.is_finite()
    }

    /// Sets `out` to the first weights of a `stretch`, which are whole runs.
    pub fn weights(&self, stretch: &Stretch, out: &mut [f32]) {
        for (run, (out, codes)) in out.chunks_mut(self.run).zip(stretch.codes.chunks(self.run)).enumerate() {
            let (scale, offset) = self.scale_and_offset(stretch, run);
            let weight = |level: i32| self.gain * (scale * level as f32 - offset);
            let pairs = out.iter_mut().zip(codes);
            match self.levels {
                Levels::Zero(zero) => {
                    pairs.for_each(|(out, &code)| *out = weight(i32::from(code) - i32::from(zero)))
                }
                Levels::Table(table) => {
                    pairs.for_each(|(out, &code)| *out = weight(table[usize::from(code & 15)].into()))
                }
            }
        }
    }

    /// The same for a whole row.
    pub fn row(&self, stretches: &[Stretch], out: &mut [f32]) {
        stretches
            .iter()
            .zip(out.chunks_mut(STRETCH_COLUMNS))
            .for_each(|(stretch, out)| self.weights(stretch, out));
    }

    /// Which of a stretch's units serves a `run`.
    #[inline(always)]
    pub(super) fn unit_of(&self, run: usize) -> usize {
        (run * self.run) >> self.unit_columns.trailing_zeros()
    }

    #[inline]
    fn scale_and_offset(&self, stretch: &Stretch, run: usize) -> (f32, f32) {
        let unit = self.unit_of(run);
        let value = |factors: &Factors| match self.multiple_bits {
            0 => self.unit.value(factors.units[unit]),
            _ => {
                self.unit.value(factors.units[unit])
                    * (f32::from(factors.multiples[run]) - f32::from(self.multiple_zero))
            }
        };
        let scale = value(&stretch.scales);
        let offset = match self.offsets {
            Offsets::None => 0.0,
            Offsets::LikeScales => value(&stretch.offsets),
            Offsets::Zeros => scale * f32::from(stretch.offsets.multiples[unit]),
        };
        (scale, offset)
    }
}
