//! Linear layers that share an input, such as Q, K and V: one set of tables and one parallel loop.

use std::ops::Range;

use super::{Arithmetic, Dense, Executor, Packed};
use crate::kernel::int8::Mode;
use crate::kernel::layout::GROUP;
use crate::kernel::{Cpu, HADAMARD, vector};
use crate::os::{Aligned, Grain, SharedRows, Stripe, Team};
use crate::{KernelSet, Result};

/// The most bytes of tables at a time, so that they stay in cache while the tiles go by.
const TABLE_BYTES: usize = 2 << 20;

pub(crate) enum Weights {
    Packed(Packed),
    Dense(Dense),
}

pub(crate) struct Linear {
    pub weights: Weights,
    pub bias: Option<Vec<f32>>,
}

impl Linear {
    fn outputs(&self) -> usize {
        match &self.weights {
            Weights::Packed(packed) => packed.shape.outputs,
            Weights::Dense(dense) => dense.outputs,
        }
    }

    /// The weights that a pass reads.
    pub fn bytes(&self) -> &[u8] {
        match &self.weights {
            Weights::Packed(packed) => &packed.bytes,
            Weights::Dense(dense) => &dense.bytes,
        }
    }

    fn packed_mut(&mut self) -> Option<&mut Packed> {
        match &mut self.weights {
            Weights::Packed(packed) => Some(packed),
            Weights::Dense(_) => None,
        }
    }
}

pub(crate) struct Projection {
    pub layers: Vec<Linear>,
    /// If there are any, the packed layers take the input times these, and then Hadamard-transformed.
    input_gains: Option<Vec<f32>>,
    /// The tiles of all packed layers together.
    tiles: usize,
    /// The fastest `int8` mode that suits them all, if one does.
    int8: Option<Mode>,
}

impl Projection {
    pub fn new(
        mut layers: Vec<Linear>,
        input_gains: Option<Vec<f32>>,
        cpu: Cpu,
        team: &Team,
    ) -> Result<Self> {
        let mut packed: Vec<_> = layers.iter_mut().filter_map(Linear::packed_mut).collect();
        let int8 = Mode::available(cpu)
            .iter()
            .copied()
            .find(|&mode| packed.iter_mut().all(|packed| packed.suit_int8(mode)));
        let (mut first, tiles) = (0, packed.iter().map(|packed| packed.layout.tiles).sum());
        for packed in packed {
            let items = first..first + packed.layout.tiles;
            first = items.end;
            if input_gains.is_some() {
                packed.inputs = packed.inputs.next_multiple_of(HADAMARD);
            }
            packed.bytes = team.place(&packed.bytes, &Stripe { items, of: tiles, group: GROUP })?;
        }
        Ok(Self { layers, input_gains, tiles, int8 })
    }

    /// The outputs of all layers together.
    pub fn outputs(&self) -> usize {
        self.layers.iter().map(Linear::outputs).sum()
    }

    /// Each layer, with the column at which its outputs start.
    fn placed(&self) -> impl Iterator<Item = (usize, &Linear)> {
        self.layers
            .iter()
            .scan(0, |next, layer| Some((std::mem::replace(next, *next + layer.outputs()), layer)))
    }

    fn packed(&self) -> impl Iterator<Item = (usize, &Packed, Option<&[f32]>)> {
        self.placed().filter_map(|(column, layer)| match &layer.weights {
            Weights::Packed(packed) => Some((column, packed, layer.bias.as_deref())),
            Weights::Dense(_) => None,
        })
    }

    /// For each row of `x`, fills a row of `out` with every layer's outputs, side by side.
    pub fn apply<K: KernelSet>(
        &self,
        executor: &mut Executor,
        arithmetic: Arithmetic,
        x: &[f32],
        out: &mut [f32],
    ) {
        let out = SharedRows::new(out, self.outputs());
        for (column, layer) in self.placed() {
            if let Weights::Dense(dense) = &layer.weights {
                dense.multiply(executor, x, layer.bias.as_deref(), out.from(0, column));
            }
        }
        let Some(gains) = &self.input_gains else {
            return self.apply_packed::<K>(executor, arithmetic, x, out);
        };
        let mut rotated = std::mem::take(&mut executor.rotated);
        rotate(executor, gains, x, &mut rotated);
        self.apply_packed::<K>(executor, arithmetic, &rotated, out);
        executor.rotated = rotated;
    }

    fn apply_packed<K: KernelSet>(
        &self,
        executor: &mut Executor,
        arithmetic: Arithmetic,
        x: &[f32],
        out: SharedRows<'_>,
    ) {
        let (cpu, Some((_, first, _))) = (executor.cpu, self.packed().next()) else { return };
        if let (Arithmetic::Int8, Some(mode)) = (arithmetic, self.int8) {
            first.prepare_int8(executor, mode, x);
            return self.for_tiles(&executor.team, Grain::ONE, out, |packed, tiles, bias, out| {
                packed.multiply_int8(cpu, tiles, &executor.input, bias, out);
            });
        }
        let batch = (TABLE_BYTES / first.input_bytes(cpu)).max(1);
        for (index, x) in x.chunks(batch * first.inputs).enumerate() {
            first.prepare(executor, x);
            self.for_tiles(
                &executor.team,
                Grain { least: 2, most: GROUP },
                out.from(index * batch, 0),
                |packed, tiles, bias, out| {
                    packed.multiply::<K>(cpu, tiles, &executor.input, bias, out);
                },
            );
        }
    }

    /// One loop over the tiles of every packed layer.
    fn for_tiles(
        &self,
        team: &Team,
        grain: Grain,
        out: SharedRows<'_>,
        task: impl Fn(&Packed, Range<usize>, Option<&[f32]>, SharedRows<'_>) + Sync,
    ) {
        team.for_ranges(self.tiles, grain, |mut taken| {
            for (column, packed, bias) in self.packed() {
                let tiles = packed.layout.tiles;
                task(packed, taken.start..taken.end.min(tiles), bias, out.from(0, column));
                taken = taken.start.saturating_sub(tiles)..taken.end.saturating_sub(tiles);
            }
        });
    }
}

fn rotate(executor: &Executor, gains: &[f32], x: &[f32], out: &mut Aligned<f32>) {
    let (inputs, padded) = (gains.len(), gains.len().next_multiple_of(HADAMARD));
    executor.team.for_chunks(
        out.resize(x.len() / inputs * padded),
        padded,
        Grain::for_cost(2 * padded),
        |token, out| {
            out.iter_mut().zip(&x[token * inputs..]).zip(gains).for_each(|((out, x), gain)| *out = x * gain);
            out[inputs..].fill(0.0);
            vector::hadamard(executor.cpu, out);
        },
    );
}
