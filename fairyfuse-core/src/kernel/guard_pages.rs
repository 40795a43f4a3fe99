//! Runs the kernels on buffers that touch a page which may not be used, so that a stray access kills the test.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use bytemuck::Pod;
use half::{bf16, f16};
use memmap2::MmapMut;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::mm::{MprotectFlags, mprotect};

use super::attention::{Format, Line, PAGE, Page, Queries, Step, Way, partial};
use super::dense::{self, Floats};
use super::int8::{self, Integers, Multiplier, Rounding};
use super::layout::{self, Codes, Form, Layout, Parts, Sums};
use super::{AnyShape, Builtin, Cpu, KernelSet, Lookup, Prepared, Routines, Shape, masked, permute, vector};

/// A multiple of every system's page.
const GUARD: usize = 1 << 16;

crate::kernels! {
    struct Ragged;
    shapes = [1 x 1: 1, 70 x 129: 3, 1100 x 300: 2, 64 x 383: 4, 130 x 512: 6, 10 x 2200: 1];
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
    factors: Guarded<f32>,
    x: Guarded<f32>,
}

impl Case {
    fn new((cpu, side): (Cpu, Side), layout: Layout, inputs: usize) -> Self {
        let mut planes = vec![0; layout.tiles * layout.plain_tile_bytes()];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut planes);
        let block_scales = wave(layout.tiles * layout.blocks() * layout.scale_bytes() / 2);
        let block_scales: Vec<_> = block_scales.into_iter().map(f16::from_f32).collect();
        // Two planes are ternary.
        let spans =
            (0..layout.stages).map(|stage| if layout.stages == 2 { 0.5 } else { 1.0 / (1 << stage) as f32 });
        let factors: Vec<_> = match layout.form {
            Form::Complex => spans.flat_map(|span| layout::stage_factors([span; 4])).collect(),
            Form::Real => spans.collect(),
        };
        Self {
            cpu,
            side,
            layout,
            bytes: side.copy(&layout.pack(&planes, &block_scales)),
            factors: side.copy(&factors),
            x: side.copy(&wave(inputs)),
        }
    }

    fn codes(&self) -> Codes<'_> {
        Codes { layout: self.layout, bytes: &self.bytes, factors: &self.factors, specialised: None }
    }

    fn codes_for<K: KernelSet>(&self) -> Codes<'_> {
        Codes { specialised: Some(Routines::of::<K>()), ..self.codes() }
    }

    fn block(&self, block: usize) -> Parts<'_> {
        layout::block_of(self.layout.parts(&self.x), block)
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

    fn permute<K: KernelSet>(&self, lookup: Lookup) -> Vec<Sums> {
        let size = permute::block_bytes(lookup, self.layout.form);
        let [alone, two, three] = [1, 2, 3].map(|tokens| {
            // The other tokens are zero.
            let mut tables = self.side.zeros(self.layout.blocks() * tokens * size);
            for (block, out) in tables.chunks_mut(size).skip(tokens - 1).step_by(tokens).enumerate() {
                permute::build_tables(lookup, self.layout.form, self.block(block), out);
            }
            self.last_of_batch(tokens, |tiles, sums| {
                permute::multiply(
                    lookup,
                    self.codes_for::<K>(),
                    tiles,
                    Prepared::new(&tables, size, tokens),
                    sums,
                )
            })
        });
        assert!(two == alone && three == alone);
        alone
    }

    /// As [`sums`](Self::sums), for a routine that takes so many `tokens`.
    fn last_of_batch(&self, tokens: usize, multiply: impl Fn(Range<usize>, &mut [Sums])) -> Vec<Sums> {
        self.sums(|first, last| {
            let mut all = self.side.zeros(last.len() * tokens);
            multiply(first..first + last.len(), &mut all);
            last.iter_mut().zip(all.chunks(tokens)).for_each(|(last, all)| *last = all[tokens - 1]);
        })
    }

    fn masked<K: KernelSet>(&self) -> Vec<Sums> {
        let mut input = self.side.zeros(masked::input_bytes(self.layout));
        masked::prepare(self.layout, &self.x, &mut input);
        let mut words = self.side.zeros(2 * self.bytes.len());
        let mut codes = self.codes_for::<K>();
        if self.layout.form == Form::Complex {
            for (tile, words) in words.chunks_mut(masked::tile_bytes(self.layout)).enumerate() {
                masked::repack_tile(self.layout, &self.bytes, tile, words);
            }
            codes.bytes = &words;
        }
        self.sums(|first, sums| masked::multiply(self.cpu, codes, first, &input, sums))
    }

    /// Of the last of `tokens` equal inputs.
    fn int8(&self, rounding: Rounding, integers: &Integers, tokens: usize) -> Vec<Sums> {
        let mut input = self.side.zeros(self.layout.blocks() * tokens * rounding.block_bytes());
        for (at, out) in input.chunks_mut(rounding.block_bytes()).enumerate() {
            rounding.round_block(self.cpu, self.block(at / tokens), out);
        }
        self.last_of_batch(tokens, |tiles, sums| {
            int8::multiply(
                self.codes(),
                integers,
                tiles,
                Prepared::new(&input, rounding.block_bytes(), tokens),
                sums,
            );
        })
    }

    fn check<K: KernelSet>(&self) {
        let mut results: Vec<_> =
            Lookup::available(self.cpu).into_iter().map(|it| self.permute::<K>(it)).collect();
        let multipliers = Multiplier::available(self.cpu).into_iter();
        for (rounding, integers) in multipliers.flat_map(|it| Rounding::ways(it, &[self.codes()])) {
            results.extend([1, 6, 11].map(|tokens| self.int8(rounding, &integers[0], tokens)));
        }
        let wanted = self.masked::<K>();
        let tolerance = 0.1 * (self.x.len() as f32).sqrt();
        for found in results {
            let mut pairs = found.as_flattened().iter().zip(wanted.as_flattened());
            assert!(pairs.all(|(found, wanted)| (found - wanted).abs() < tolerance), "{:?}", self.layout);
        }
    }
}

