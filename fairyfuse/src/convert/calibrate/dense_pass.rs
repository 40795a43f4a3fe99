//! Runs sample text through the checkpoint's own weights, a block at a time.
//!
//! Only the residual stream is kept between blocks, so memory does not grow with depth.

use ndarray::Array2;

use super::dense_weights::{DenseProjection, DenseWeights, as_rows};
use super::sample::Window;
use crate::error::{Error, Result};
use crate::format::Positions;
use crate::kernel::{Cpu, Tuned, vector};
use crate::layer::{
    Activations, Arithmetic, BlockSource, Cache, Executor, Half, Input, Pass, Projector, Rope, Routes,
    Segment, TransformerBlock,
};
use crate::os::{Aligned, Team};
use crate::quantize::{Matrix, SampleInputs};
use crate::source::Checkpoint;

/// Windows that go through a block together.
const BATCH: usize = 4;

/// One block of the checkpoint.
pub(crate) struct DenseBlock {
    pub layers: TransformerBlock<DenseProjection>,
    index: usize,
}

pub(crate) struct DensePass<'a> {
    pub weights: DenseWeights<'a>,
    windows: Vec<Window>,
    /// The residual stream, with a row for each token of every window.
    pub stream: Vec<f32>,
    executor: Executor,
}

impl<'a> DensePass<'a> {
    /// Looks the tokens up in the embedding.
    pub fn new(checkpoint: &'a Checkpoint, windows: Vec<Window>) -> Result<Self> {
        let config = &checkpoint.config;
        let weights = DenseWeights(checkpoint);
        let embedding = weights.weight(&config.embedding())?;
        let positions = (config.positions == Positions::Learned)
            .then(|| weights.weight(&config.position_table()))
            .transpose()?;
        let team = Team::new(Some(rayon::current_num_threads().min(1024)), false)?;
        let executor = Executor::new(Tuned::of(Cpu::best()), team);

        let tokens: Vec<_> = windows.iter().flat_map(|window| window.iter().enumerate()).collect();
        let mut stream = vec![0.0; tokens.len() * config.hidden];
        let mut position_row = vec![0.0; config.hidden];
        for ((position, &token), x) in tokens.into_iter().zip(stream.chunks_mut(config.hidden)) {
            embedding.read_row(token as usize, x);
            if let Some(table) = &positions {
                table.read_row(position, &mut position_row);
                vector::add(executor.cpu, x, &position_row);
            }
        }
        embedding.release();
        Ok(Self { weights, windows, stream, executor })
    }

    pub fn tokens(&self) -> usize {
        self.windows.iter().map(Vec::len).sum()
    }

    /// Takes `rows` as the inputs of a `projection` of `block`. Only attention's keys and values have sinks.
    pub fn sample(
        &self,
        block: &DenseBlock,
        projection: &DenseProjection,
        rows: Array2<f32>,
    ) -> SampleInputs {
        let has_sinks = block.layers.attention_input().is_some_and(|input| std::ptr::eq(input, projection));
        let mut sinks = Vec::new();
        let mut first_token = 0;
        for window in self.windows.iter().filter(|_| has_sinks) {
            sinks.push(first_token);
            first_token += window.len();
        }
        SampleInputs { rows, sinks }
    }

    pub fn block(&self, index: usize) -> Result<DenseBlock> {
        Ok(DenseBlock { layers: TransformerBlock::load(&self.weights, index, index)?, index })
    }

    /// The stream after one `half` of `block`. For each projection that every token takes, `project` is called
    /// with it, the first of some tokens, their inputs, and the outputs to fill.
    pub fn run(
        &mut self,
        block: &DenseBlock,
        half: Half,
        project: impl FnMut(&DenseProjection, usize, &[f32], &mut [f32]),
    ) -> Result<Vec<f32>> {
        let config = self.weights.config();
        let Activations { mut branch, mut scratch, .. } = Activations::default();
        let mut projector = Watched { project, first_token: 0, inputs: Aligned::default() };
        let mut after = self.stream.clone();
        for windows in self.windows.chunks(BATCH) {
            let mut caches = vec![Cache::for_blocks(config, block.index..block.index + 1); windows.len()];
            let mut segments = Vec::new();
            for (cache, tokens) in caches.iter_mut().zip(windows) {
                cache.grow(tokens.len(), 0)?;
                segments.push(Segment { cache, tokens, scored: 0, drafted: 0 });
            }
            let positions = windows.iter().flat_map(|window| 0..window.len());
            let tokens = positions.clone().count();
            if let Positions::Rotary { theta, scaling } = &config.positions {
                Rope::new(config.rotary_dim(), *theta, scaling.as_ref()).fill(
                    &self.executor.team,
                    positions,
                    &mut scratch.angles,
                );
            }
            let x = &mut after[projector.first_token * config.hidden..][..tokens * config.hidden];
            let mut pass =
                Pass { executor: &mut self.executor, projector: &mut projector, scratch: &mut scratch };
            block.layers.apply(half, &mut pass, x, branch.resize(tokens * config.hidden), &mut segments);
            projector.first_token += tokens;
        }
        // The square must be finite too, since statistics are taken of it.
        if after.iter().all(|x| (x * x).is_finite()) { Ok(after) } else { Err(Error::NotFinite) }
    }

    /// The inputs of the head, once the stream has been through every block.
    pub fn head_inputs(&mut self) -> Result<SampleInputs> {
        let config = self.weights.config();
        let mut normed = vec![0.0; self.stream.len()];
        let norm = self.weights.norm(&config.final_norm())?;
        norm.with(self.executor.cpu, &self.stream, |input| input.store(&self.executor.team, &mut normed));
        Ok(SampleInputs { rows: as_rows(&normed, config.hidden).to_owned(), sinks: Vec::new() })
    }
}

/// Hands projections to the caller of [`DensePass::run`], and runs experts itself, one at a time.
struct Watched<F> {
    project: F,
    first_token: usize,
    inputs: Aligned<f32>,
}

impl<F: FnMut(&DenseProjection, usize, &[f32], &mut [f32])> Projector<DenseProjection> for Watched<F> {
    fn arithmetic(&self) -> Arithmetic {
        Arithmetic::Exact
    }

    fn project(
        &mut self,
        executor: &mut Executor,
        projection: &DenseProjection,
        x: Input<'_>,
        out: &mut [f32],
    ) {
        (self.project)(projection, self.first_token, x.values(&executor.team, &mut self.inputs), out);
    }

    fn project_up(
        &mut self,
        executor: &mut Executor,
        up: &DenseProjection,
        routes: &Routes,
        x: Input<'_>,
        out: &mut [f32],
    ) {
        let x = x.values(&executor.team, &mut self.inputs);
        let inputs = up.spec.inputs();
        let outputs = 2 * up.spec.matrices[0].outputs;
        for group in routes.groups() {
            let rows = group.rows.clone().flat_map(|row| &x[routes.token_of(row) * inputs..][..inputs]);
            let out = &mut out[group.rows.start * outputs..group.rows.end * outputs];
            up.apply_expert(group.expert, &rows.copied().collect::<Vec<_>>(), out);
        }
    }

    fn project_down(
        &mut self,
        executor: &mut Executor,
        downs: &[DenseProjection],
        routes: &Routes,
        x: Input<'_>,
        out: &mut [f32],
    ) {
        let x = x.values(&executor.team, &mut self.inputs);
        for group in routes.groups() {
            let down = &downs[group.expert];
            let values = |width: usize| group.rows.start * width..group.rows.end * width;
            down.apply(&x[values(down.spec.inputs())], &mut out[values(down.spec.outputs())]);
        }
    }
}
