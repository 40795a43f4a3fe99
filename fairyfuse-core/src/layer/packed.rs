//! A matrix of signs: complex stages of {±1, ±i}, or real planes of {±1}.

use std::cell::RefCell;
use std::ops::Range;

use half::f16;

use super::Kernel;
use crate::error::Result;
use crate::format::PackedWeights;
use crate::kernel::int8::{self, Integers, Rounding};
use crate::kernel::layout::{COMPLEX_ROWS, Codes, Form, Layout, Sums, TILE_OUTPUTS};
use crate::kernel::{Cpu, Lookup, Prepared, Routines, masked, permute, vector};
use crate::os::{Aligned, Grain, Pages, SharedRows, Team};

/// The most bytes of tables that one block of the tokens has which are looked up together. They stay in the first cache.
const SHARED_TABLE_BYTES: usize = 20 << 10;

thread_local! {
    /// The sums of a task.
    static SUMS: RefCell<Aligned<Sums>> = RefCell::default();
}

pub(crate) struct Packed {
    /// For `masked` on complex stages, its codes are words that were made from the file's.
    pub weights: PackedWeights,
    kernel: Kernel,
    /// The set whose own routines it calls, if it does.
    specialised: Option<&'static Routines>,
    /// For the `int8` path, if its projection takes that.
    pub(super) integers: Option<Integers>,
}

/// The kernel that multiplies by signs.
#[derive(Clone, Copy)]
pub(super) enum SignPath {
    Masked,
    Lookup(Lookup),
    Int8(Rounding),
    /// Multiplies, and gives the bits of a lookup of bytes. Both need their common rounding for that.
    AsLookedUp(Rounding),
}

/// Where the products of a batch go, and what is added to them on the way.
#[derive(Clone, Copy)]
pub(super) struct Output<'a> {
    pub rows: SharedRows<'a>,
    pub bias: Option<&'a [f32]>,
    /// By token, the values of the inputs that stay dense.
    pub dense_values: &'a dyn Fn(usize) -> &'a [f32],
}

impl Output<'_> {
    /// Adds the bias to one token's outputs `y`, from the `first` on, and stores them.
    pub fn write(&self, token: usize, first: usize, y: &mut [f32]) {
        if let Some(bias) = self.bias {
            y.iter_mut().zip(&bias[first..]).for_each(|(y, bias)| *y += bias);
        }
        self.rows.write(token, first, y);
    }
}

impl Packed {
    /// Lays the weights out for `kernel`.
    pub fn new(
        mut weights: PackedWeights,
        kernel: Kernel,
        specialised: Option<&'static Routines>,
        team: &Team,
    ) -> Result<Self> {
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

    /// Multiplies `tiles` by each token of `input`, which was prepared for `path`, and writes their outputs.
    pub(super) fn multiply(
        &self,
        cpu: Cpu,
        path: SignPath,
        tiles: Range<usize>,
        input: Prepared<'_>,
        out: Output<'_>,
    ) {
        let parts = match path {
            SignPath::Masked => input.tokens(),
            SignPath::Lookup(_) => input.tokens().div_ceil(SHARED_TABLE_BYTES / input.block_bytes()),
            SignPath::Int8(_) | SignPath::AsLookedUp(_) => 1,
        };
        SUMS.with_borrow_mut(|sums| {
            for run in self.layout().runs(tiles) {
                // Parts of about equal size, so that no token is left on its own.
                for tokens in (0..parts).map(|part| Team::share(input.tokens(), part, parts)) {
                    let sums = sums.resize(run.len() * tokens.len());
                    self.sum(cpu, path, run.clone(), input.select(tokens.clone()), sums);
                    for (at, token) in tokens.clone().enumerate() {
                        for (tile, sums) in run.clone().zip(sums[at..].iter_mut().step_by(tokens.len())) {
                            self.finish(cpu, tile, token, sums, out);
                        }
                    }
                }
            }
        });
    }

    /// Sets `sums` to the products of a `run` of tiles, with all tokens of a tile together.
    fn sum(&self, cpu: Cpu, path: SignPath, run: Range<usize>, input: Prepared<'_>, sums: &mut [Sums]) {
        let integers = || self.integers.as_ref().expect("a projection's rounding suits all its layers");
        match path {
            SignPath::Masked => masked::multiply(cpu, self.codes(), run.start, input.block(0), sums),
            SignPath::Lookup(lookup) => permute::multiply(lookup, self.codes(), run, input, sums),
            SignPath::Int8(_) => int8::multiply(self.codes(), integers(), run, input, sums),
            SignPath::AsLookedUp(_) => {
                int8::multiply_by_ranges(cpu, self.codes(), integers(), run, input, sums)
            }
        }
    }

    /// Applies gains, dense columns and bias to the sums of a tile, and drops the rows that are padding.
    pub(super) fn finish(&self, cpu: Cpu, tile: usize, token: usize, sums: &mut Sums, out: Output<'_>) {
        let runs = self.outputs_of(tile);
        if let Some(gains) = &self.weights.row_gains {
            for (lane, outputs) in runs.clone() {
                sums[lane..].iter_mut().zip(&gains[outputs]).for_each(|(y, gain)| *y *= gain);
            }
        }
        if self.weights.dense_columns.is_some() {
            vector::add_columns(cpu, sums, self.dense_columns(tile), (out.dense_values)(token));
        }
        for (lane, outputs) in runs {
            out.write(token, outputs.start, &mut sums[lane..][..outputs.len()]);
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
