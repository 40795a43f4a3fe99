//! A matrix of weights in {±1, ±i}.

use std::ops::Range;

use super::{Executor, Kernel};
use crate::kernel::layout::{self, BLOCK, Codes, Factors, GROUP, Layout, Sums, TILE};
use crate::kernel::{Cpu, masked, permute};
use crate::os::{Bytes, Grain, Pages, SharedRows, Team};
use crate::{KernelSet, Result, Shape};

pub(crate) struct Packed {
    pub shape: Shape,
    pub layout: Layout,
    kernel: Kernel,
    /// The file's codes for `permute`, or words made from them for `masked`.
    pub bytes: Bytes,
    factors: Vec<Factors>,
    row_gains: Option<Vec<f32>>,
    /// Whether to call the kernel set's own routine.
    pub specialised: bool,
}

impl Packed {
    pub fn new(shape: Shape, codes: Bytes, scales: &[[f32; 4]], row_gains: Option<Vec<f32>>) -> Self {
        let (layout, factors) =
            (Layout::of(shape), scales.iter().copied().flat_map(layout::factors).collect());
        Self { shape, layout, kernel: Kernel::Permute, bytes: codes, factors, row_gains, specialised: false }
    }

    /// Lays the weights out for `kernel`.
    pub fn for_kernel(self, kernel: Kernel, team: &mut Team) -> Result<Self> {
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

    /// Puts the rows of `x` into that form. It suits every matrix with as many inputs.
    pub fn prepare(&self, executor: &mut Executor, x: &[f32]) {
        let (cpu, inputs, blocks) = (executor.cpu, self.shape.inputs, self.layout.blocks());
        let parts =
            |token: usize| <[&[f32]; 2]>::from(x[token * inputs..][..inputs].split_at(inputs.div_ceil(2)));
        let input = executor.input.resize(x.len() / inputs * self.input_bytes(cpu));
        match self.kernel {
            Kernel::Permute => executor.team.for_chunks(
                input,
                permute::block_bytes(cpu),
                Grain::for_cost(1000),
                |at, out| {
                    let first = at % blocks * BLOCK;
                    let block = parts(at / blocks)
                        .map(|part| &part[first.min(part.len())..part.len().min(first + BLOCK)]);
                    permute::build_tables(cpu, block, out);
                },
            ),
            Kernel::Masked => {
                executor.team.for_chunks(input, self.input_bytes(cpu), Grain::ONE, |token, out| {
                    masked::build_chunks(parts(token), bytemuck::cast_slice_mut(out));
                })
            }
        }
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
        let codes = Codes {
            layout: self.layout,
            bytes: &self.bytes,
            factors: &self.factors,
            specialised: self.specialised,
        };
        let mut sums = [Sums::default(); GROUP];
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
