//! Runs the kernels on buffers that touch a page which may not be used, so that a stray access kills the test.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use bytemuck::Pod;
use half::{bf16, f16};
use memmap2::MmapMut;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::mm::{MprotectFlags, mprotect};

use super::attention::{self, Line, PAGE, Query};
use super::dense::{self, Floats};
use super::int8::{self, InputBlock, IntegerScales, Mode};
use super::layout::{self, BLOCK, Codes, Factors, Layout, Sums};
use super::{AnyShape, Builtin, Cpu, KernelSet, Shape, masked, permute, vector};

/// A multiple of every system's page.
const GUARD: usize = 1 << 16;

crate::kernels! {
    struct Ragged;
    shapes = [1 x 1: 1, 70 x 129: 3, 1100 x 300: 2, 64 x 383: 4, 130 x 512: 6];
}

/// The end of a buffer that touches its guard.
#[derive(Clone, Copy)]
enum Side {
    Start,
    End,
}

struct Guarded<T>(MmapMut, Range<usize>, PhantomData<T>);

impl Side {
    fn zeros<T: Pod>(self, len: usize) -> Guarded<T> {
        let bytes = len * size_of::<T>();
        let end = GUARD + bytes.next_multiple_of(GUARD);
        let mut map = MmapMut::map_anon(end + GUARD).unwrap();
        for at in [0, end] {
            // SAFETY: these pages belong to `map`, and `Guarded` lends out only those between them.
            unsafe { mprotect(map.as_mut_ptr().add(at).cast(), GUARD, MprotectFlags::empty()) }.unwrap();
        }
        let start = match self {
            Self::Start => GUARD,
            Self::End => end - bytes,
        };
        Guarded(map, start..start + bytes, PhantomData)
    }

    fn copy<T: Pod>(self, values: &[T]) -> Guarded<T> {
        let mut guarded = self.zeros(values.len());
        guarded.copy_from_slice(values);
        guarded
    }
}

impl<T: Pod> Deref for Guarded<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.0[self.1.clone()])
    }
}

impl<T: Pod> DerefMut for Guarded<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.0[self.1.clone()])
    }
}

fn settings() -> impl Iterator<Item = (Cpu, Side)> {
    Cpu::all().into_iter().flat_map(|cpu| [(cpu, Side::Start), (cpu, Side::End)])
}

fn wave(len: usize) -> Vec<f32> {
    (0..len).map(|at| (at as f32).cos()).collect()
}

/// A random layer and an input for it.
struct Case {
    cpu: Cpu,
    side: Side,
    layout: Layout,
    bytes: Guarded<u8>,
    factors: Guarded<Factors>,
    parts: [Guarded<f32>; 2],
}

impl Case {
    fn new((cpu, side): (Cpu, Side), shape: Shape) -> Self {
        let layout = Layout::of(shape);
        let mut bytes = side.zeros(layout.bytes());
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut bytes);
        let scales = (0..shape.stages).map(|stage| [1.0 / (1 << stage) as f32; 4]);
        let factors = side.copy(&scales.flat_map(layout::factors).collect::<Vec<_>>());
        let parts = [shape.inputs.div_ceil(2), shape.inputs / 2].map(|len| side.copy(&wave(len)));
        Self { cpu, side, layout, bytes, factors, parts }
    }

    fn codes(&self) -> Codes<'_> {
        Codes { layout: self.layout, bytes: &self.bytes, factors: &self.factors, specialised: true }
    }

    fn block(&self, block: usize) -> [&[f32]; 2] {
        self.parts.each_ref().map(|x| &x[x.len().min(block * BLOCK)..x.len().min((block + 1) * BLOCK)])
    }

    /// The sums of every tile, in whole groups. Tile by tile they must come out the same.
    fn sums(&self, multiply: impl Fn(usize, &mut [Sums])) -> Vec<Sums> {
        let run = |tiles: Range<usize>| {
            let mut sums = self.side.zeros(tiles.len());
            multiply(tiles.start, &mut sums);
            sums.to_vec()
        };
        let whole: Vec<_> = self.layout.runs(0..self.layout.tiles).flat_map(run).collect();
        assert!((0..self.layout.tiles).all(|tile| run(tile..tile + 1) == whole[tile..=tile]));
        whole
    }

    fn permute<K: KernelSet>(&self) -> Vec<Sums> {
        let size = permute::block_bytes(self.cpu);
        let mut tables = self.side.zeros(self.layout.blocks() * size);
        for (block, out) in tables.chunks_mut(size).enumerate() {
            permute::build_tables(self.cpu, self.block(block), out);
        }
        self.sums(|first, sums| permute::multiply::<K>(self.cpu, self.codes(), first, &tables, sums))
    }

    fn masked<K: KernelSet>(&self) -> Vec<Sums> {
        let (mut words, mut input) =
            (self.side.zeros(2 * self.bytes.len()), self.side.zeros(masked::chunks(self.layout)));
        for (tile, words) in words.chunks_mut(masked::tile_bytes(self.layout)).enumerate() {
            masked::repack_tile(self.layout, &self.bytes, tile, words);
        }
        masked::build_chunks(self.parts.each_ref().map(|x| &**x), &mut input);
        let words = Codes { bytes: &words, ..self.codes() };
        self.sums(|first, sums| masked::multiply::<K>(self.cpu, words, first, &input, sums))
    }

    /// Of the last of `tokens` equal inputs.
    fn int8(&self, mode: Mode, tokens: usize) -> Option<Vec<Sums>> {
        let scales = IntegerScales::new(&self.factors, mode)?;
        let (mut input, mut sums) =
            (self.side.zeros::<InputBlock>(self.layout.blocks() * tokens), self.side.zeros(tokens));
        for (at, out) in input.iter_mut().enumerate() {
            int8::round_block(self.cpu, mode, self.block(at / tokens), out);
        }
        let tile = |tile| {
            int8::multiply(self.cpu, self.codes(), &scales, tile, &input, &mut sums);
            sums[tokens - 1].map(|half| half.map(|sum| sum * scales.unit))
        };
        Some((0..self.layout.tiles).map(tile).collect())
    }
}

