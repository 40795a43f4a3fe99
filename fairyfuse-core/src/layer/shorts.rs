//! The layers of a projection as one matrix of 16-bit integers, for an encoder.

use std::cell::RefCell;

use bytemuck::Zeroable;

use super::{Executor, Input, Linear, Weights};
use crate::kernel::int8::Multiplier;
use crate::kernel::layout::{Sums, TILE_OUTPUTS};
use crate::kernel::shorts::{self, InputRuns, TOKENS, TileRuns};
use crate::kernel::{Cpu, Tuned};
use crate::os::{Aligned, Grain, SharedRows, Team};

/// An encoder with more weights is not copied into shorts, which would take too much memory.
pub(crate) const MOST_SHORT_WEIGHTS: usize = 1 << 30;

thread_local! {
    static ROW: RefCell<Aligned<f32>> = RefCell::default();
}

pub(super) struct Shorts {
    multiplier: Multiplier,
    outputs: usize,
    tiles: Vec<Tile>,
}

/// Tokens in groups. What the last group has no token for is left as it was.
#[derive(Default)]
pub(super) struct RoundedInputs {
    runs: Aligned<InputRuns>,
    units: Aligned<[f32; TOKENS]>,
}

struct Tile {
    runs: Aligned<TileRuns>,
    units: Sums,
    bias: Sums,
}

impl Shorts {
    /// Unless that would gain nothing, or some of the `layers` has planes.
    pub fn new(layers: &[Linear], tuned: &Tuned, team: &Team) -> Option<Self> {
        let multiplier = tuned
            .multiplier
            .filter(|it| it.gains_by_shorts() && layers.iter().all(|layer| layer.packed().is_none()))?;
        let rows: Vec<_> =
            layers.iter().flat_map(|layer| (0..layer.outputs()).map(move |row| (layer, row))).collect();
        let empty = |_| Tile { runs: Aligned::default(), units: Sums::zeroed(), bias: Sums::zeroed() };
        let mut tiles: Vec<_> = rows.chunks(TILE_OUTPUTS).map(empty).collect();
        team.for_chunks(&mut tiles, 1, Grain::ONE, |at, tile| {
            tile[0].fill(tuned.cpu(), &rows[at * TILE_OUTPUTS..])
        });
        Some(Self { multiplier, outputs: rows.len(), tiles })
    }

    /// For each row of `input`, fills a row of `out`.
    pub fn apply(
        &self,
        Executor { cpu, team, shorts: rounded, .. }: &mut Executor,
        input: Input<'_>,
        out: &mut [f32],
    ) {
        let (cpu, runs, groups) = (*cpu, shorts::runs(input.width), input.rows.div_ceil(TOKENS));
        let tokens_of = |group: usize| group * TOKENS..input.rows.min((group + 1) * TOKENS);
        let RoundedInputs { runs: inputs, units } = rounded;
        let each_group = inputs.resize(groups * runs).chunks_mut(runs).zip(units.resize(groups)).enumerate();
        team.for_each(each_group, Grain::for_cost(2 * TOKENS * input.width), |(group, (inputs, units))| {
            ROW.with_borrow_mut(|row| {
                for (at, token) in tokens_of(group).enumerate() {
                    input.read(token, 0, row.resize(input.width));
                    units[at] = shorts::round_input(cpu, row, at, inputs);
                }
            });
        });

        let (out, parts) = (SharedRows::new(out, self.outputs), team.parts_for(self.tiles.len(), groups));
        team.for_ranges(self.tiles.len() * parts, Grain::ONE, |taken| {
            let mut totals = Zeroable::zeroed();
            for task in taken {
                let (tile, column) = (&self.tiles[task / parts], task / parts * TILE_OUTPUTS);
                for group in Team::share(groups, task % parts, parts) {
                    shorts::multiply(
                        self.multiplier,
                        &tile.runs,
                        &inputs[group * runs..][..runs],
                        &mut totals,
                    );
                    for ((token, totals), unit) in tokens_of(group).zip(&mut totals).zip(units[group]) {
                        shorts::finish(cpu, totals, unit, &tile.units, &tile.bias);
                        out.write(token, column, &totals[..TILE_OUTPUTS.min(self.outputs - column)]);
                    }
                }
            }
        });
    }
}

impl Tile {
    /// From the first of these `rows`.
    fn fill(&mut self, cpu: Cpu, rows: &[(&Linear, usize)]) {
        let width = rows[0].0.inputs();
        let (mut values, runs) = (vec![0.0; width], self.runs.resize(shorts::runs(width)));
        for (at, &(layer, row)) in rows.iter().take(TILE_OUTPUTS).enumerate() {
            match &layer.weights {
                Weights::Dense(dense) => dense.read_row(row, &mut values),
                Weights::Grid(grid) => grid.layout.read_row(&grid.bytes, row, &mut values),
                Weights::Packed(_) => unreachable!("planes stay as they are"),
            }
            self.units[at] = shorts::round_weights(cpu, &values, at, runs);
            self.bias[at] = layer.bias.as_ref().map_or(0.0, |bias| bias[row]);
        }
    }
}
