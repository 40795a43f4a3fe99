//! Runs the layers of all chosen experts in one parallel loop.

use std::marker::PhantomData;
use std::ops::Range;

use super::packed::Output;
use super::projection::{Layers, TABLE_BYTES, rotate};
use super::routes::Group;
use super::{Arithmetic, Executor, Kernel, Packed, Projection, Projector, Routes};
use crate::kernel::KernelSet;
use crate::kernel::layout::{GROUP, block_of};
use crate::os::{Aligned, Grain, SharedRows, Team};

/// Applies a model's projections, on the kernels of `K`.
pub(crate) struct Inference<K> {
    arithmetic: Arithmetic,
    kernels: PhantomData<K>,
}

impl<K> Inference<K> {
    pub fn new(arithmetic: Arithmetic) -> Self {
        Self { arithmetic, kernels: PhantomData }
    }
}

impl<K: KernelSet> Projector<Projection> for Inference<K> {
    fn project(&mut self, executor: &mut Executor, projection: &Projection, x: &[f32], out: &mut [f32]) {
        projection.all().apply::<K>(executor, self.arithmetic, x, out);
    }

    fn project_up(
        &mut self,
        executor: &mut Executor,
        up: &Projection,
        routes: &Routes,
        x: &[f32],
        out: &mut [f32],
    ) {
        let chosen = Chosen { routes, layers: &|expert| up.of_expert(expert), x, is_by_token: true };
        chosen.apply::<K>(executor, self.arithmetic, out);
    }

    fn project_down(
        &mut self,
        executor: &mut Executor,
        downs: &[Projection],
        routes: &Routes,
        x: &[f32],
        out: &mut [f32],
    ) {
        let chosen = Chosen { routes, layers: &|expert| downs[expert].all(), x, is_by_token: false };
        chosen.apply::<K>(executor, self.arithmetic, out);
    }
}

/// The layers of the chosen experts, and their inputs.
#[derive(Clone, Copy)]
struct Chosen<'a> {
    routes: &'a Routes,
    /// By expert.
    layers: &'a (dyn Fn(usize) -> Layers<'a> + Sync),
    x: &'a [f32],
    /// Whether `x` has a row for each token, whose transform all experts share. Else it has one for each choice.
    is_by_token: bool,
}

/// Inputs that are ready for the packed layers.
#[derive(Clone, Copy)]
struct Transformed<'a> {
    /// With as many rows as [`Chosen::x`].
    x: &'a [f32],
    width: usize,
    /// For each group, those of its rows' values that stay dense. They start at its first row times the stride.
    dense_values: &'a [f32],
    dense_stride: usize,
}

