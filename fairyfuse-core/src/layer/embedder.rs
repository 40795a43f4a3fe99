//! All that blocks take from the tokens and their positions: the start of the residual stream, RoPE's angles, and the
//! blocks' own inputs.

use std::cell::RefCell;

use super::block::Scratch;
use super::{BlockSource, Executor, Rope};
use crate::error::Result;
use crate::kernel::{Cpu, vector};
use crate::os::{Aligned, Grain};

/// A matrix whose rows are looked up.
pub(crate) trait Table: Sync {
    fn look_up(&self, cpu: Cpu, row: usize, out: &mut [f32]);
}

/// A token in its sequence.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub token: u32,
    pub position: usize,
    /// Whether the sequence is a long one to LongRoPE.
    pub is_long: bool,
    /// One in the second text of a pair, for a BERT.
    pub token_type: usize,
}

pub(crate) struct Embedder<T> {
    pub embedding: T,
    factor: f32,
    hidden: usize,
    positions: Option<T>,
    /// A row for each type of token.
    types: Option<Vec<f32>>,
    /// With its width.
    own_inputs: Option<(T, usize)>,
    ropes: Vec<Rope>,
}

impl<T: Table> Embedder<T> {
    pub fn load(source: &impl BlockSource<Table = T>) -> Result<Self> {
        let config = source.config();
        let own_inputs = config.own_table().map(|spec| source.table(&spec).map(|table| (table, spec.inputs)));
        Ok(Self {
            embedding: source.table(&config.embedding())?,
            factor: config.embedding_factor,
            hidden: config.hidden,
            positions: config.position_table().map(|spec| source.table(&spec)).transpose()?,
            types: config.type_table().map(|spec| source.floats(&spec)).transpose()?,
            own_inputs: own_inputs.transpose()?,
            ropes: config.ropes().into_iter().map(Rope::new).collect(),
        })
    }

    /// Fills a row of `x` for each of `places`.
    pub fn embed(&self, executor: &Executor, places: impl Iterator<Item = Place>, x: &mut [f32]) {
        thread_local! {
            static POSITION: RefCell<Aligned<f32>> = RefCell::default();
        }
        let (cpu, rows) = (executor.cpu, x.chunks_mut(self.hidden));
        executor.team.for_each(places.zip(rows), Grain::for_cost(4 * self.hidden), |(place, x)| {
            self.embedding.look_up(cpu, place.token as usize, x);
            x.iter_mut().for_each(|x| *x *= self.factor);
            if let Some(types) = &self.types {
                // A model of one type gives it to both texts.
                vector::add(cpu, x, types.chunks(self.hidden).nth(place.token_type).unwrap_or(types));
            }
            if let Some(table) = &self.positions {
                POSITION.with_borrow_mut(|row| {
                    table.look_up(cpu, place.position, row.resize(self.hidden));
                    vector::add(cpu, x, row);
                });
            }
        });
    }

    /// Readies `scratch` for blocks that run on the tokens of `places`.
    pub fn prepare(
        &self,
        executor: &Executor,
        places: impl Iterator<Item = Place> + Clone,
        scratch: &mut Scratch,
    ) {
        let (cpu, tokens) = (executor.cpu, places.clone().count());
        scratch.angles.resize_with(self.ropes.len(), Aligned::default);
        for (rope, angles) in self.ropes.iter().zip(&mut scratch.angles) {
            rope.fill(&executor.team, places.clone(), angles);
        }
        if let Some((table, width)) = &self.own_inputs {
            self.embed(executor, places.clone(), scratch.embedded.resize(tokens * self.hidden));
            let rows = scratch.looked_up.resize(tokens * width).chunks_mut(*width);
            executor.team.for_each(places.zip(rows), Grain::for_cost(*width), |(place, row)| {
                table.look_up(cpu, place.token as usize, row);
            });
        }
    }
}
