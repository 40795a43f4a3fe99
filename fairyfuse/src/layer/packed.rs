//! A matrix of signs: complex stages of {±1, ±i}, or real planes of {±1}.

use std::cell::RefCell;
use std::ops::Range;

use half::f16;

use super::{Executor, Kernel};
use crate::error::Result;
use crate::format::PackedWeights;
use crate::kernel::int8::{self, Integers, Rounding};
use crate::kernel::layout::{COMPLEX_ROWS, Codes, Form, GROUP, Layout, Sums, TILE_OUTPUTS, block_of};
use crate::kernel::{Cpu, KernelSet, masked, permute, vector};
use crate::os::{Aligned, Grain, Pages, SharedRows, Team};

/// The most tokens that are looked up together. The tables of more would leave the first cache.
const SHARING_TOKENS: usize = 12;

thread_local! {
    /// The sums of a batch.
    static SUMS: RefCell<Aligned<Sums>> = RefCell::default();
}

pub(crate) struct Packed {
    /// For `masked` on complex stages, its codes are words that were made from the file's.
    pub weights: PackedWeights,
    kernel: Kernel,
    /// Whether to call the kernel set's own routine.
    specialised: bool,
    /// For the `int8` path, if its projection takes that.
    pub(super) integers: Option<Integers>,
}

/// Where the products of a batch go, and what is added to them on the way.
#[derive(Clone, Copy)]
pub(super) struct Output<'a> {
    pub rows: SharedRows<'a>,
    pub bias: Option<&'a [f32]>,
    /// For each token, the values of the inputs that stay dense.
    pub dense_values: &'a [f32],
    pub dense_inputs: usize,
}

impl Packed {
    /// Lays the weights out for `kernel`.
    pub fn new(mut weights: PackedWeights, kernel: Kernel, specialised: bool, team: &Team) -> Result<Self> {
        let layout = weights.layout;
        if kernel == Kernel::Masked && layout.form == Form::Complex {
            let tile_bytes = masked::tile_bytes(layout);
            let mut words = Pages::zeroed(layout.tiles * tile_bytes)?;
            team.for_chunks(&mut words, tile_bytes, Grain::ONE, |tile, words| {
                masked::repack_tile(layout, &weights.codes, tile, words);
            });
            weights.codes.release();
            weights.codes = words.freeze()?;
        }
        Ok(Self { weights, kernel, specialised, integers: None })
    }

    pub(super) fn layout(&self) -> Layout {
        self.weights.layout
    }

    pub(super) fn kernel(&self) -> Kernel {
        self.kernel
    }

