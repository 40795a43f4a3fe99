//! A matrix of weights in {±1, ±i}.

use std::cell::RefCell;
use std::ops::Range;

use super::{Executor, Kernel};
use crate::kernel::int8::{self, InputBlock, IntegerScales, Mode};
use crate::kernel::layout::{self, BLOCK, Codes, Factors, GROUP, Layout, Sums, TILE};
use crate::kernel::{Cpu, masked, permute};
use crate::os::{Aligned, Bytes, Grain, Pages, SharedRows, Team};
use crate::{KernelSet, Result, Shape};

pub(crate) struct Packed {
    pub shape: Shape,
    /// The length of an input: the shape's, or with the padding of a rotation.
    pub inputs: usize,
    pub layout: Layout,
    kernel: Kernel,
    /// The file's codes for `permute`, or words made from them for `masked`.
    pub bytes: Bytes,
    factors: Vec<Factors>,
    row_gains: Option<Vec<f32>>,
    integer_scales: Option<IntegerScales>,
    /// Whether to call the kernel set's own routine.
    pub specialised: bool,
}

impl Packed {
    pub fn new(shape: Shape, codes: Bytes, scales: &[[f32; 4]], row_gains: Option<Vec<f32>>) -> Self {
        let (layout, factors) =
            (Layout::of(shape), scales.iter().copied().flat_map(layout::factors).collect());
        Self {
            shape,
            inputs: shape.inputs,
            layout,
            kernel: Kernel::Permute,
            bytes: codes,
            factors,
            row_gains,
            integer_scales: None,
            specialised: false,
        }
    }

    /// Lays the weights out for `kernel`.
    pub fn for_kernel(self, kernel: Kernel, team: &Team) -> Result<Self> {
        if kernel == Kernel::Permute {
            return Ok(self);
        }
        let tile_bytes = masked::tile_bytes(self.layout);
        let mut words = Pages::zeroed(self.layout.tiles * tile_bytes)?;
        team.for_chunks(&mut words, tile_bytes, Grain::ONE, |tile, words| {
            masked::repack_tile(self.layout, &self.bytes, tile, words);
        });
        self.bytes.release();
        Ok(Self { kernel, bytes: words.freeze()?, ..self })
    }

    /// Bytes that one token takes in the form that the kernel reads.
    pub fn input_bytes(&self, cpu: Cpu) -> usize {
        match self.kernel {
            Kernel::Permute => self.layout.blocks() * permute::block_bytes(cpu),
            Kernel::Masked => masked::chunks(self.layout) * size_of::<masked::Chunk>(),
        }
    }

