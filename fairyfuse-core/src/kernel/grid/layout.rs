//! Where each bit of a layer on a grid lies. Everything comes in lines of 64 bytes.
//!
//! ```text
//! [tile of 64 rows][stretch of 256 columns]
//!     scales:  [unit][row], then a stack of multiples for each 8 runs, by [run][row]
//!     offsets: the same again, or [unit][row] of zeros, or nothing
//!     codes:   [group of 32 columns][strip of 16 rows] a stack, by [step of 4 columns][row][column]
//! ```

use std::ops::Range;

use bytemuck::Zeroable;

use super::scheme::Factors;
use super::stack::{self, HEIGHT};
use super::{GROUP_COLUMNS, Offsets, STRETCH_COLUMNS, Scheme, Stretch, Unit};
use crate::kernel::layout::{LINE, TILE_OUTPUTS};
use crate::kernel::simd::LANES;
use crate::kernel::simd::lanes::Line;

/// Of a tile.
pub(super) const STRIPS: usize = TILE_OUTPUTS / LANES;
/// The columns of which a line has a byte for each row of a strip.
pub(super) const STEP: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GridLayout {
    scheme: Scheme,
    tiles: usize,
    columns: usize,
}

/// The parts of one stretch of one tile. `T` is some lines.
pub(super) struct Piece<T> {
    pub columns: usize,
    /// The units and the multiples of the scales, and then those of the offsets.
    pub factors: [[T; 2]; 2],
    pub codes: T,
}

impl<T> Piece<T> {
    #[inline(always)]
    fn map<U>(self, mut map: impl FnMut(T) -> U) -> Piece<U> {
        let [[units, multiples], [offset_units, offset_multiples]] = self.factors;
        let factors = [[map(units), map(multiples)], [map(offset_units), map(offset_multiples)]];
        Piece { columns: self.columns, factors, codes: map(self.codes) }
    }
}

impl GridLayout {
    /// Gives `None` unless the kernels can run it.
    pub fn new(scheme: Scheme, outputs: usize, inputs: usize) -> Option<Self> {
        let layout = Self { scheme, tiles: outputs.div_ceil(TILE_OUTPUTS), columns: inputs };
        (scheme.is_sound() && inputs > 0 && inputs.is_multiple_of(GROUP_COLUMNS)).then_some(layout)
    }

    #[inline]
    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    pub fn tiles(&self) -> usize {
        self.tiles
    }

    /// Of a row.
    #[inline]
    pub fn stretches(&self) -> usize {
        self.columns.div_ceil(STRETCH_COLUMNS)
    }

    pub fn tile_bytes(&self) -> usize {
        let last = self.stretches() - 1;
        (last * self.lines(0) + self.lines(last)) * LINE
    }

    pub fn bytes(&self) -> usize {
        self.tiles * self.tile_bytes()
    }

    /// The bytes of one `tile`.
    pub fn tile(&self, tile: usize) -> Range<usize> {
        tile * self.tile_bytes()..(tile + 1) * self.tile_bytes()
    }

    /// How many lines each part of a `stretch` has.
    #[inline(always)]
    fn sizes(&self, stretch: usize) -> Piece<usize> {
        let scheme = &self.scheme;
        let columns = STRETCH_COLUMNS.min(self.columns - stretch * STRETCH_COLUMNS);
        let runs = columns >> scheme.run.trailing_zeros();
        let units = scheme.unit_of(runs - 1) + 1;
        let scales = [units * scheme.unit.bytes(), runs.div_ceil(HEIGHT) * scheme.multiple_bits];
        let offsets = match scheme.offsets {
            Offsets::None => [0, 0],
            Offsets::LikeScales => scales,
            Offsets::Zeros => [0, units],
        };
        Piece { columns, factors: [scales, offsets], codes: columns / GROUP_COLUMNS * STRIPS * scheme.bits }
    }

    #[inline(always)]
    fn lines(&self, stretch: usize) -> usize {
        let Piece { factors, codes, .. } = self.sizes(stretch);
        factors.as_flattened().iter().sum::<usize>() + codes
    }

