//! Linear layers that share an input, such as Q, K and V: one set of tables and one parallel loop.

use std::ops::Range;

use super::packed::Output;
use super::{Arithmetic, Dense, Executor, Kernel, Packed};
use crate::error::Result;
use crate::format::InputTransform;
use crate::kernel::int8::{self, Rounding};
use crate::kernel::layout::GROUP;
use crate::kernel::{Cpu, KernelSet, Rotation};
use crate::os::{Aligned, Grain, SharedRows, Stripe, Team};

/// The most bytes of tables at a time, so that they stay in cache while the tiles go by.
pub(super) const TABLE_BYTES: usize = 2 << 20;

pub(crate) enum Weights {
    Packed(Packed),
    Dense(Dense),
}

pub(crate) struct Linear {
    pub weights: Weights,
    pub bias: Option<Vec<f32>>,
}

impl Linear {
    pub fn outputs(&self) -> usize {
        match &self.weights {
            Weights::Packed(packed) => packed.weights.shape.outputs,
            Weights::Dense(dense) => dense.outputs,
        }
    }

    pub fn inputs(&self) -> usize {
        match &self.weights {
            Weights::Packed(packed) => packed.weights.shape.inputs,
            Weights::Dense(dense) => dense.inputs,
        }
    }

    /// The weights that a pass reads.
    pub fn bytes(&self) -> &[u8] {
        match &self.weights {
            Weights::Packed(packed) => &packed.weights.codes,
            Weights::Dense(dense) => &dense.bytes,
        }
    }

    /// About how many cycles the `int8` path saves on so many `tokens`, if the weights are expanded so many times.
    pub fn int8_saving(&self, tokens: usize, expansions: usize) -> i64 {
        let saving =
            |packed: &Packed| Some(packed.integers.as_ref()?.saving(packed.layout(), tokens, expansions));
        self.packed().and_then(saving).unwrap_or(0)
    }

    pub(super) fn packed(&self) -> Option<&Packed> {
        match &self.weights {
            Weights::Packed(packed) => Some(packed),
            Weights::Dense(_) => None,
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
    /// What happens to the input before the packed layers take it.
    transform: InputTransform,
    /// The fastest way of the `int8` path that suits them all, if one does.
    rounding: Option<Rounding>,
}

/// Some layers of a projection, or all.
#[derive(Clone, Copy)]
pub(crate) struct Layers<'a> {
    pub layers: &'a [Linear],
    pub(super) transform: &'a InputTransform,
    pub(super) rounding: Option<Rounding>,
}

/// Rows of inputs, ready for the packed layers.
#[derive(Clone, Copy)]
struct Batch<'a> {
    x: &'a [f32],
    width: usize,
    /// For each row, the values of the inputs that stay dense.
    dense_values: &'a [f32],
}

impl Projection {
    /// The weights are placed near the threads of `team`, if one is given.
    pub fn new(
        mut layers: Vec<Linear>,
        transform: InputTransform,
        cpu: Cpu,
        team: Option<&Team>,
    ) -> Result<Self> {
        let mut packed: Vec<_> = layers.iter_mut().filter_map(Linear::packed_mut).collect();
        let rounding = choose_rounding(cpu, &mut packed);
        let tiles = packed.iter().map(|packed| packed.layout().tiles).sum();
        let mut first = 0;
        for packed in packed {
            let Some(team) = team else { break };
            let items = first..first + packed.layout().tiles;
            first = items.end;
            packed.weights.codes =
                team.copy_to_nodes(&packed.weights.codes, &Stripe { items, of: tiles, group: GROUP })?;
        }
        Ok(Self { layers, transform, rounding })
    }

    pub fn all(&self) -> Layers<'_> {
        Layers { layers: &self.layers, transform: &self.transform, rounding: self.rounding }
    }

    /// The gate and up of one `expert`, in the projection that has those of all.
    pub fn of_expert(&self, expert: usize) -> Layers<'_> {
        Layers { layers: &self.layers[2 * expert..][..2], ..self.all() }
    }
}