fn check_packed<K: KernelSet>(shapes: &[Shape]) {
    for (setting, shape) in settings().flat_map(|setting| shapes.iter().map(move |&shape| (setting, shape))) {
        for layout in [Layout::complex(shape), Layout::real(shape, false), Layout::real(shape, true)] {
            Case::new(setting, layout, shape.inputs).check::<K>();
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
        let x = side.copy(&wave(len));
        let values = wave(5 * len);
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
        vector::normalize(cpu, &x, &x, 1e-5, true, 0, &mut y);
        vector::activate(cpu, [1.0, 0.0], &x, Some(&x), &mut y);
        vector::unnormalised_softmax(cpu, &mut y, 1.0);
        assert!((vector::largest(cpu, &y) - 1.0).abs() < 1e-6 && vector::log_sum_exp(cpu, &y) > 0.99);

        for way in [Format::F16, Format::INT8].into_iter().flat_map(|format| Way::available(cpu, format)) {
            let mut page = side.zeros::<Line>(way.format.lines(len));
            (0..PAGE).for_each(|slot| way.store(&mut page, slot, &mut side.copy(&x), &mut side.copy(&x)));
            let (mut queries, mut output) = (Queries::default(), side.zeros(partial::len(len)));
            queries.reset(len, 1);
            way.add_query(&mut queries, 1.0, 0..PAGE, |row| row.copy_from_slice(&x));
            partial::clear(&mut output);
            way.attend(
                &queries,
                &Step { first: 0, pages: &[Page { lines: &page, ahead: &page }] },
                &mut output,
            );
            let found = way.finish(&mut output, len, None);
            assert!(found.iter().zip(&*x).all(|(found, wanted)| (found - wanted).abs() < 0.05));
        }
    }
}
