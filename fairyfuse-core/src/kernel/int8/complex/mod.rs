//! The `int8` path on complex stages, with a scale per 32 or 128 values of the input.
//!
//! AVX2 multiplies bytes into 16-bit lanes. Where 7 bits are enough for the weights, the activations are
//! scaled so that a lane can take 16 products before it is widened, which saves a third of the work.

mod input;

#[cfg(x86)]
pub(crate) use input::POOLED_SLICES;
pub(crate) use input::{InputBlock, SLICES, round_block};

/// The factors of one term.
type Factors = [f32; 4];

/// The axes, as they lie in a term's factors.
const RE: usize = 0;
const IM: usize = 1;
/// The terms, as they lie in a stage.
const U: usize = 0;
const W: usize = 1;

/// The most that rounding its scales to integers may change a layer, relative to its weights.
const MOST_ERROR: f32 = 0.015;

/// How products are added up. Each way bounds the weights and the activations in its own manner.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(dead_code, reason = "each architecture takes only its own")]
pub(crate) enum Mode {
    /// VNNI: straight into 32 bits.
    Vnni,
    /// The same, and [`POOLED_SLICES`] share a scale and a start, so that their totals are converted once.
    Pooled,
    /// NEON: the same, with signed weights.
    Signed,
    /// Without VNNI: 16 products in a 16-bit lane, with weights within ±63.
    Narrow,
    /// Without VNNI: 2 products in a 16-bit lane.
    Wide,
}

impl Mode {
    /// What is added to a weight to make it unsigned, as x86's instructions want one side to be.
    fn offset(self) -> i32 {
        match self {
            Self::Signed => 0,
            Self::Narrow => 64,
            Self::Vnni | Self::Pooled | Self::Wide => 128,
        }
    }

    fn largest_weight(self) -> f32 {
        if self == Self::Narrow { 63.0 } else { 127.0 }
    }
}

/// A layer's scales as small multiples of one unit.
pub(crate) struct IntegerScales {
    pub mode: Mode,
    pub unit: f32,
    pub terms: usize,
    /// One for every two stages.
    pub values: Vec<Values>,
}

/// What two stages add to `U_re`, `U_im`, `W_re` and `W_im`, by their bits: `p` and `q` of the first, then
/// of the second.
pub type Values = [[i8; 16]; 4];

/// The values of the terms of one or two stages. `offset` reaches every real weight, through `U_re` or `W_im`.
fn values(terms: &[Factors], unit: f32, offset: i32) -> Values {
    let table = |matrix: usize, axis: usize, offset: i32| {
        std::array::from_fn(|bits| {
            let stages = terms.iter().skip(matrix).step_by(2).zip([bits, bits >> 2]);
            let parts = stages.map(|(scales, bits)| sign(bits, axis) * (scales[axis] / unit).round() as i32);
            (offset + parts.sum::<i32>()) as i8
        })
    };
    [table(U, RE, offset), table(U, IM, 0), table(W, RE, 0), table(W, IM, offset)]
}

/// Where a weight lies on `axis`, from its `p` and `q` in the two lowest `bits`: at -1, 0 or 1.
fn sign(bits: usize, axis: usize) -> i32 {
    let p = (bits & 1) as i32;
    let q = (bits >> 1 & 1) as i32;
    if axis == RE { 1 - p - q } else { q - p }
}

impl IntegerScales {
    /// A weight has to become a byte, so every scale has to become a whole multiple of one unit.
    ///
    /// The finest unit that keeps each weight within a byte is rarely the best, since a slightly coarser one may
    /// lie closer to all the scales. So this tries many, and gives up if even the best changes the layer too much.
    pub fn new(factors: &[Factors], mode: Mode) -> Option<Self> {
        let largest_weight = mode.largest_weight();
        let fits = |&unit: &f32| reach(factors, |scale| (scale / unit).round()) <= largest_weight;
        let finest = reach(factors, |scale| scale) / largest_weight;
        let (error, unit) = candidate_units(factors.last()?[RE].abs(), finest)
            .filter(fits)
            .map(|unit| (energy(factors, |scale| scale - (scale / unit).round() * unit), unit))
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        let is_close = error <= MOST_ERROR.powi(2) * energy(factors, |scale| scale);

        // A weight gets the offset once, with its first two stages.
        let offsets = std::iter::once(mode.offset()).chain(std::iter::repeat(0));
        let values =
            factors.chunks(4).zip(offsets).map(|(terms, offset)| values(terms, unit, offset)).collect();
        is_close.then_some(Self { mode, unit, terms: factors.len(), values })
    }
}

/// Units to try, for a layer with `last_scale` whose weights would just fill a byte at the unit `finest`.
fn candidate_units(last_scale: f32, finest: f32) -> impl Iterator<Item = f32> {
    /// Scales that round down leave room for a unit a little below the finest.
    const SWEEP_START: f32 = 0.98;
    const SWEEP_STEP: f32 = 0.002;
    const SWEEP_STEPS: usize = 200;
    /// The scales that `fit` gave to complex stages are all multiples of the last, cut into at most so many parts.
    const MOST_PARTS: usize = 6;

    let exact =
        (1..=MOST_PARTS).map(move |parts| last_scale / parts as f32).filter(move |&unit| unit >= finest);
    exact.chain((0..SWEEP_STEPS).map(move |step| finest * (SWEEP_START + SWEEP_STEP * step as f32)))
}

/// The largest real weight, after `change` to each scale. It takes one scale of each term, all on the same axis.
fn reach(factors: &[Factors], change: impl Fn(f32) -> f32) -> f32 {
    let on = |axis: usize| factors.iter().map(|term| change(term[axis]).abs()).sum::<f32>();
    on(RE).max(on(IM))
}

/// The sum of the squares of all scales, after `change` to each.
fn energy(factors: &[Factors], change: impl Fn(f32) -> f32) -> f32 {
    let on = |axis: usize| factors.iter().map(|term| change(term[axis]).powi(2)).sum::<f32>();
    on(RE) + on(IM)
}
