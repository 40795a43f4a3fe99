//! A layer of random codes and scales, for checking the kernels against plain arithmetic.

use bytemuck::Zeroable;
use half::{bf16, f16};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{GridLayout, GridWay, Offsets, STRETCH_COLUMNS, Scheme, Stretch, Unit};
use crate::kernel::Prepared;
use crate::kernel::layout::{BLOCK_COLUMNS, TILE_OUTPUTS};
use crate::os::Aligned;

/// Q4_K's.
pub(in crate::kernel) const WITH_OFFSETS: Scheme =
    Scheme::centred(4).with_offsets(Offsets::LikeScales).with_multiples(32, 6, 0);
/// Q6_K's.
pub(in crate::kernel) const SHORT_RUNS: Scheme = Scheme::centred(6).with_multiples(16, 8, 128);

pub(in crate::kernel) struct GridSample {
    pub layout: GridLayout,
    pub bytes: Aligned<u8>,
    /// Row after row, from the stretches as they were before packing.
    pub weights: Vec<f32>,
    /// Token after token.
    pub x: Vec<f32>,
    pub inputs: usize,
}

impl GridSample {
    pub fn new(scheme: Scheme, [tiles, inputs, tokens]: [usize; 3], seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let x = (0..tokens * inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        Self::with(scheme, tiles, x, inputs, || random_stretch(&scheme, &mut rng))
    }

    pub fn with(
        scheme: Scheme,
        tiles: usize,
        x: Vec<f32>,
        inputs: usize,
        next: impl FnMut() -> Stretch,
    ) -> Self {
        let outputs = tiles * TILE_OUTPUTS;
        let layout = GridLayout::new(scheme, outputs, inputs).expect("a sample has a sound scheme");
        let stretches: Vec<_> = std::iter::repeat_with(next).take(outputs * layout.stretches()).collect();
        let mut bytes = Aligned::default();
        let room = bytes.resize(layout.bytes());
        room.fill(0);
        for (rows, tile) in
            stretches.chunks(stretches.len() / tiles).zip(room.chunks_mut(layout.tile_bytes()))
        {
            layout.pack(rows, tile);
        }
        let mut weights = vec![0.0; outputs * inputs];
        let runs = weights.chunks_mut(inputs).flat_map(|row| row.chunks_mut(STRETCH_COLUMNS));
        runs.zip(&stretches).for_each(|(out, stretch)| scheme.weights(stretch, out));
        Self { layout, bytes, weights, x, inputs }
    }

    /// The products of the weights themselves, by tile, token and row.
    pub fn reference(&self) -> Vec<f32> {
        let dot = |row: &[f32], x: &[f32]| {
            row.iter().zip(x).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>()
        };
        let mut products = Vec::new();
        for tile in self.weights.chunks(TILE_OUTPUTS * self.inputs) {
            for x in self.x.chunks(self.inputs) {
                products.extend(tile.chunks(self.inputs).map(|row| dot(row, x) as f32));
            }
        }
        products
    }

    /// The same by the kernels, for so many tokens `together`.
    pub fn run(&self, way: GridWay, together: usize) -> Vec<f32> {
        let (tokens, size) = (self.x.len() / self.inputs, way.block_bytes());
        let mut rounded = Aligned::default();
        let cells = rounded.resize(self.inputs.div_ceil(BLOCK_COLUMNS) * tokens * size).chunks_mut(size);
        for (at, out) in cells.enumerate() {
            let x = &self.x[at % tokens * self.inputs..][..self.inputs];
            way.round_block(x.chunks(BLOCK_COLUMNS).nth(at / tokens).unwrap_or_default(), out);
        }
        let mut products = Vec::new();
        for tile in 0..self.layout.tiles() {
            for first in (0..tokens).step_by(together) {
                let input = Prepared::new(&rounded, size, tokens).select(first..tokens.min(first + together));
                let mut room = vec![[0.0; TILE_OUTPUTS]; way.room(input.tokens())];
                products
                    .extend(way.multiply((&self.layout, &self.bytes), tile, input, &mut room).as_flattened());
            }
        }
        products
    }
}

fn random_stretch(scheme: &Scheme, rng: &mut ChaCha8Rng) -> Stretch {
    let mut stretch = Stretch::zeroed();
    let below = |bits: usize| ((1_u32 << bits) - 1) as u8;
    stretch.codes.fill_with(|| rng.random::<u8>() & below(scheme.bits));
    let multiple_bits = if scheme.offsets == Offsets::Zeros { scheme.bits } else { scheme.multiple_bits };
    for factors in [&mut stretch.scales, &mut stretch.offsets] {
        factors.multiples.fill_with(|| rng.random::<u8>() & below(multiple_bits));
        factors.units.fill_with(|| {
            let (unit, short) = (rng.random_range(-1.0..1.0), 255 << Unit::SHORT_SHIFT);
            match scheme.unit {
                Unit::F16 => f16::from_f32(unit).to_bits(),
                Unit::Bf16 => bf16::from_f32(unit).to_bits(),
                Unit::ShortF16 => f16::from_f32(unit).to_bits() & short,
                Unit::ShortBf16 => bf16::from_f32(unit).to_bits() & short,
            }
        });
    }
    stretch
}