fn check_packed<K: KernelSet>(shapes: &[Shape]) {
    for (setting, shape) in settings().flat_map(|setting| shapes.iter().map(move |&shape| (setting, shape))) {
        let case = Case::new(setting, shape);
        let modes = Mode::available(case.cpu).iter();
        let rounded = modes.flat_map(|&mode| [1, 7].map(|tokens| case.int8(mode, tokens))).flatten();
        let (wanted, tolerance) = (case.masked::<K>(), 0.1 * (shape.inputs as f32).sqrt());
        for found in rounded.chain([case.permute::<K>()]) {
            let mut pairs =
                found.as_flattened().as_flattened().iter().zip(wanted.as_flattened().as_flattened());
            assert!(pairs.all(|(found, wanted)| (found - wanted).abs() < tolerance), "{shape}");
        }
    }
}

#[test]
fn packed_kernels_stay_inside_their_buffers() {
    check_packed::<Ragged>(Ragged::SHAPES);
    check_packed::<AnyShape>(Ragged::SHAPES);
    let few_rows: Vec<_> =
        Builtin::SHAPES.iter().map(|shape| Shape::new(128, shape.inputs, shape.stages)).collect();
    check_packed::<Builtin>(&few_rows);
}

#[test]
fn float_kernels_stay_inside_their_buffers() {
    for ((cpu, side), len) in settings().flat_map(|setting| (1..=66).map(move |len| (setting, len))) {
        let (x, values) = (side.copy(&wave(len)), wave(5 * len));
        let halves = side.copy(&values.iter().map(|&x| f16::from_f32(x)).collect::<Vec<_>>());
        let brains = side.copy(&values.iter().map(|&x| bf16::from_f32(x)).collect::<Vec<_>>());
        let wanted: f32 = values[4 * len..].iter().zip(&*x).map(|(a, b)| a * b).sum();
        for matrix in [Floats::F32(&side.copy(&values)), Floats::F16(&halves), Floats::Bf16(&brains)] {
            let mut last = f32::NAN;
            dense::multiply(cpu, matrix, (0..5, len), &x, &mut |_, _, products| last = products[0]);
            assert!((last - wanted).abs() < 0.1);
        }

        let mut y = side.copy(&x);
        vector::add(cpu, &mut y, &x);
        vector::normalize(cpu, &mut y, &x, 1e-5, true);
        vector::activate(cpu, [1.0, 0.0], &x, Some(&x), &mut y);
        vector::weigh(cpu, &mut y, 1.0);
        assert!((vector::largest(cpu, &y) - 1.0).abs() < 1e-6 && vector::log_sum_exp(cpu, &y) > 0.99);

        let (mut page, mut output) =
            (side.zeros::<Line>(attention::lines(len)), side.zeros(len.next_multiple_of(PAGE)));
        (0..PAGE).for_each(|slot| attention::store(cpu, &mut page, slot, &x, &x));
        let mut queries = [Query::new(&x, 0..PAGE, &mut output)];
        attention::attend(cpu, &mut queries, 0, &page, &page);
        assert!(queries[0].finish().iter().zip(&*x).all(|(found, wanted)| (found - wanted).abs() < 1e-2));
    }
}
