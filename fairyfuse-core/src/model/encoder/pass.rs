//! Takes passages through an encoder's blocks, a few at a time, and pools their hidden states.

use std::sync::{Mutex, PoisonError};

use crate::error::Result;
use crate::format::{ModelFile, Pooling, PoolingConfig};
use crate::kernel::{Routines, Tuned, vector};
use crate::layer::{
    Arithmetic, BlockSource, Cache, Embedder, Embedding, Input, MOST_TOKENS, Norm, Place, Projection,
    Segment, Slot, TransformerBlock,
};
use crate::model::load::Loader;
use crate::model::{LoadOptions, RunState};
use crate::os::{Grain, Team, Watch};
use crate::text::Passage;

/// Scratch memory for more tokens than this is given back after use.
const MOST_KEPT_TOKENS: usize = 2048;

pub(super) struct Network {
    pub watch: Watch,
    tuned: Tuned,
    pub team: Team,
    arithmetic: Arithmetic,
    /// An empty one.
    cache: Cache,
    embedder: Embedder<Embedding>,
    blocks: Vec<TransformerBlock<Projection>>,
    norm: Norm,
    pooling: Pooling,
    /// Each with whether a tanh follows it.
    dense: Vec<(Projection, bool)>,
    /// A team of the calling thread alone.
    alone: Team,
    /// Scratch memory that no thread is using. Fresh memory is slow.
    spare: Mutex<Vec<RunState>>,
}

impl Network {
    pub fn load(
        file: &ModelFile,
        pooling: &PoolingConfig,
        options: &LoadOptions,
        kernels: &'static Routines,
    ) -> Result<Self> {
        let (config, tuned, team) = (&file.manifest.config, options.tuned()?, options.team()?);
        options.missing(kernels, &file.packed_layers()?)?;
        let loader = Loader { file, options, tuned, team: team.clone(), kernels };
        let block = |index| TransformerBlock::load(&loader, index, Slot::default());
        let dense = config.dense_layers().into_iter().zip(&pooling.dense);
        Ok(Self {
            watch: file.watch()?,
            alone: Team::new(Some(1), false)?,
            spare: Mutex::default(),
            tuned,
            team,
            arithmetic: if options.may_round(&tuned) { Arithmetic::Int8 } else { Arithmetic::Exact },
            cache: Cache::for_turns(config, options.cache_format(&tuned, None)?),
            embedder: Embedder::load(&loader)?,
            blocks: (0..config.blocks.len()).map(block).collect::<Result<_>>()?,
            norm: loader.norm(&config.final_norm())?,
            pooling: pooling.mode,
            dense: dense
                .map(|(spec, layer)| Ok((loader.projection(&spec)?, layer.tanh)))
                .collect::<Result<_>>()?,
        })
    }

    /// The length of a result.
    pub fn width(&self) -> usize {
        self.dense.last().map_or(self.norm.width(), |(layer, _)| layer.all().outputs())
    }

    /// While there are enough passes, each thread takes whole ones, and never waits for another. They share the rest.
    pub fn run(&self, passages: &[Passage]) -> Result<Vec<Vec<f32>>> {
        let mut passes: Vec<_> =
            in_passes(passages, MOST_TOKENS).map(|passages| (passages, Ok(Vec::new()))).collect();
        let shared = passes.len() % self.team.size();
        let (shared, own) = passes.split_at_mut(shared);
        // This is done for the calling thread of any pass, and a failure would cost only speed.
        let _ = self.team.seat_caller();
        self.team.for_chunks(own, 1, Grain::ONE, |_, pass| pass[0].1 = self.pass(&self.alone, pass[0].0));
        shared.iter_mut().for_each(|(passages, pooled)| *pooled = self.pass(&self.team, passages));
        let pooled: Vec<_> = passes.into_iter().map(|(_, pooled)| pooled).collect::<Result<_>>()?;
        Ok(pooled.iter().flat_map(|rows| rows.chunks(self.width())).map(Vec::from).collect())
    }

    fn pass(&self, team: &Team, passages: &[Passage]) -> Result<Vec<f32>> {
        let spare = || self.spare.lock().unwrap_or_else(PoisonError::into_inner);
        let mut state = spare().pop().unwrap_or_else(|| RunState::new(self.tuned, team));
        state.executor.team = team.clone();
        self.find_hidden_states(&mut state, passages)?;
        let pooled = self.pool(&mut state, passages);
        spare().extend((passages[0].tokens.len() <= MOST_KEPT_TOKENS).then_some(state));
        Ok(pooled)
    }

    fn find_hidden_states(&self, state: &mut RunState, passages: &[Passage]) -> Result<()> {
        self.watch.check()?;
        let mut caches = vec![self.cache.clone(); passages.len()];
        let mut segments = Vec::new();
        for (cache, Passage { tokens, .. }) in caches.iter_mut().zip(passages) {
            cache.aim_at(tokens.len());
            cache.grow(tokens.len(), 0)?;
            segments.push(Segment { cache, tokens, scored: 0, drafted: 0 });
        }
        let places = segments.iter().zip(passages).flat_map(|(segment, passage)| {
            segment
                .places()
                .map(|place| Place { token_type: usize::from(place.position >= passage.second), ..place })
        });
        let x = state.activations.x.resize(places.clone().count() * self.norm.width());
        self.embedder.embed(&state.executor, places.clone(), x);
        self.embedder.prepare(&state.executor, places, &mut state.activations.scratch);
        state.run(&self.blocks, &mut segments, self.arithmetic)?;
        self.norm.apply_to_rows(&state.executor, &mut state.activations.x);
        Ok(())
    }

    /// A row for each passage.
    fn pool(&self, state: &mut RunState, passages: &[Passage]) -> Vec<f32> {
        let (cpu, hidden) = (self.tuned.cpu(), self.norm.width());
        let mut states = &state.activations.x[..];
        let mut pooled = vec![0.0; passages.len() * hidden];
        for (passage, out) in passages.iter().zip(pooled.chunks_mut(hidden)) {
            let own;
            (own, states) = states.split_at(passage.tokens.len() * hidden);
            match self.pooling {
                Pooling::First => out.copy_from_slice(&own[..hidden]),
                Pooling::Last => out.copy_from_slice(&own[own.len() - hidden..]),
                Pooling::Mean => own
                    .chunks(hidden)
                    .for_each(|row| vector::add_scaled(cpu, out, row, (passage.tokens.len() as f32).recip())),
                Pooling::Max => {
                    let largest = |column: usize| {
                        own[column..].iter().step_by(hidden).copied().fold(f32::MIN, f32::max)
                    };
                    out.iter_mut().enumerate().for_each(|(column, out)| *out = largest(column));
                }
            }
        }
        self.dense.iter().fold(pooled, |rows, (layer, has_tanh)| {
            let mut out = vec![0.0; passages.len() * layer.all().outputs()];
            let input = Input::stored(&rows, rows.len() / passages.len());
            layer.all().apply(&mut state.executor, Arithmetic::Exact, input, &mut out);
            out.iter_mut().filter(|_| *has_tanh).for_each(|x| *x = x.tanh());
            out
        })
    }
}

/// A passage stays whole, with as many of its neighbours as keep them within the `most` tokens.
pub(super) fn in_passes(mut passages: &[Passage], most: usize) -> impl Iterator<Item = &[Passage]> {
    std::iter::from_fn(move || {
        let mut tokens = 0;
        let fitting = passages.iter().take_while(|passage| {
            tokens += passage.tokens.len();
            tokens <= most
        });
        passages.split_off(..fitting.count().max(1))
    })
}
