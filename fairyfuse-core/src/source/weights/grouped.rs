//! Integers that are packed into words, as GPTQ and AWQ store them. A weight is `scale × (code − zero)`, where a *group*
//! of columns shares the scale and the zero.

use std::ops::Range;

use super::stored::StoredRows;
use crate::kernel::grid::{GROUP_COLUMNS, Offsets, STRETCH_COLUMNS, Scheme, Stretch, Unit};
use crate::os::Bytes;
use crate::quantize::{Precision, StoredGrid};
use crate::source::encoding::Encoding;

/// Where the code of a row and a column lies.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::source) enum Packing {
    /// Words are `[columns][row]`, and scales `[group][row]`.
    Gptq {
        /// The first version of the format stores each zero less one.
        zero_offset: u8,
    },
    /// Words are `[column][rows]`, with the even rows before the odd ones, and scales `[group][row]`.
    Awq,
    /// That of `compressed-tensors`. Words are `[row][columns]`, and scales `[row][group]`.
    Compressed,
}

impl Packing {
    /// The shapes of the words of codes, of those of zeros, and of the scales.
    pub fn shapes(self, [rows, columns]: [usize; 2], groups: usize, bits: usize) -> [[usize; 2]; 3] {
        let [row_words, column_words] = [rows, columns].map(|count| count.div_ceil(32 / bits));
        match self {
            Self::Gptq { .. } => [[column_words, rows], [groups, row_words], [groups, rows]],
            Self::Awq => [[columns, row_words], [groups, row_words], [groups, rows]],
            Self::Compressed => [[rows, column_words], [row_words, groups], [rows, groups]],
        }
    }
}

/// The sizes of its tensors agree with its own.
pub(in crate::source) struct Grouped {
    pub packing: Packing,
    /// Of a code and of a zero. They divide a byte.
    pub bits: usize,
    pub codes: Bytes,
    /// Packed along the rows. Without any, each is the middle code.
    pub zeros: Option<Bytes>,
    pub scales: (Encoding, Bytes),
    /// Of the whole stored matrix.
    pub rows: usize,
    pub groups: usize,
    /// By column.
    pub group_of: Vec<u32>,
    /// Its own among the stored rows.
    pub span: Range<usize>,
}

/// The same, with its grid worked out.
pub(in crate::source) struct GroupedRows {
    stored: Grouped,
    /// The columns, group after group.
    order: Vec<u32>,
    scheme: Option<Scheme>,
}

impl Grouped {
    pub fn into_rows(self) -> GroupedRows {
        let mut order: Vec<_> = (0..self.group_of.len() as u32).collect();
        order.sort_by_key(|&column| self.group_of[column as usize]);
        GroupedRows { scheme: self.scheme(&order), order, stored: self }
    }

    fn scheme(&self, order: &[u32]) -> Option<Scheme> {
        let group = |column: &u32| self.group_of[*column as usize];
        let is_shared = |columns: usize| {
            order.chunks(columns).all(|run| run.iter().all(|it| group(it) == group(&run[0])))
        };
        let widths = std::iter::successors(Some(STRETCH_COLUMNS), |columns| Some(columns / 2));
        let unit_columns =
            widths.take_while(|&columns| columns >= GROUP_COLUMNS).find(|&columns| is_shared(columns))?;
        let unit = match self.scales.0.precision {
            Precision::F16 => Unit::F16,
            Precision::Bf16 => Unit::Bf16,
            Precision::F32 => return None,
        };
        let centred = Scheme { unit, unit_columns, ..Scheme::centred(self.bits) };
        let is_centred =
            (0..self.groups).all(|group| self.span.clone().all(|row| self.zero(row, group) == self.middle()));
        Some(if is_centred { centred } else { centred.with_offsets(Offsets::Zeros) })
    }

    fn middle(&self) -> u8 {
        1 << (self.bits - 1)
    }

    fn per_word(&self) -> usize {
        32 / self.bits
    }

    /// The integer at a `place` in a `word`.
    #[inline]
    fn field(&self, words: &[u8], word: usize, place: usize) -> u8 {
        words[4 * word + place * self.bits / 8] >> (place * self.bits % 8) & (u8::MAX >> (8 - self.bits))
    }

