//! One parallel loop that computes an input, rotates it, and makes tables of it or rounds it.

use std::cell::RefCell;
use std::ops::Range;

use super::Input;
use super::packed::SignPath;
use crate::format::InputTransform;
use crate::kernel::common_rounding::{CommonRounding, RoundedBlock};
use crate::kernel::grid::GridWay;
use crate::kernel::layout::{BLOCK_COLUMNS, Form, Layout, RANGE_BLOCKS, RANGE_COLUMNS, block_of};
use crate::kernel::{Cpu, Prepared, Rotation, int8, masked, permute};
use crate::os::{Aligned, Grain, Grid, SharedRows, Team};

thread_local! {
    /// Has room for a row, of which a task fills its own columns.
    static ROW: RefCell<Aligned<f32>> = RefCell::default();
}

/// The kernel that a product runs on.
#[derive(Clone, Copy)]
pub(super) enum Path {
    Signs(SignPath),
    Grid(GridWay),
}

impl Path {
    /// How many blocks a token's input has, and the bytes of each. `masked` takes it in one.
    pub fn blocks(self, layout: Layout) -> (usize, usize) {
        match self {
            Self::Signs(SignPath::Masked) => (1, masked::input_bytes(layout)),
            Self::Signs(SignPath::Lookup(lookup)) => {
                (layout.blocks(), permute::block_bytes(lookup, layout.form))
            }
            Self::Signs(SignPath::Int8(rounding) | SignPath::AsLookedUp(rounding)) => {
                (layout.blocks(), rounding.block_bytes())
            }
            Self::Grid(way) => (layout.blocks(), way.block_bytes()),
        }
    }

    /// Whether it takes tables or floats, which are far larger than rounded bytes.
    pub fn has_large_inputs(self) -> bool {
        matches!(self, Self::Signs(SignPath::Masked | SignPath::Lookup(_)))
    }

    /// Fills `out` from one `block` of a `row`.
    fn prepare(self, cpu: Cpu, layout: Layout, row: &[f32], block: usize, out: &mut [u8]) {
        let parts = block_of(layout.parts(row), block);
        match self {
            Self::Signs(SignPath::Masked) => masked::prepare(layout, row, out),
            Self::Signs(SignPath::Lookup(lookup)) => permute::build_tables(lookup, layout.form, parts, out),
            Self::Signs(SignPath::Int8(rounding) | SignPath::AsLookedUp(rounding)) => {
                rounding.round_block(cpu, parts, out)
            }
            Self::Grid(way) => way.round_block(parts[0], out),
        }
    }

    /// The same from a `block` that has had the common rounding.
    fn take_rounded(self, cpu: Cpu, block: &RoundedBlock, out: &mut [u8]) {
        match self {
            Self::Signs(SignPath::Lookup(lookup)) => permute::tables_of_rounded(lookup, block, out),
            _ => int8::real::copy_rounded(cpu, block, bytemuck::from_bytes_mut(out)),
        }
    }
}

/// Some rows of an input, ready for packed layers.
#[derive(Default)]
pub(super) struct Ready {
    bytes: Aligned<u8>,
    block_bytes: usize,
    rows: usize,
    /// For each row, the values of the inputs that stay dense.
    dense_values: Aligned<f32>,
}

/// What is to become of an input.
pub(super) struct Recipe<'a> {
    pub cpu: Cpu,
    pub layout: Layout,
    /// The most inputs that stay dense in any row.
    pub dense_inputs: usize,
    /// If it takes the place of the path's own.
    pub rounding: Option<CommonRounding>,
    /// Experts have their own. All rotate as many values together, and their blocks take as many bytes.
    pub of_row: &'a (dyn Fn(usize) -> (&'a InputTransform, Path) + Sync),
}

impl Ready {
    pub fn prepared(&self) -> Prepared<'_> {
        Prepared::new(&self.bytes, self.block_bytes, self.rows)
    }

    pub fn dense_values(&self, row: usize) -> &[f32] {
        let count = self.dense_values.len() / self.rows;
        &self.dense_values[row * count..][..count]
    }

    pub fn fill(&mut self, team: &Team, recipe: &Recipe<'_>, input: Input<'_>, rows: Range<usize>) {
        let Recipe { cpu, layout, .. } = *recipe;
        let (transform, path) = (recipe.of_row)(rows.start);
        let rotation = transform.rotation.as_ref();
        let width = rotation.map_or(input.width, Rotation::width);
        let (blocks, block_bytes) = path.blocks(layout);
        (self.rows, self.block_bytes) = (rows.len(), block_bytes);

        // A strip is made of whole units: the blocks that a rotation mixes, or that are rounded together.
        let together = if recipe.rounding.is_some() { RANGE_BLOCKS } else { 1 };
        let (unit, units) = match (layout.form, rotation) {
            (Form::Real, Some(rotation)) if blocks > 1 => {
                let columns = rotation.size().max(together * BLOCK_COLUMNS);
                (columns / BLOCK_COLUMNS, width / columns)
            }
            (_, None) => (together, blocks.div_ceil(together)),
            _ => (blocks, 1),
        };
        let strips = team.parts_for(rows.len(), units);
        let strip = unit * units.max(1).div_ceil(strips);
        let grid = Grid {
            cell: block_bytes,
            columns: rows.len(),
            strip,
            strips: (unit * units).div_ceil(strip).max(1),
        };

        let bytes = self.bytes.resize(blocks * rows.len() * block_bytes);
        let dense_values =
            SharedRows::new(self.dense_values.resize(rows.len() * recipe.dense_inputs), recipe.dense_inputs);
        let grain = Grain::for_cost(700 * layout.form.parts() * strip);
        team.for_strips(bytes, grid, grain, |at, own, outs| {
            let (transform, path) = (recipe.of_row)(rows.start + at);
            ROW.with_borrow_mut(|row| {
                let row = row.resize(width);
                for columns in
                    columns_of(layout.form, width, &own, blocks).into_iter().filter(|it| !it.is_empty())
                {
                    let present = columns.start..columns.end.min(input.width);
                    input.read_in_order(
                        rows.start + at,
                        &transform.order,
                        present.start,
                        &mut row[present.clone()],
                    );
                    for (place, &column) in transform.dense_inputs.iter().enumerate() {
                        if present.contains(&(column as usize)) {
                            dense_values.write(at, place, &[row[column as usize]]);
                        }
                    }
                    if let Some(rotation) = &transform.rotation {
                        rotation.rotate_columns(cpu, columns.start, &mut row[columns]);
                    }
                }
                let Some(rounding) = recipe.rounding else {
                    return own.zip(outs).for_each(|(block, out)| path.prepare(cpu, layout, row, block, out));
                };
                let [columns, _] = columns_of(layout.form, width, &own, blocks);
                for range in row[columns].chunks(RANGE_COLUMNS) {
                    rounding.round(range, |block| {
                        outs.take(1).for_each(|out| path.take_rounded(cpu, block, out))
                    });
                }
            });
        });
    }
}

/// The values of a row that lie in its `own` blocks, of so many in all.
fn columns_of(form: Form, width: usize, own: &Range<usize>, blocks: usize) -> [Range<usize>; 2] {
    if own.len() == blocks {
        return [0..width, 0..0];
    }
    let middle = width.div_ceil(form.parts());
    [0..middle, middle..width].map(|part| {
        let column = |block: usize| part.end.min(part.start + block * BLOCK_COLUMNS);
        column(own.start)..column(own.end)
    })
}
