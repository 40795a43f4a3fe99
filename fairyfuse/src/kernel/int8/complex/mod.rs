//! The `int8` path on complex stages, with a scale per 32 columns of the input.
//!
//! AVX2 multiplies bytes into 16-bit lanes. Where 7 bits are enough for the weights, the activations are
//! scaled so that a lane can take 16 products before it is widened, which saves a third of the work.

mod input;
#[cfg(x86)]
mod panel;
#[cfg(x86)]
mod x86;

pub(crate) use input::{InputBlock, round_block};

use crate::kernel::Cpu;
use crate::kernel::layout::{Codes, Sums};

/// The factors of one term.
type Factors = [f32; 4];

/// The most that rounding its scales to integers may change a layer, relative to its weights.
const MOST_ERROR: f32 = 0.015;

/// How products are added up. Each way bounds the weights and the activations in its own manner.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    /// AVX-512 VNNI: straight into 32 bits.
    Vnni,
    /// AVX2: 16 products in a 16-bit lane, with weights within ±63.
    Narrow,
    /// AVX2: 2 products in a 16-bit lane.
    Wide,
}

impl Mode {
    /// The modes that `cpu` can run, the fastest first.
    pub fn available(cpu: Cpu) -> &'static [Self] {
        match cpu {
            #[cfg(x86)]
            Cpu::Avx512(_) if crate::kernel::simd::Vnni::is_present() => &[Self::Vnni],
            Cpu::Portable(_) => &[],
            #[cfg(x86)]
            _ => &[Self::Narrow, Self::Wide],
        }
    }

    /// What is added to a weight to make it unsigned, as the instructions want one side to be.
    fn offset(self) -> i32 {
        if self == Self::Narrow { 64 } else { 128 }
    }
}

/// A layer's scales as small multiples of one unit.
pub(crate) struct IntegerScales {
    mode: Mode,
    unit: f32,
    terms: usize,
    /// One for every two stages.
    values: Vec<Values>,
}

/// What two stages add to `U_re`, `U_im`, `W_re` and `W_im`, by their bits: `p` and `q` of the first, then
/// of the second.
type Values = [[i8; 16]; 4];

/// The values of the terms of one or two stages. `offset` reaches every real weight, through `U_re` or `W_im`.
fn values(terms: &[Factors], unit: f32, offset: i32) -> Values {
    [(0, 0, offset), (0, 1, 0), (1, 0, 0), (1, 1, offset)].map(|(matrix, axis, offset)| {
        std::array::from_fn(|bits| {
            let stages = terms.iter().skip(matrix).step_by(2).zip([bits as i32, bits as i32 >> 2]);
            let parts = stages.map(|(scales, bits)| {
                let p = bits & 1;
                let q = bits >> 1 & 1;
                [1 - p - q, q - p][axis] * (scales[axis] / unit).round() as i32
            });
            (offset + parts.sum::<i32>()) as i8
        })
    })
}

impl IntegerScales {
    /// Searches the unit that fits best, and gives up if even that one is too coarse.
    pub fn new(factors: &[Factors], mode: Mode) -> Option<Self> {
        let largest = (mode.offset() - 1) as f32;
        // A real weight is a sum of at most one scale per term, all from the same axis.
        let reach = |size: &dyn Fn(f32) -> f32| {
            [0, 1].map(|axis| factors.iter().map(|term| size(term[axis])).sum::<f32>())
        };
        let [re, im] = reach(&f32::abs);
        let error =
            |unit: f32| reach(&|scale| (scale - (scale / unit).round() * unit).powi(2)).iter().sum::<f32>();
        let fits =
            |&unit: &f32| reach(&|scale| (scale / unit).round().abs()).iter().all(|&sum| sum <= largest);

        let finest = re.max(im) / largest;
        // The scales of `fit` are all multiples of a whole part of the last.
        let last = factors.last()?[0].abs();
        let parts = (1..=6).map(|parts| last / parts as f32).filter(|&unit| unit >= finest);
        let units = parts.chain((0..200).map(|step| finest * (0.98 + 0.002 * step as f32)));
        let (error, unit) =
            units.filter(fits).map(|unit| (error(unit), unit)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let offsets = std::iter::once(mode.offset()).chain(std::iter::repeat(0));
        let values =
            factors.chunks(4).zip(offsets).map(|(terms, offset)| values(terms, unit, offset)).collect();
        (error <= MOST_ERROR.powi(2) * reach(&|scale| scale * scale).iter().sum::<f32>()).then_some(Self {
            mode,
            unit,
            terms: factors.len(),
            values,
        })
    }
}

/// Sets each of `sums` to the product of `tile` and one token. `input` holds the
/// tokens' first blocks, then their second ones, and so on, rounded for the mode of `scales`.
pub(crate) fn multiply(
    cpu: Cpu,
    codes: Codes<'_>,
    scales: &IntegerScales,
    tile: usize,
    input: &[InputBlock],
    sums: &mut [Sums],
) {
    assert!(Mode::available(cpu).contains(&scales.mode) && scales.terms == codes.layout.terms());
    assert_eq!(input.len(), codes.layout.blocks() * sums.len());
    sums.fill([0.0; _]);
    #[cfg(x86)]
    // SAFETY: a mode is available only where the CPU has AVX2, FMA and whatever else that mode needs.
    unsafe {
        x86::multiply(codes, scales, tile, input, sums);
    }
    let _ = tile;
    sums.as_flattened_mut().iter_mut().for_each(|sum| *sum *= scales.unit);
}