    /// The word and the place of a row, where words are packed along the rows.
    fn along_rows(&self, row: usize) -> (usize, usize) {
        let (word, place) = (row / self.per_word(), row % self.per_word());
        (word, if self.packing == Packing::Awq { place / 2 + place % 2 * self.per_word() / 2 } else { place })
    }

    fn codes(&self, row: usize) -> Vec<u8> {
        let (columns, per_word) = (self.group_of.len(), self.per_word());
        if self.packing == Packing::Awq {
            let (word, place) = self.along_rows(row);
            return (0..columns)
                .map(|column| self.field(&self.codes, column * self.rows.div_ceil(per_word) + word, place))
                .collect();
        }
        let words = columns.div_ceil(per_word);
        let (first, stride) =
            if self.packing == Packing::Compressed { (row * words, 1) } else { (row, self.rows) };
        let mut codes = vec![0; columns];
        for (word, codes) in codes.chunks_mut(per_word).enumerate() {
            let places = codes.iter_mut().enumerate();
            places.for_each(|(place, code)| *code = self.field(&self.codes, first + word * stride, place));
        }
        codes
    }

    fn zero(&self, row: usize, group: usize) -> u8 {
        let Some(zeros) = &self.zeros else { return self.middle() };
        let (word, place) = self.along_rows(row);
        let by_group = group * self.rows.div_ceil(self.per_word()) + word;
        match self.packing {
            Packing::Gptq { zero_offset } => {
                self.field(zeros, by_group, place).wrapping_add(zero_offset) & (u8::MAX >> (8 - self.bits))
            }
            Packing::Awq => self.field(zeros, by_group, place),
            Packing::Compressed => self.field(zeros, word * self.groups + group, place),
        }
    }

    fn scale_bytes(&self, row: usize, group: usize) -> &[u8] {
        let (encoding, bytes) = &self.scales;
        let at = if self.packing == Packing::Compressed {
            row * self.groups + group
        } else {
            group * self.rows + row
        };
        &bytes[encoding.bytes(at)..encoding.bytes(at + 1)]
    }
}

impl StoredRows for GroupedRows {
    fn size(&self) -> (usize, usize) {
        (self.stored.span.len(), self.order.len())
    }

    fn read(&self, row: usize, out: &mut [f32]) {
        let (stored, row) = (&self.stored, self.stored.span.start + row);
        let scale_and_zero = |group: usize| {
            let mut scale = [0.0];
            stored.scales.0.decode(stored.scale_bytes(row, group), &mut scale);
            (scale[0], f32::from(stored.zero(row, group)))
        };
        let groups: Vec<_> = (0..stored.groups).map(scale_and_zero).collect();
        for ((out, code), &group) in out.iter_mut().zip(stored.codes(row)).zip(&stored.group_of) {
            let (scale, zero) = groups[group as usize];
            *out = scale * (f32::from(code) - zero);
        }
    }

    fn release(&self) {
        self.stored.codes.release();
    }

    fn quantised_bits(&self) -> Option<f64> {
        let Grouped { bits, groups, scales, .. } = &self.stored;
        Some(*bits as f64 + (8 * scales.0.bytes(*groups)) as f64 / self.order.len() as f64)
    }

    fn grid(&self) -> Option<StoredGrid> {
        let order = if self.order.is_sorted() { Vec::new() } else { self.order.clone() };
        self.scheme.map(|scheme| StoredGrid { scheme, order })
    }

    fn read_stretches(&self, row: usize, out: &mut [Stretch]) {
        let Some(scheme) = self.scheme else { return };
        let (stored, row) = (&self.stored, self.stored.span.start + row);
        let codes = stored.codes(row);
        for (columns, out) in self.order.chunks(STRETCH_COLUMNS).zip(out) {
            out.codes.iter_mut().zip(columns).for_each(|(code, &column)| *code = codes[column as usize]);
            for (unit, &column) in columns.iter().step_by(scheme.unit_columns).enumerate() {
                let group = stored.group_of[column as usize] as usize;
                out.scales.units[unit] = bytemuck::pod_read_unaligned(stored.scale_bytes(row, group));
                out.offsets.multiples[unit] = stored.zero(row, group);
            }
        }
    }
}
