//! A random layer and a few tokens, made ready for each kernel.

use std::ops::Range;

use half::f16;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::kernel::int8::{self, Rounding, Way};
use crate::kernel::layout::{Codes, Form, GROUP, Layout, Parts, Sums, TILE_OUTPUTS, block_of, stage_factors};
use crate::kernel::simd::Portable;
use crate::kernel::{AnyShape, Cpu, KernelSet, Lookup, Prepared, Routines, Shape, masked, permute};
use crate::os::Aligned;

/// One more than the registers of the `int8` path hold.
pub const TOKENS: usize = 7;

/// Fills the sums of every token, with all tokens of a tile together.
pub type Routine<'a> = Box<dyn Fn(&mut [Sums]) + 'a>;

/// Values from -1 to 1, which are the same on every machine.
pub fn random_values(count: usize) -> Vec<f32> {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    (0..count).map(|_| f32::from(rng.next_u32() as i16) / 32768.0).collect()
}

/// Every token, ready for a kernel.
pub struct Input {
    bytes: Aligned<u8>,
    block_bytes: usize,
}

impl Input {
    pub fn prepared(&self) -> Prepared<'_> {
        Prepared::new(&self.bytes, self.block_bytes, TOKENS)
    }
}

/// A layer of one group of tiles.
pub struct Sample {
    layout: Layout,
    bytes: Aligned<u8>,
    factors: Vec<f32>,
    x: Vec<f32>,
}

impl Sample {
    pub fn stages(inputs: usize) -> Self {
        let factors = [[1.0, 0.75, 1.25, 1.0], [0.5, 0.25, 0.25, 0.5]].map(stage_factors);
        Self::new(
            Layout::complex(Shape::new(GROUP * TILE_OUTPUTS, inputs, 2)),
            factors.as_flattened(),
            inputs,
        )
    }

    pub fn planes(spans: &[f32], inputs: usize) -> Self {
        Self::new(Layout::real(Shape::new(GROUP * TILE_OUTPUTS, inputs, spans.len()), true), spans, inputs)
    }

    fn new(layout: Layout, factors: &[f32], inputs: usize) -> Self {
        let mut planes = vec![0; layout.tiles * layout.plain_tile_bytes()];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut planes);
        let scales = random_values(layout.tiles * layout.blocks() * layout.scale_bytes() / size_of::<f16>());
        // In software, since the Bochs emulator rounds some of these otherwise than a CPU does.
        let scales: Vec<_> = scales.into_iter().map(f16::from_f32_const).collect();
        let mut bytes = Aligned::default();
        bytes.resize(layout.bytes()).copy_from_slice(&layout.pack(&planes, &scales));
        Self { layout, bytes, factors: factors.into(), x: random_values(TOKENS * inputs) }
    }

    pub fn codes(&self) -> Codes<'_> {
        Codes { layout: self.layout, bytes: &self.bytes, factors: &self.factors, specialised: None }
    }

    pub fn tiles(&self) -> Range<usize> {
        0..GROUP
    }

    pub fn zeros(&self) -> Vec<Sums> {
        vec![[0.0; _]; GROUP * TOKENS]
    }

    pub fn run(&self, routine: &Routine<'_>) -> Vec<f32> {
        let mut sums = self.zeros();
        routine(&mut sums);
        sums.into_flattened()
    }

    /// The sums of the portable `permute`.
    pub fn reference(&self) -> Vec<f32> {
        self.run(&self.permute::<AnyShape>(Lookup::available(Cpu::Portable(Portable))[0]))
    }

    /// One token after the other.
    pub fn permute<K: KernelSet>(&self, lookup: Lookup) -> Routine<'_> {
        let size = permute::block_bytes(lookup, self.layout.form);
        let blocks = self.layout.blocks();
        let tables = chunks(TOKENS * blocks, size, |at, out| {
            permute::build_tables(lookup, self.layout.form, self.block(at / blocks, at % blocks), out);
        });
        one_by_one(tables, move |tables, sums| {
            let codes = Codes { specialised: Some(Routines::of::<K>()), ..self.codes() };
            permute::multiply(lookup, codes, self.tiles(), Prepared::new(tables, size, 1), sums)
        })
    }

    pub fn permute_batch(&self, lookup: Lookup) -> Routine<'_> {
        let form = self.layout.form;
        let tables = self
            .input(permute::block_bytes(lookup, form), |x, out| permute::build_tables(lookup, form, x, out));
        Box::new(move |sums| permute::multiply(lookup, self.codes(), self.tiles(), tables.prepared(), sums))
    }

    pub fn masked(&self, cpu: Cpu) -> Routine<'_> {
        let input = chunks(TOKENS, masked::input_bytes(self.layout), |token, out| {
            masked::prepare(self.layout, self.token(token), out);
        });
        let words = (self.layout.form == Form::Complex).then(|| {
            chunks(GROUP, masked::tile_bytes(self.layout), |tile, out| {
                masked::repack_tile(self.layout, &self.bytes, tile, out)
            })
        });
        one_by_one(input, move |input, sums| {
            let codes = Codes { bytes: words.as_ref().unwrap_or(&self.bytes), ..self.codes() };
            masked::multiply(cpu, codes, 0, input, sums);
        })
    }

    pub fn int8(&self, cpu: Cpu, (rounding, integers): Way) -> Routine<'_> {
        let input = self.rounded(cpu, rounding);
        Box::new(move |sums| int8::multiply(self.codes(), &integers[0], self.tiles(), input.prepared(), sums))
    }

    pub fn rounded(&self, cpu: Cpu, rounding: Rounding) -> Input {
        self.input(rounding.block_bytes(), |x, out| rounding.round_block(cpu, x, out))
    }

    fn input(&self, block_bytes: usize, prepare: impl Fn(Parts<'_>, &mut [u8])) -> Input {
        let fill = |at: usize, out: &mut [u8]| prepare(self.block(at % TOKENS, at / TOKENS), out);
        Input { bytes: chunks(self.layout.blocks() * TOKENS, block_bytes, fill), block_bytes }
    }

    fn token(&self, token: usize) -> &[f32] {
        let inputs = self.x.len() / TOKENS;
        &self.x[token * inputs..][..inputs]
    }

    fn block(&self, token: usize, block: usize) -> Parts<'_> {
        block_of(self.layout.parts(self.token(token)), block)
    }
}

/// `count` chunks of `size` bytes, each from `fill`.
fn chunks(count: usize, size: usize, fill: impl Fn(usize, &mut [u8])) -> Aligned<u8> {
    let mut bytes = Aligned::default();
    bytes.resize(count * size).chunks_mut(size).enumerate().for_each(|(index, out)| fill(index, out));
    bytes
}

/// For a kernel that takes one token's part of `input` at a time.
fn one_by_one<'a>(input: Aligned<u8>, kernel: impl Fn(&[u8], &mut [Sums]) + 'a) -> Routine<'a> {
    Box::new(move |all| {
        for (token, input) in input.chunks(input.len() / TOKENS).enumerate() {
            let mut sums = [[0.0; _]; GROUP];
            kernel(input, &mut sums);
            all[token..].iter_mut().step_by(TOKENS).zip(sums).for_each(|(all, sums)| *all = sums);
        }
    })
}
