//! Takes passages through an encoder's blocks, a few at a time, and pools their hidden states.

use crate::error::Result;
use crate::format::{ModelFile, Pooling, PoolingConfig};
use crate::kernel::{Routines, Tuned, vector};
use crate::layer::{
    Arithmetic, BlockSource, Cache, Embedder, Embedding, Input, MOST_TOKENS, Norm, Place, Projection,
    Segment, Slot, TransformerBlock,
};
use crate::model::load::Loader;
use crate::model::{LoadOptions, RunState};
use crate::os::{Team, Watch};
use crate::text::Passage;

/// Scratch memory for more tokens than this is given back after use.
const MOST_KEPT_TOKENS: usize = 2048;

pub(super) struct Network {
    pub watch: Watch,
    tuned: Tuned,
    team: Team,
    arithmetic: Arithmetic,
    /// An empty one.
    cache: Cache,
    embedder: Embedder<Embedding>,
    blocks: Vec<TransformerBlock<Projection>>,
    norm: Norm,
    pooling: Pooling,
    /// Each with whether a tanh follows it.
    dense: Vec<(Projection, bool)>,
}

/// Scratch memory.
pub(super) struct Room {
    state: RunState,
    most_tokens: usize,
}

impl Room {
    pub fn is_worth_keeping(&self) -> bool {
        self.most_tokens <= MOST_KEPT_TOKENS
    }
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

    pub fn room(&self) -> Room {
        Room { state: RunState::new(self.tuned, &self.team), most_tokens: 0 }
    }

    /// The length of a result.
    pub fn width(&self) -> usize {
        self.dense.last().map_or(self.norm.width(), |(layer, _)| layer.all().outputs())
    }

    /// A passage goes through whole, with as many of its neighbours as fit in a pass.
    pub fn run(&self, room: &mut Room, mut passages: &[Passage]) -> Result<Vec<Vec<f32>>> {
        let mut vectors = Vec::with_capacity(passages.len());
        while !passages.is_empty() {
            let mut tokens = 0;
            let fitting = passages.iter().take_while(|passage| {
                tokens += passage.tokens.len();
                tokens <= MOST_TOKENS
            });
            let (now, later) = passages.split_at(fitting.count().max(1));
            room.most_tokens = room.most_tokens.max(now[0].tokens.len());
            self.find_hidden_states(&mut room.state, now)?;
            vectors.extend(self.pool(&mut room.state, now).chunks(self.width()).map(Vec::from));
            passages = later;
        }
        Ok(vectors)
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
