//! Vectors of 64 bytes, on every instruction set. They are 16 *words* of 32 bits too.

use std::array::from_fn;

use bytemuck::{Pod, cast};

use crate::kernel::layout::LINE;
use crate::kernel::simd::{LANES, Portable, Simd};

pub(crate) type Line = [u8; LINE];
/// The bytes of a word, which are multiplied at once.
pub(in crate::kernel) const QUAD: usize = 4;

pub(in crate::kernel) trait Lanes: Simd {
    type Bytes: Pod;

    fn splat_word(self, word: i32) -> Self::Bytes;
    fn and(self, a: Self::Bytes, b: Self::Bytes) -> Self::Bytes;
    fn or(self, a: Self::Bytes, b: Self::Bytes) -> Self::Bytes;
    fn xor(self, a: Self::Bytes, b: Self::Bytes) -> Self::Bytes;
    /// Shifts each word, to the right if `bits` is negative.
    fn shift_left(self, a: Self::Bytes, bits: i32) -> Self::Bytes;
    /// For each byte, which is less than 16, its entry in `table`.
    fn look_up(self, table: &[u8; 16], a: Self::Bytes) -> Self::Bytes;
    fn add_words(self, a: Self::Bytes, b: Self::Bytes) -> Self::Bytes;
    fn words_to_floats(self, a: Self::Bytes) -> Self::Vector;
    fn load_bytes(self, bytes: &[u8; LANES]) -> Self::Vector;
    /// The lowest byte of the bits of each float.
    fn low_bytes(self, a: Self::Vector) -> [u8; LANES];

    #[inline(always)]
    fn load_line(self, line: &Line) -> Self::Bytes {
        cast(*line)
    }

    #[inline(always)]
    fn to_line(self, a: Self::Bytes) -> Line {
        cast(a)
    }
}

/// A way to add up products of bytes.
pub(in crate::kernel) trait Products: Copy {
    type Lanes: Lanes;

    /// Whether a row's total lies in two halves of 16 bits, until it is [widened](Self::widen).
    const IS_NARROW: bool;
    /// Whether it takes weights above 127. If not, they are made signed.
    const TAKES_WIDE: bool;
    /// Whether it has no instruction for unsigned weights at all. A narrow one takes any byte, as long as two neighbouring
    /// values add up to at most 128 in size.
    const IS_SIGNED: bool = !Self::IS_NARROW && !Self::TAKES_WIDE;

    /// Compiles `code` for these instructions.
    fn run(self, code: impl FnOnce(Self::Lanes));
    /// Adds to each total the products of four weights and the four signed bytes of `values`. No weight is negative,
    /// unless they are `signed`.
    fn add_products(
        self,
        totals: Bytes<Self>,
        weights: Bytes<Self>,
        values: i32,
        signed: bool,
    ) -> Bytes<Self>;

    /// Adds to each total of 32 bits the products of two weights of 16 and the two of `values`.
    #[inline(always)]
    fn add_shorts(self, totals: Bytes<Self>, weights: Bytes<Self>, values: i32) -> Bytes<Self> {
        let (totals, weights): (Words, [[i16; 2]; LANES]) = (cast(totals), cast(weights));
        let values = cast::<_, [i16; 2]>(values).map(i32::from);
        let sum = |[first, second]: [i16; 2]| i32::from(first) * values[0] + i32::from(second) * values[1];
        cast::<Words, _>(from_fn(|lane| totals[lane].wrapping_add(sum(weights[lane]))))
    }

    #[inline(always)]
    fn widen(self, totals: Bytes<Self>) -> Bytes<Self> {
        totals
    }

    /// Loads bytes that are 128 more than their numbers. If it [is signed](Self::IS_SIGNED), that is taken off.
    #[inline(always)]
    fn load_raised(lanes: Self::Lanes, line: &Line) -> Bytes<Self> {
        let bytes = lanes.load_line(line);
        if Self::IS_SIGNED {
            lanes.xor(bytes, lanes.splat_word(i32::from_ne_bytes([128; QUAD])))
        } else {
            bytes
        }
    }
}

pub(in crate::kernel) type Bytes<P> = <<P as Products>::Lanes as Lanes>::Bytes;

type Words = [i32; LANES];

impl Lanes for Portable {
    type Bytes = Words;

    #[inline(always)]
    fn splat_word(self, word: i32) -> Words {
        [word; LANES]
    }

    #[inline(always)]
    fn and(self, a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane] & b[lane])
    }

    #[inline(always)]
    fn or(self, a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane] | b[lane])
    }

    #[inline(always)]
    fn xor(self, a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane] ^ b[lane])
    }

    #[inline(always)]
    fn shift_left(self, a: Words, bits: i32) -> Words {
        a.map(|word| if bits < 0 { (word.cast_unsigned() >> -bits).cast_signed() } else { word << bits })
    }

    #[inline(always)]
    fn look_up(self, table: &[u8; 16], a: Words) -> Words {
        cast(self.to_line(a).map(|code| table[usize::from(code & 15)]))
    }

    #[inline(always)]
    fn add_words(self, a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane].wrapping_add(b[lane]))
    }

    #[inline(always)]
    fn words_to_floats(self, a: Words) -> [f32; LANES] {
        a.map(|word| word as f32)
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &[u8; LANES]) -> [f32; LANES] {
        bytes.map(f32::from)
    }

    #[inline(always)]
    fn low_bytes(self, a: [f32; LANES]) -> [u8; LANES] {
        a.map(|float| float.to_bits() as u8)
    }
}

impl Products for Portable {
    type Lanes = Self;

    const IS_NARROW: bool = false;
    const TAKES_WIDE: bool = true;

    #[inline(always)]
    fn run(self, code: impl FnOnce(Self)) {
        code(self);
    }

    // One copy serves every form. The compiler would take minutes over all that inlining makes.
    #[inline(never)]
    fn add_products(self, mut totals: Words, weights: Words, values: i32, _: bool) -> Words {
        for (byte, value) in values.to_le_bytes().into_iter().enumerate() {
            for (total, weights) in totals.iter_mut().zip(weights) {
                *total = total.wrapping_add((weights >> (8 * byte) & 255) * i32::from(value.cast_signed()));
            }
        }
        totals
    }
}