impl<'a> Chosen<'a> {
    fn of(&self, group: &Group) -> Layers<'a> {
        (self.layers)(group.expert)
    }

    fn first(&self) -> Layers<'a> {
        self.of(&self.routes.groups()[0])
    }

    fn rows(&self) -> usize {
        self.routes.groups().last().map_or(0, |group| group.rows.end)
    }

    /// The input of a choice, in `x` or in what a transform made of it.
    fn input<'x>(&self, x: &'x [f32], width: usize, row: usize) -> &'x [f32] {
        &x[if self.is_by_token { self.routes.token_of(row) } else { row } * width..][..width]
    }

    fn apply<K: KernelSet>(&self, executor: &mut Executor, arithmetic: Arithmetic, out: &mut [f32]) {
        let Some(model) = self.common_form() else {
            return self.apply_in_turn::<K>(executor, arithmetic, out);
        };
        // Taken out, so that the executor can be lent while they are read.
        let mut rotated = std::mem::take(&mut executor.rotated);
        let mut dense_values = std::mem::take(&mut executor.dense_values);
        let inputs = self.transform(executor, &mut rotated, &mut dense_values);
        let out = SharedRows::new(out, self.first().outputs());
        if arithmetic == Arithmetic::Int8 && self.first().rounding.is_some() {
            self.multiply_int8(executor, model, inputs, out);
        } else {
            self.multiply_exactly::<K>(executor, model, inputs, out);
        }
        executor.rotated = rotated;
        executor.dense_values = dense_values;
    }

    /// A layer that stands for all, if all are packed for `permute` and take their inputs in one form.
    fn common_form(&self) -> Option<&'a Packed> {
        let model = self.first().layers[0].packed()?;
        let form_of = |layers: Layers<'_>| {
            let width = layers.transform.rotation.as_ref().map(|rotation| rotation.width());
            (width, layers.rounding.map(|rounding| rounding.block_bytes()))
        };
        let is_alike = |packed: &Packed| {
            packed.kernel() == Kernel::Permute && packed.layout().form == model.layout().form
        };
        let suits = |layers: Layers<'_>| {
            form_of(layers) == form_of(self.first())
                && layers.layers.iter().all(|layer| layer.packed().is_some_and(is_alike))
        };
        self.routes.groups().iter().all(|group| suits(self.of(group))).then_some(model)
    }

    /// One expert after the other, which works for any weights.
    fn apply_in_turn<K: KernelSet>(&self, executor: &mut Executor, arithmetic: Arithmetic, out: &mut [f32]) {
        let inputs = self.first().layers[0].inputs();
        let outputs = self.first().outputs();
        for group in self.routes.groups() {
            let x: Vec<_> =
                group.rows.clone().flat_map(|row| self.input(self.x, inputs, row)).copied().collect();
            let out = &mut out[group.rows.start * outputs..group.rows.end * outputs];
            self.of(group).apply::<K>(executor, arithmetic, &x, out);
        }
    }

    fn transform<'t>(
        &'t self,
        executor: &Executor,
        rotated: &'t mut Aligned<f32>,
        dense_values: &'t mut Aligned<f32>,
    ) -> Transformed<'t> {
        let inputs = self.first().layers[0].inputs();
        let groups = self.routes.groups();
        let dense_stride =
            groups.iter().map(|group| self.of(group).transform.dense_inputs.len()).max().unwrap_or(0);
        let dense_values = dense_values.resize(self.rows() * dense_stride);
        for group in groups {
            let dense_inputs = &self.of(group).transform.dense_inputs;
            let rows = group.rows.clone().map(|row| self.input(self.x, inputs, row));
            let values = rows.flat_map(|x| dense_inputs.iter().map(|&input| x[input as usize]));
            dense_values[group.rows.start * dense_stride..]
                .iter_mut()
                .zip(values)
                .for_each(|(out, x)| *out = x);
        }

        let Some(rotation) = &self.first().transform.rotation else {
            return Transformed { x: self.x, width: inputs, dense_values, dense_stride };
        };
        let width = rotation.width();
        if self.is_by_token {
            rotate(executor, rotation, self.x, rotated);
        } else {
            let rotated = rotated.resize(self.rows() * width);
            executor.team.for_chunks(rotated, width, Grain::for_cost(2 * width), |row, out| {
                let own = self.of(self.routes.group_of(row)).transform.rotation.as_ref();
                own.unwrap_or(rotation).rotate_input(executor.cpu, self.input(self.x, inputs, row), out);
            });
        }
        Transformed { x: rotated, width, dense_values, dense_stride }
    }

    fn multiply_exactly<K: KernelSet>(
        &self,
        executor: &mut Executor,
        model: &Packed,
        inputs: Transformed<'_>,
        out: SharedRows<'_>,
    ) {
        let layout = model.layout();
        let row_bytes = model.input_bytes(executor.cpu);
        let mut left = self.routes.groups();
        while let Some(first) = left.first().map(|group| group.rows.start) {
            // As many groups as have their tables in the cache together.
            let count =
                left.partition_point(|group| (group.rows.end - first) * row_bytes <= TABLE_BYTES).max(1);
            let groups;
            (groups, left) = left.split_at(count);

            let rows = groups[count - 1].rows.end - first;
            model.prepare(executor, rows, |row| self.input(inputs.x, inputs.width, first + row));
            let Executor { cpu, team, input: tables, .. } = &*executor;
            let grain = Grain::for_runs(count * self.first().tiles(), GROUP.min(layout.tiles), team.size());
            self.for_tiles(team, grain, groups, inputs, out, |rows, packed, tiles, out| {
                let tables = &tables[(rows.start - first) * row_bytes..(rows.end - first) * row_bytes];
                packed.multiply::<K>(*cpu, tiles, tables, out);
            });
        }
    }

    fn multiply_int8(
        &self,
        executor: &mut Executor,
        model: &Packed,
        inputs: Transformed<'_>,
        out: SharedRows<'_>,
    ) {
        let Executor { cpu, team, input: rounded, .. } = executor;
        let layout = model.layout();
        let rounding = |group: &Group| self.of(group).rounding.expect("the experts have a common form");
        let block_bytes = rounding(&self.routes.groups()[0]).block_bytes();
        let row_bytes = layout.blocks() * block_bytes;
        let rounded = rounded.resize(self.rows() * row_bytes);
        // Within a group lie the first blocks of all its rows, then the second ones, and so on.
        team.for_chunks(rounded, block_bytes, Grain::for_cost(300), |at, out| {
            let group = self.routes.group_of(at / layout.blocks());
            let at = at - group.rows.start * layout.blocks();
            let x = self.input(inputs.x, inputs.width, group.rows.start + at % group.rows.len());
            rounding(group).round_block(*cpu, block_of(layout.parts(x), at / group.rows.len()), out);
        });
        let grain = Grain { least: 1, most: GROUP.min(layout.tiles) };
        self.for_tiles(team, grain, self.routes.groups(), inputs, out, |rows, packed, tiles, out| {
            let rounded = &rounded[rows.start * row_bytes..rows.end * row_bytes];
            packed.multiply_int8(*cpu, tiles, rounded, rows.len(), out);
        });
    }

    /// One loop over the tiles of every layer of `groups`. `task` is told the rows of the group.
    fn for_tiles(
        &self,
        team: &Team,
        grain: Grain,
        groups: &[Group],
        inputs: Transformed<'_>,
        out: SharedRows<'_>,
        task: impl Fn(&Range<usize>, &Packed, Range<usize>, Output<'_>) + Sync,
    ) {
        let tiles = self.first().tiles();
        team.for_ranges(groups.len() * tiles, grain, |taken| {
            for (index, group) in
                groups.iter().enumerate().take(taken.end.div_ceil(tiles)).skip(taken.start / tiles)
            {
                let own = taken.start.saturating_sub(index * tiles)..taken.end - index * tiles;
                let dense_values = &inputs.dense_values[group.rows.start * inputs.dense_stride..];
                let out = out.from(group.rows.start, 0);
                self.of(group).visit_tiles(own, dense_values, out, |packed, tiles, out| {
                    task(&group.rows, packed, tiles, out);
                });
            }
        });
    }
}
