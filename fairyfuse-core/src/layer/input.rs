//! The input of a linear layer.

use std::cell::RefCell;

use crate::os::{Aligned, Grain, SharedRows, Team};

/// Sets its last argument to the values of a row, from a column on.
type Fill<'a> = &'a (dyn Fn(usize, usize, &mut [f32]) + Sync);

/// Rows of values. A norm or an activation has no parallel loop of its own: it is an input that is computed, piece by
/// piece, by the thread that goes on to round that piece.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub rows: usize,
    pub width: usize,
    source: Source<'a>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Stored(&'a [f32]),
    Computed(Fill<'a>),
}

impl<'a> Input<'a> {
    pub fn stored(values: &'a [f32], width: usize) -> Self {
        Self { rows: values.len() / width, width, source: Source::Stored(values) }
    }

    /// What `fill` gives must not depend on how a row is cut into pieces.
    pub fn computed(rows: usize, width: usize, fill: Fill<'a>) -> Self {
        Self { rows, width, source: Source::Computed(fill) }
    }

    pub fn read(&self, row: usize, column: usize, out: &mut [f32]) {
        match self.source {
            Source::Stored(values) => out.copy_from_slice(&values[row * self.width + column..][..out.len()]),
            Source::Computed(fill) => fill(row, column, out),
        }
    }

    /// The same, where `order` has the input of each column, unless it is empty.
    pub(super) fn read_in_order(&self, row: usize, order: &[u32], column: usize, out: &mut [f32]) {
        thread_local! {
            static WHOLE: RefCell<Aligned<f32>> = RefCell::default();
        }
        if order.is_empty() {
            return self.read(row, column, out);
        }
        WHOLE.with_borrow_mut(|whole| {
            let whole = whole.resize(self.width);
            self.read(row, 0, whole);
            out.iter_mut().zip(&order[column..]).for_each(|(out, &input)| *out = whole[input as usize]);
        });
    }

    /// All its values. They are put into `room`, unless they are stored already.
    pub fn values<'r>(&self, team: &Team, room: &'r mut Aligned<f32>) -> &'r [f32]
    where
        'a: 'r,
    {
        if let Source::Stored(values) = self.source {
            return values;
        }
        self.store(team, room.resize(self.rows * self.width));
        room
    }

    /// Sets `out` to all its values.
    pub fn store(&self, team: &Team, out: &mut [f32]) {
        thread_local! {
            static PIECE: RefCell<Aligned<f32>> = RefCell::default();
        }
        const LEAST_COLUMNS: usize = 512;
        let pieces = team.parts_for(self.rows, self.width / LEAST_COLUMNS);
        let grain = Grain::for_cost(2 * self.width / pieces);
        if pieces == 1 {
            return team.for_chunks(out, self.width, grain, |row, out| self.read(row, 0, out));
        }
        let out = SharedRows::new(out, self.width);
        team.for_ranges(self.rows * pieces, grain, |taken| {
            PIECE.with_borrow_mut(|piece| {
                for at in taken {
                    let columns = Team::share(self.width, at % pieces, pieces);
                    self.read(at / pieces, columns.start, piece.resize(columns.len()));
                    out.write(at / pieces, columns.start, piece);
                }
            });
        });
    }
}
