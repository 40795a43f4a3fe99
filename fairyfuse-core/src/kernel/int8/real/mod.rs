//! The `int8` path on real planes, with a scale per 128 columns of the input.
//!
//! Where the spans are whole multiples of one unit, a weight is `unit * (2 height - top)`. Its *height* is
//! the sum of the spans whose sign is positive, and `top` is the sum of all. Heights are unsigned bytes, as
//! the instructions want one side to be, and are raised so that every layer has the same [`MIDDLE`].
//!
//! Without VNNI, a whole block's products are added in 16-bit lanes. A lane starts at minus the middle times its inputs,
//! so its final value is that of weights within [`Heights::reach`] of zero, and the input is scaled for that
//! to fit. It may wrap around on the way.

mod input;

pub(in crate::kernel) use input::scale;
pub(crate) use input::{InputBlock, copy_rounded, round_block};

/// With a larger `top`, a lane would leave the input too few bits.
const HIGHEST_TOP: f32 = 63.0;
/// The raised height of a weight of zero. With an odd `top`, that lies half a unit higher.
const MIDDLE: u8 = 32;
/// Planes whose bits are gathered into one nibble.
pub const NIBBLE_PLANES: usize = 4;

/// A layer's spans as whole multiples of one unit.
pub(crate) struct Heights {
    pub unit: f32,
    pub top: u8,
    pub planes: usize,
    /// For every four planes, the height that each nibble of their signs adds.
    pub tables: Vec<[u8; 16]>,
}

impl Heights {
    /// Gives `None` unless the spans are small whole multiples of some unit.
    pub fn new(spans: &[f32]) -> Option<Self> {
        let smallest = spans.iter().copied().reduce(f32::min).filter(|&smallest| smallest > 0.0)?;
        let total: f32 = spans.iter().sum();
        let divides_all =
            |unit: &f32| spans.iter().all(|span| (span / unit - (span / unit).round()).abs() < 1e-3);
        let unit = (1..)
            .map(|parts| smallest / parts as f32)
            .take_while(|unit| (total / unit).round() <= HIGHEST_TOP)
            .find(divides_all)?;
        let multiples: Vec<u8> = spans.iter().map(|span| (span / unit).round() as u8).collect();
        let top: u8 = multiples.iter().sum();
        let mut tables: Vec<_> = multiples.chunks(NIBBLE_PLANES).map(nibble_heights).collect();
        tables[0].iter_mut().for_each(|height| *height += MIDDLE - top / 2);
        Some(Self { unit, top, planes: spans.len(), tables })
    }

    /// How far a height can lie from the middle, rounded up.
    pub fn reach(&self) -> i16 {
        self.top.div_ceil(2).into()
    }
}

fn nibble_heights(multiples: &[u8]) -> [u8; 16] {
    std::array::from_fn(|signs| {
        let positive = multiples.iter().enumerate().filter(|(plane, _)| signs >> plane & 1 == 0);
        positive.map(|(_, multiple)| multiple).sum()
    })
}
