//! Divides the packed layers of a projection, or those of all chosen experts, among the threads.
//!
//! A task is some tiles for all tokens. Where that makes too few tasks, a tile is cut further: by tokens if there are
//! many, and else by fixed ranges of columns. Neither changes a bit of the result.

use std::cell::RefCell;
use std::ops::Range;

use super::packed::{Output, SignPath};
use super::prepare::{Path, Ready, Recipe};
use super::projection::{Layers, Tiles};
use super::routes::Group;
use super::{Arithmetic, Executor, Input, Linear, Routes};
use crate::kernel::layout::{GROUP, Layout, Sums};
use crate::kernel::{Entries, Lookup, Tuned, int8, permute, vector};
use crate::os::{Aligned, Grain, SharedRows, Team};

/// The most bytes of tables at a time, so that they stay in cache while the tiles go by.
const TABLE_BYTES: usize = 2 << 20;
/// The fewest tokens in a part of a tile. Each part decodes the weights for itself.
const LEAST_TOKENS: usize = 16;

thread_local! {
    /// The inputs of one expert, side by side.
    static GATHERED: RefCell<Aligned<u8>> = RefCell::default();
}

/// Packed layers, and the rows of outputs that each is to fill.
pub(super) struct Product<'a> {
    /// By expert. All take their inputs in one form.
    pub layers: &'a (dyn Fn(usize) -> Layers<'a> + Sync),
    pub groups: &'a [Group],
    /// If the input has a row for each token, whose transform all experts share. Else it has one for each output.
    pub by_token: Option<&'a Routes>,
    /// The runs of tiles that are wanted of a single group, unless all are.
    pub only: Option<&'a [Range<usize>]>,
    pub arithmetic: Arithmetic,
}

/// The rows whose inputs are ready.
#[derive(Clone, Copy)]
struct Window<'a> {
    tuned: &'a Tuned,
    /// What the choice of kernel goes by.
    tokens: usize,
    ready: &'a Ready,
    first: usize,
    out: SharedRows<'a>,
}