    /// One `stretch` of the bytes of a `tile`.
    #[inline(always)]
    pub(super) fn piece<'a>(&self, tile: &'a [u8], stretch: usize) -> Piece<&'a [Line]> {
        let mut rest = &tile.as_chunks().0[stretch * self.lines(0)..];
        self.sizes(stretch).map(|count| rest.split_off(..count).expect("a tile has all its lines"))
    }

    /// Fills the bytes of a `tile`, which start as zeros, from the stretches of up to 64 `rows`, row after row.
    pub fn pack(&self, rows: &[Stretch], tile: &mut [u8]) {
        let mut rest = tile.as_chunks_mut().0;
        for stretch in 0..self.stretches() {
            let rows: Vec<_> = rows[stretch..].iter().step_by(self.stretches()).collect();
            let take = |count| rest.split_off_mut(..count).expect("a tile has room for all its lines");
            let Piece { factors: [scales, offsets], codes, .. } = self.sizes(stretch).map(take);
            self.pack_factors(rows.iter().map(|row| &row.scales), scales, self.scheme.multiple_bits);
            if self.scheme.offsets == Offsets::Zeros {
                let [_, zeros] = offsets;
                for (unit, line) in zeros.iter_mut().enumerate() {
                    line.iter_mut().zip(&rows).for_each(|(zero, row)| *zero = row.offsets.multiples[unit]);
                }
            } else {
                self.pack_factors(rows.iter().map(|row| &row.offsets), offsets, self.scheme.multiple_bits);
            }
            for (at, out) in codes.chunks_mut(self.scheme.bits).enumerate() {
                let (group, strip) = (at / STRIPS, at % STRIPS);
                let mut steps = [[[0; STEP]; LANES]; HEIGHT];
                for (lane, row) in rows.iter().skip(strip * LANES).take(LANES).enumerate() {
                    let own = row.codes[group * GROUP_COLUMNS..].as_chunks().0;
                    steps.iter_mut().zip(own).for_each(|(step, &codes)| step[lane] = codes);
                }
                stack::pack(bytemuck::cast_ref(&steps), out);
            }
        }
    }

    fn pack_factors<'a>(
        &self,
        rows: impl Iterator<Item = &'a Factors> + Clone,
        [units, multiples]: [&mut [Line]; 2],
        bits: usize,
    ) {
        for (at, lines) in units.chunks_mut(self.scheme.unit.bytes()).enumerate() {
            let units = rows.clone().map(|row| row.units[at]);
            match lines {
                [line] => line
                    .iter_mut()
                    .zip(units)
                    .for_each(|(out, unit)| *out = (unit >> Unit::SHORT_SHIFT) as u8),
                _ => {
                    let pairs = lines.as_flattened_mut().as_chunks_mut().0;
                    pairs.iter_mut().zip(units).for_each(|(out, unit)| *out = unit.to_le_bytes());
                }
            }
        }
        for (at, out) in multiples.chunks_mut(bits.max(1)).enumerate() {
            let mut runs = [[0; LINE]; HEIGHT];
            for (row, factors) in rows.clone().enumerate() {
                runs.iter_mut().zip(&factors.multiples[at * HEIGHT..]).for_each(|(run, &own)| run[row] = own);
            }
            stack::pack(&runs, out);
        }
    }

    /// Sets `out` to the weights of one `row` of a layer's `bytes`.
    pub fn read_row(&self, bytes: &[u8], row: usize, out: &mut [f32]) {
        let (tile, row) = (&bytes[self.tile(row / TILE_OUTPUTS)], row % TILE_OUTPUTS);
        let mut own = Stretch::zeroed();
        for (stretch, out) in out.chunks_mut(STRETCH_COLUMNS).enumerate() {
            let Piece { factors: [scales, offsets], codes, .. } = self.piece(tile, stretch);
            self.read_factors(scales, row, &mut own.scales);
            if self.scheme.offsets == Offsets::Zeros {
                own.offsets.multiples.iter_mut().zip(offsets[1]).for_each(|(zero, line)| *zero = line[row]);
            } else {
                self.read_factors(offsets, row, &mut own.offsets);
            }
            let stacks = codes.chunks(self.scheme.bits).skip(row / LANES).step_by(STRIPS);
            for (lines, group) in stacks.zip(own.codes.as_chunks_mut::<GROUP_COLUMNS>().0) {
                for (step, codes) in group.as_chunks_mut::<STEP>().0.iter_mut().enumerate() {
                    *codes = stack::get(lines, step, row % LANES * STEP);
                }
            }
            self.scheme.weights(&own, out);
        }
    }

    fn read_factors(&self, [units, multiples]: [&[Line]; 2], row: usize, out: &mut Factors) {
        for (lines, unit) in units.chunks(self.scheme.unit.bytes()).zip(&mut out.units) {
            *unit = match lines {
                [line] => u16::from(line[row]) << Unit::SHORT_SHIFT,
                _ => u16::from_le_bytes(lines.as_flattened().as_chunks().0[row]),
            };
        }
        let stacks = multiples.chunks(self.scheme.multiple_bits.max(1));
        for (lines, runs) in stacks.zip(out.multiples.chunks_mut(HEIGHT)) {
            runs.iter_mut().enumerate().for_each(|(run, multiple)| [*multiple] = stack::get(lines, run, row));
        }
    }
}