impl Layers<'_> {
    /// The outputs of all layers together.
    pub fn outputs(&self) -> usize {
        self.layers.iter().map(Linear::outputs).sum()
    }

    /// The tiles of all packed layers together.
    pub(super) fn tiles(&self) -> usize {
        self.packed().map(|(_, packed, _)| packed.layout().tiles).sum()
    }

    /// Each layer, with the column at which its outputs start.
    fn with_first_columns(&self) -> impl Iterator<Item = (usize, &Linear)> {
        self.layers
            .iter()
            .scan(0, |next, layer| Some((std::mem::replace(next, *next + layer.outputs()), layer)))
    }

    fn packed(&self) -> impl Iterator<Item = (usize, &Packed, Option<&[f32]>)> {
        self.with_first_columns()
            .filter_map(|(column, layer)| Some((column, layer.packed()?, layer.bias.as_deref())))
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
        for (column, layer) in self.with_first_columns() {
            if let Weights::Dense(dense) = &layer.weights {
                dense.multiply(executor, x, layer.bias.as_deref(), out.from(0, column));
            }
        }
        let Some((_, first, _)) = self.packed().next() else { return };
        let inputs = first.weights.shape.inputs;

        // Taken out, so that the executor can be lent while they are read.
        let mut rotated = std::mem::take(&mut executor.rotated);
        let mut dense_values = std::mem::take(&mut executor.dense_values);
        gather(&self.transform.dense_inputs, x, inputs, &mut dense_values);
        let mut batch = Batch { x, width: inputs, dense_values: &dense_values };
        if let Some(rotation) = &self.transform.rotation {
            rotate(executor, rotation, x, &mut rotated);
            batch = Batch { x: &rotated, width: rotation.width(), ..batch };
        }
        match self.rounding.filter(|_| arithmetic == Arithmetic::Int8) {
            Some(rounding) => self.multiply_int8(executor, first, rounding, batch, out),
            None => self.multiply_exactly::<K>(executor, first, batch, out),
        }
        executor.rotated = rotated;
        executor.dense_values = dense_values;
    }

    fn multiply_int8(
        &self,
        executor: &mut Executor,
        first: &Packed,
        rounding: Rounding,
        batch: Batch<'_>,
        out: SharedRows<'_>,
    ) {
        first.prepare_int8(executor, rounding, batch.x, batch.width);
        let tokens = batch.x.len() / batch.width;
        let grain = Grain { least: 1, most: int8::TILES };
        self.for_tiles(&executor.team, grain, batch.dense_values, out, |packed, tiles, out| {
            packed.multiply_int8(executor.cpu, tiles, &executor.input, tokens, out);
        });
    }

    fn multiply_exactly<K: KernelSet>(
        &self,
        executor: &mut Executor,
        first: &Packed,
        batch: Batch<'_>,
        out: SharedRows<'_>,
    ) {
        let most_tokens = (TABLE_BYTES / first.input_bytes(executor.cpu)).max(1);
        for (index, x) in batch.x.chunks(most_tokens * batch.width).enumerate() {
            first.prepare(executor, x.len() / batch.width, |token| &x[token * batch.width..][..batch.width]);
            let done = index * most_tokens;
            let dense_values = &batch.dense_values[done * self.transform.dense_inputs.len()..];
            let grain = Grain::for_runs(self.tiles(), GROUP, executor.team.size());
            self.for_tiles(&executor.team, grain, dense_values, out.from(done, 0), |packed, tiles, out| {
                packed.multiply::<K>(executor.cpu, tiles, &executor.input, out);
            });
        }
    }

    /// One loop over the tiles of every packed layer.
    fn for_tiles(
        &self,
        team: &Team,
        grain: Grain,
        dense_values: &[f32],
        out: SharedRows<'_>,
        task: impl Fn(&Packed, Range<usize>, Output<'_>) + Sync,
    ) {
        team.for_ranges(self.tiles(), grain, |taken| self.visit_tiles(taken, dense_values, out, &task));
    }

    /// Calls `task` for each packed layer that has some of the tiles that were `taken`, with those.
    pub(super) fn visit_tiles(
        &self,
        mut taken: Range<usize>,
        dense_values: &[f32],
        out: SharedRows<'_>,
        task: impl Fn(&Packed, Range<usize>, Output<'_>),
    ) {
        let dense_inputs = self.transform.dense_inputs.len();
        for (column, packed, bias) in self.packed() {
            let tiles = packed.layout().tiles;
            if taken.start < taken.end.min(tiles) {
                let out = Output { rows: out.from(0, column), bias, dense_values, dense_inputs };
                task(packed, taken.start..taken.end.min(tiles), out);
            }
            taken = taken.start.saturating_sub(tiles)..taken.end.saturating_sub(tiles);
        }
    }
}

/// Readies `layers` for the `int8` path, if all of them suit one way of it.
fn choose_rounding(cpu: Cpu, layers: &mut [&mut Packed]) -> Option<Rounding> {
    if layers.iter().any(|layer| layer.kernel() != Kernel::Permute) {
        return None;
    }
    let codes: Vec<_> = layers.iter().map(|layer| layer.codes()).collect();
    let (rounding, integers) = Rounding::choose(cpu, &codes)?;
    for (layer, integers) in layers.iter_mut().zip(integers) {
        layer.integers = Some(integers);
    }
    Some(rounding)
}

/// Copies the values of `inputs` out of each row of `x`.
fn gather(inputs: &[u32], x: &[f32], width: usize, out: &mut Aligned<f32>) {
    let values = x.chunks(width).flat_map(|row| inputs.iter().map(|&input| row[input as usize]));
    out.resize(x.len() / width * inputs.len()).iter_mut().zip(values).for_each(|(out, value)| *out = value);
}

pub(super) fn rotate(executor: &Executor, rotation: &Rotation, x: &[f32], out: &mut Aligned<f32>) {
    let inputs = rotation.gains().len();
    let out = out.resize(x.len() / inputs * rotation.width());
    executor.team.for_chunks(out, rotation.width(), Grain::for_cost(2 * inputs), |token, out| {
        rotation.rotate_input(executor.cpu, &x[token * inputs..][..inputs], out);
    });
}