impl<'a> Product<'a> {
    fn of(&self, group: &Group) -> Layers<'a> {
        (self.layers)(group.expert)
    }

    fn layout(&self) -> Layout {
        self.of(&self.groups[0]).layers.iter().find_map(Linear::tiling).expect("a product has tiles")
    }

    /// Where the input of a row of outputs lies in a `window`.
    fn input_of(&self, window: Window<'_>, row: usize) -> usize {
        self.by_token.map_or(row - window.first, |routes| routes.token_of(row))
    }

    pub fn run(&self, executor: &mut Executor, input: Input<'_>, out: SharedRows<'_>) {
        let Executor { cpu, tuned, team, ready, range_sums, .. } = executor;
        let (tuned, layout) = (&*tuned, self.layout());
        // Few experts get several of a reply's tokens, and only lookups are cut by columns.
        let tokens =
            if self.groups.len() == 1 && !self.has_few_tiles(team) { self.groups[0].rows.len() } else { 1 };
        let of_row = |row: usize| {
            let layers = self.of(&self.groups[self.groups.partition_point(|group| group.rows.end <= row)]);
            (layers.transform, layers.path(tuned, self.arithmetic, tokens))
        };
        let dense_inputs = self.groups.iter().map(|group| self.of(group).transform.dense_inputs.len()).max();
        let rounding = self.of(&self.groups[0]).common_rounding(self.arithmetic);
        let recipe =
            Recipe { cpu: *cpu, layout, rounding, dense_inputs: dense_inputs.unwrap_or(0), of_row: &of_row };
        let path = of_row(0).1;
        let (blocks, block_bytes) = path.blocks(layout);
        let windows = if path.has_large_inputs() && self.by_token.is_none() {
            input.rows.div_ceil((TABLE_BYTES / (blocks * block_bytes)).max(1))
        } else {
            1
        };
        for inputs in (0..windows).map(|window| Team::share(input.rows, window, windows)) {
            ready.fill(team, &recipe, input, inputs.clone());
            let window = Window { tuned, tokens, ready, first: inputs.start, out };
            let rows = if self.by_token.is_some() { 0..usize::MAX } else { inputs };
            match (path, self.groups, self.only) {
                (_, [group], Some(runs)) => team.for_ranges(runs.len(), Grain::ONE, |taken| {
                    runs[taken]
                        .iter()
                        .for_each(|tiles| self.multiply(window, group, rows.clone(), tiles.clone()));
                }),
                (Path::Signs(SignPath::Lookup(lookup)), [group], _)
                    if self.is_cut_by_columns(team, lookup, &rows) =>
                {
                    self.by_columns(team, window, lookup, self.of(group), range_sums);
                }
                _ => self.by_tiles(team, window, path, rows),
            }
        }
    }

    fn is_cut_by_columns(&self, team: &Team, lookup: Lookup, rows: &Range<usize>) -> bool {
        lookup.entries() == Entries::Bytes && rows.len() < 2 * LEAST_TOKENS && self.has_few_tiles(team)
    }

    /// Whether some threads would be idle unless a tile's ranges of columns go to several.
    fn has_few_tiles(&self, team: &Team) -> bool {
        team.parts_for(self.of(&self.groups[0]).tiles(), self.layout().ranges().len()) > 1
    }

    /// One loop over the tiles of each group that has some of `rows`.
    fn by_tiles(&self, team: &Team, window: Window<'_>, path: Path, rows: Range<usize>) {
        let groups = &self.groups[self.groups.partition_point(|group| group.rows.end <= rows.start)
            ..self.groups.partition_point(|group| group.rows.start < rows.end)];
        let rows_of = |group: &Group| group.rows.start.max(rows.start)..group.rows.end.min(rows.end);
        let tiles = self.of(&groups[0]).tiles();

        if let [group] = groups {
            let rows = rows_of(group);
            let parts = team.parts_for(tiles, rows.len() / LEAST_TOKENS);
            if parts > 1 {
                return team.for_ranges(tiles * parts, Grain::ONE, |taken| {
                    let (tile, part) =
                        (taken.start / parts, Team::share(rows.len(), taken.start % parts, parts));
                    self.multiply(
                        window,
                        group,
                        rows.start + part.start..rows.start + part.end,
                        tile..tile + 1,
                    );
                });
            }
        }
        let (count, run) = (groups.len() * tiles, GROUP.min(self.layout().tiles));
        let grain = match path {
            Path::Signs(_) if path.has_large_inputs() => Grain::for_runs(count, run, team.size()),
            // Its tiles lie one after the other, so a thread reads on from one take to the next.
            Path::Grid(_) if groups.iter().all(|group| rows_of(group).len() < LEAST_TOKENS) => {
                Grain { least: 1, most: run }
            }
            _ => Grain { least: 1, most: int8::TILES },
        };
        team.for_ranges(count, grain, |taken| {
            for (index, group) in
                groups.iter().enumerate().take(taken.end.div_ceil(tiles)).skip(taken.start / tiles)
            {
                let own = taken.start.saturating_sub(index * tiles)..taken.end - index * tiles;
                self.multiply(window, group, rows_of(group), own);
            }
        });
    }

    /// Fills some `rows` of a `group`, as far as its `tiles` go.
    fn multiply(&self, window: Window<'_>, group: &Group, rows: Range<usize>, tiles: Range<usize>) {
        let layers = self.of(group);
        let path = layers.path(window.tuned, self.arithmetic, window.tokens);
        let inputs = rows.clone().map(|row| self.input_of(window, row));
        let first = self.input_of(window, rows.start);
        let all = window.ready.prepared();
        let dense_values =
            &|token: usize| window.ready.dense_values(self.input_of(window, rows.start + token));
        GATHERED.with_borrow_mut(|room| {
            // The kernels for one token are the faster, and need its blocks side by side.
            let is_scattered =
                (rows.len() == 1 && all.tokens() > 1) || !inputs.clone().eq(first..first + rows.len());
            let input =
                if is_scattered { all.gather(inputs, room) } else { all.select(first..first + rows.len()) };
            for Tiles { layer, tiles, column } in layers.find(tiles) {
                let bias = layer.bias.as_deref();
                let out = Output { rows: window.out.from(rows.start, column), bias, dense_values };
                layer.multiply(window.tuned.cpu(), path, tiles, input, out);
            }
        });
    }

    /// One loop over each range of columns of each tile, and one that adds their sums up.
    fn by_columns(
        &self,
        team: &Team,
        window: Window<'_>,
        lookup: Lookup,
        layers: Layers<'_>,
        sums: &mut Aligned<Sums>,
    ) {
        let (cpu, layout, input) = (lookup.cpu(), self.layout(), window.ready.prepared());
        let (ranges, tokens) = (layout.ranges().len(), input.tokens());
        let sums = sums.resize(layers.tiles() * ranges * tokens);
        team.for_chunks(sums, tokens, Grain::ONE, |task, sums| {
            let blocks = layout.ranges().nth(task % ranges).unwrap_or_default();
            let tile = task / ranges;
            if let Some(Tiles { layer, tiles, .. }) = layers.find(tile..tile + 1).next()
                && let Some(packed) = layer.packed()
            {
                permute::multiply_blocks(lookup, packed.codes(), tiles, blocks.clone(), input, sums);
            }
        });
        team.for_chunks(
            sums,
            ranges * tokens,
            Grain::for_cost(tokens * (300 + 100 * ranges)),
            |tile, sums| {
                let (totals, others) = sums.split_at_mut(tokens);
                for other in others.chunks(tokens) {
                    vector::add(cpu, totals.as_flattened_mut(), other.as_flattened());
                }
                let dense_values = &|token: usize| window.ready.dense_values(token);
                if let Some(Tiles { layer, tiles, column }) = layers.find(tile..tile + 1).next()
                    && let Some(packed) = layer.packed()
                {
                    let bias = layer.bias.as_deref();
                    let out = Output { rows: window.out.from(window.first, column), bias, dense_values };
                    for (token, sums) in totals.iter_mut().enumerate() {
                        packed.finish(cpu, tiles.start, token, sums, out);
                    }
                }
            },
        );
    }
}