    /// `x_re` and `x_im` of one token of `x`.
    fn parts<'a>(&self, x: &'a [f32], token: usize) -> [&'a [f32]; 2] {
        let inputs = self.inputs;
        x[token * inputs..][..inputs].split_at(inputs.div_ceil(2)).into()
    }

    fn block<'a>(&self, x: &'a [f32], token: usize, block: usize) -> [&'a [f32]; 2] {
        self.parts(x, token)
            .map(|part| &part[part.len().min(block * BLOCK)..part.len().min((block + 1) * BLOCK)])
    }

    /// Puts the rows of `x` into that form. It suits every matrix with as many inputs.
    pub fn prepare(&self, executor: &mut Executor, x: &[f32]) {
        let (Executor { cpu, team, input, .. }, blocks) = (executor, self.layout.blocks());
        let input = input.resize(x.len() / self.inputs * self.input_bytes(*cpu));
        match self.kernel {
            Kernel::Permute => {
                team.for_chunks(input, permute::block_bytes(*cpu), Grain::for_cost(1000), |at, out| {
                    permute::build_tables(*cpu, self.block(x, at / blocks, at % blocks), out);
                })
            }
            Kernel::Masked => team.for_chunks(input, self.input_bytes(*cpu), Grain::ONE, |token, out| {
                masked::build_chunks(self.parts(x, token), bytemuck::cast_slice_mut(out));
            }),
        }
    }

    fn codes(&self) -> Codes<'_> {
        Codes {
            layout: self.layout,
            bytes: &self.bytes,
            factors: &self.factors,
            specialised: self.specialised,
        }
    }

    /// Makes the matrix ready for `mode`, if its scales allow that.
    pub fn suit_int8(&mut self, mode: Mode) -> bool {
        self.integer_scales =
            IntegerScales::new(&self.factors, mode).filter(|_| self.kernel == Kernel::Permute);
        self.integer_scales.is_some()
    }

    /// Rounds the rows of `x` for the `int8` path.
    pub fn prepare_int8(&self, executor: &mut Executor, mode: Mode, x: &[f32]) {
        let (Executor { cpu, team, input, .. }, tokens) = (executor, x.len() / self.inputs);
        let input =
            bytemuck::cast_slice_mut(input.resize(tokens * self.layout.blocks() * size_of::<InputBlock>()));
        team.for_chunks(input, 1, Grain::for_cost(300), |at, out| {
            int8::round_block(*cpu, mode, self.block(x, at % tokens, at / tokens), &mut out[0]);
        });
    }

    /// As [`multiply`](Self::multiply), for a matrix that suits the mode of `input`.
    pub fn multiply_int8(
        &self,
        cpu: Cpu,
        tiles: Range<usize>,
        input: &[u8],
        bias: Option<&[f32]>,
        out: SharedRows<'_>,
    ) {
        thread_local! {
            static SUMS: RefCell<Aligned<Sums>> = RefCell::default();
        }
        let scales =
            self.integer_scales.as_ref().expect("a projection picks a mode that all its layers suit");
        let input: &[InputBlock] = bytemuck::cast_slice(input);
        SUMS.with_borrow_mut(|sums| {
            let sums = sums.resize(input.len() / self.layout.blocks());
            for tile in tiles {
                int8::multiply(cpu, self.codes(), scales, tile, input, sums);
                for (token, sums) in sums.chunks_mut(1).enumerate() {
                    sums[0].as_flattened_mut().iter_mut().for_each(|y| *y *= scales.unit);
                    self.finish(tile, sums, bias, out.from(token, 0));
                }
            }
        });
    }

    /// Multiplies `tiles` by each prepared token of `input`, and writes their outputs.
    #[inline]
    pub fn multiply<K: KernelSet>(
        &self,
        cpu: Cpu,
        tiles: Range<usize>,
        input: &[u8],
        bias: Option<&[f32]>,
        out: SharedRows<'_>,
    ) {
        let (codes, mut sums) = (self.codes(), [Sums::default(); GROUP]);
        for run in self.layout.runs(tiles) {
            let sums = &mut sums[..run.len()];
            for (token, input) in input.chunks_exact(self.input_bytes(cpu)).enumerate() {
                match self.kernel {
                    Kernel::Permute => permute::multiply::<K>(cpu, codes, run.start, input, sums),
                    Kernel::Masked => {
                        masked::multiply::<K>(cpu, codes, run.start, bytemuck::cast_slice(input), sums)
                    }
                }
                self.finish(run.start, sums, bias, out.from(token, 0));
            }
        }
    }

    /// Applies gains and bias to the sums of tiles from `first` on, and drops the rows that are padding.
    fn finish(&self, first: usize, sums: &mut [Sums], bias: Option<&[f32]>, out: SharedRows<'_>) {
        let rows = self.shape.outputs.div_ceil(2);
        for (tile, sums) in (first..).zip(sums) {
            for (half, y) in [0..rows, rows..self.shape.outputs].into_iter().zip(sums) {
                let start = half.end.min(half.start + tile * TILE);
                let y = &mut y[..TILE.min(half.end - start)];
                if let Some(gains) = &self.row_gains {
                    y.iter_mut().zip(&gains[start..]).for_each(|(y, gain)| *y *= gain);
                }
                if let Some(bias) = bias {
                    y.iter_mut().zip(&bias[start..]).for_each(|(y, bias)| *y += bias);
                }
                out.write(0, start, y);
            }
        }
    }
}