    pub(super) fn codes(&self) -> Codes<'_> {
        self.weights.codes(self.specialised)
    }

    /// Bytes that one token takes in the form that the kernel reads.
    pub(super) fn input_bytes(&self, cpu: Cpu) -> usize {
        match self.kernel {
            Kernel::Permute => permute::token_bytes(cpu, self.layout()),
            Kernel::Masked => masked::input_bytes(self.layout()),
        }
    }

    /// Puts so many `tokens` into that form. It suits every matrix of a projection.
    pub(super) fn prepare<'x>(
        &self,
        executor: &mut Executor,
        tokens: usize,
        row: impl Fn(usize) -> &'x [f32] + Sync,
    ) {
        let Executor { cpu, team, input, .. } = executor;
        let layout = self.layout();
        let input = input.resize(tokens * self.input_bytes(*cpu));
        match self.kernel {
            Kernel::Permute => {
                let block_bytes = permute::block_bytes(*cpu, layout.form);
                let room = self.input_bytes(*cpu) / block_bytes;
                team.for_chunks(input, block_bytes, Grain::for_cost(500 * layout.form.parts()), |at, out| {
                    let block = at % room;
                    if block < layout.blocks() {
                        let parts = block_of(layout.parts(row(at / room)), block);
                        permute::build_tables(*cpu, layout.form, parts, out);
                    }
                });
            }
            Kernel::Masked => team.for_chunks(input, self.input_bytes(*cpu), Grain::ONE, |token, out| {
                masked::prepare(layout, row(token), out);
            }),
        }
    }

    /// Rounds the rows of `x` for the `int8` path.
    pub(super) fn prepare_int8(&self, executor: &mut Executor, rounding: Rounding, x: &[f32], width: usize) {
        let Executor { cpu, team, input, .. } = executor;
        let layout = self.layout();
        let tokens = x.len() / width;
        let input = input.resize(tokens * layout.blocks() * rounding.block_bytes());
        team.for_chunks(input, rounding.block_bytes(), Grain::for_cost(300), |at, out| {
            let row = &x[at % tokens * width..][..width];
            rounding.round_block(*cpu, block_of(layout.parts(row), at / tokens), out);
        });
    }

    /// Multiplies `tiles` by each prepared token of `input`, and writes their outputs.
    #[inline]
    pub(super) fn multiply<K: KernelSet>(
        &self,
        cpu: Cpu,
        tiles: Range<usize>,
        input: &[u8],
        out: Output<'_>,
    ) {
        if input.len() > self.input_bytes(cpu) && self.kernel == Kernel::Permute && permute::has_batches(cpu)
        {
            return self.multiply_batch(cpu, tiles, input, out);
        }
        let codes = self.codes();
        let mut sums = [[0.0; TILE_OUTPUTS]; GROUP];
        for run in self.layout().runs(tiles) {
            let sums = &mut sums[..run.len()];
            for (token, input) in input.chunks_exact(self.input_bytes(cpu)).enumerate() {
                match self.kernel {
                    Kernel::Permute => permute::multiply::<K>(cpu, codes, run.start, input, sums),
                    Kernel::Masked => masked::multiply::<K>(cpu, codes, run.start, input, sums),
                }
                for (tile, sums) in run.clone().zip(sums.iter_mut()) {
                    self.finish(cpu, tile, token, sums, out);
                }
            }
        }
    }

    /// As [`multiply`](Self::multiply), for two tokens or more.
    fn multiply_batch(&self, cpu: Cpu, tiles: Range<usize>, input: &[u8], out: Output<'_>) {
        let token_bytes = self.input_bytes(cpu);
        let count = input.len() / token_bytes;
        let parts = count.div_ceil(SHARING_TOKENS);
        SUMS.with_borrow_mut(|sums| {
            for run in self.layout().runs(tiles) {
                // Parts of about equal size, so that no token is left on its own.
                for tokens in (0..parts).map(|part| Team::share(count, part, parts)) {
                    let sums = sums.resize(run.len() * tokens.len());
                    let tables = &input[tokens.start * token_bytes..tokens.end * token_bytes];
                    permute::multiply_batch(cpu, self.codes(), run.clone(), tables, sums);
                    self.finish_batch(cpu, run.clone(), tokens, sums, out);
                }
            }
        });
    }

    /// As [`multiply`](Self::multiply), for `tokens` that were rounded in the way that came with the integers.
    pub(super) fn multiply_int8(
        &self,
        cpu: Cpu,
        tiles: Range<usize>,
        input: &[u8],
        tokens: usize,
        out: Output<'_>,
    ) {
        let integers =
            self.integers.as_ref().expect("a projection picks a rounding that all its layers suit");
        SUMS.with_borrow_mut(|sums| {
            for first in tiles.clone().step_by(int8::TILES) {
                let run = first..tiles.end.min(first + int8::TILES);
                let sums = sums.resize(run.len() * tokens);
                int8::multiply(self.codes(), integers, run.clone(), input, sums);
                self.finish_batch(cpu, run, 0..tokens, sums, out);
            }
        });
    }

    /// [`finish`](Self::finish), where all `tokens` of a tile lie together.
    fn finish_batch(
        &self,
        cpu: Cpu,
        tiles: Range<usize>,
        tokens: Range<usize>,
        sums: &mut [Sums],
        out: Output<'_>,
    ) {
        for (at, token) in tokens.clone().enumerate() {
            for (tile, sums) in tiles.clone().zip(sums[at..].iter_mut().step_by(tokens.len())) {
                self.finish(cpu, tile, token, sums, out);
            }
        }
    }

    /// Applies gains, dense columns and bias to the sums of a tile, and drops the rows that are padding.
    fn finish(&self, cpu: Cpu, tile: usize, token: usize, sums: &mut Sums, out: Output<'_>) {
        let runs = self.outputs_of(tile);
        if let Some(gains) = &self.weights.row_gains {
            for (lane, outputs) in runs.clone() {
                sums[lane..].iter_mut().zip(&gains[outputs]).for_each(|(y, gain)| *y *= gain);
            }
        }
        if out.dense_inputs > 0 {
            let values = &out.dense_values[token * out.dense_inputs..][..out.dense_inputs];
            vector::add_columns(cpu, sums, self.dense_columns(tile), values);
        }
        for (lane, outputs) in runs {
            let y = &mut sums[lane..][..outputs.len()];
            if let Some(bias) = out.bias {
                y.iter_mut().zip(&bias[outputs.clone()]).for_each(|(y, bias)| *y += bias);
            }
            out.rows.write(token, outputs.start, y);
        }
    }

    /// The runs of outputs that a tile holds, each with its place among the tile's sums.
    fn outputs_of(&self, tile: usize) -> [(usize, Range<usize>); 2] {
        let outputs = self.weights.shape.outputs;
        let run = |start: usize, len: usize, end: usize| end.min(start)..end.min(start + len);
        match self.layout().form {
            Form::Real => [(0, run(tile * TILE_OUTPUTS, TILE_OUTPUTS, outputs)), (0, 0..0)],
            Form::Complex => {
                let rows = outputs.div_ceil(2);
                let real_parts = run(tile * COMPLEX_ROWS, COMPLEX_ROWS, rows);
                let imaginary_parts = run(rows + tile * COMPLEX_ROWS, COMPLEX_ROWS, outputs);
                [(0, real_parts), (COMPLEX_ROWS, imaginary_parts)]
            }
        }
    }

    /// A tile's weights for each input that stays dense.
    pub(super) fn dense_columns(&self, tile: usize) -> &[[f16; TILE_OUTPUTS]] {
        let Some(bytes) = &self.weights.dense_columns else { return &[] };
        let tile_bytes = bytes.len() / self.layout().tiles;
        bytemuck::cast_slice(&bytes[tile * tile_bytes..][..tile_bytes])
    }
}
