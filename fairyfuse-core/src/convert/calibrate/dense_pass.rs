//! Runs sample text through the checkpoint's own weights, a block at a time.
//!
//! Only the residual stream is kept between blocks, with any keys and values that later ones borrow,
//! so memory does not grow with depth.

use std::collections::HashMap;

use ndarray::Array2;

use super::dense_weights::{DenseProjection, DenseWeights};
use super::product::as_rows;
use super::sample::Window;
use crate::error::{Error, Result};
use crate::format::Config;
use crate::kernel::{Cpu, Tuned};
use crate::layer::{
    Activations, Arithmetic, BlockSource, Branch, Cache, Embedder, Executor, Input, Norm, Pass, Place,
    Projector, Routes, Segment, Slot, TransformerBlock,
};
use crate::model::LoadOptions;
use crate::os::Aligned;
use crate::quantize::{Matrix, SampleInputs};
use crate::source::{Checkpoint, Tensor};

/// Windows that go through a block together.
const BATCH: usize = 8;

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
    /// Kept from run to run, since fresh memory is slow.
    room: Activations,
    embedder: Embedder<Tensor>,
    /// By block, the cache of each window, if later blocks borrow it.
    lent: HashMap<usize, Vec<Cache>>,
}

impl<'a> DensePass<'a> {
    /// Looks the tokens up in the embedding.
    pub fn new(checkpoint: &'a Checkpoint, windows: Vec<Window>) -> Result<Self> {
        let config = &checkpoint.config;
        let weights = DenseWeights(checkpoint);
        let embedder = Embedder::load(&weights)?;
        let team = LoadOptions::for_conversion().team()?;
        let executor = Executor::new(Tuned::of(Cpu::best()), team);

        let tokens = windows.iter().flat_map(|window| window.iter().enumerate());
        let mut stream = vec![0.0; tokens.clone().count() * config.hidden];
        embedder.embed(
            &executor,
            tokens.map(|(position, &token)| Place { token, position, is_long: false, token_type: 0 }),
            &mut stream,
        );
        embedder.embedding.release();
        Ok(Self {
            weights,
            windows,
            stream,
            executor,
            room: Activations::default(),
            embedder,
            lent: HashMap::new(),
        })
    }

    pub fn has_lent(&self) -> bool {
        !self.lent.is_empty()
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
        Ok(DenseBlock { layers: TransformerBlock::load(&self.weights, index, Slot::default())?, index })
    }

    /// The stream after one `branch` of `block`. For each projection that every token takes, `project` is called
    /// with it, the first of some tokens, their inputs, and the outputs to fill.
    pub fn run(
        &mut self,
        block: &DenseBlock,
        branch: Branch,
        project: impl FnMut(&DenseProjection, usize, &[f32], &mut [f32]),
    ) -> Result<Vec<f32>> {
        let config = self.weights.config();
        let Activations { x: inputs, branch: out, scratch } = &mut self.room;
        let projector = &mut Watched { project, first_token: 0, inputs };
        let mut after = self.stream.clone();
        let lends =
            branch == Branch::Mixer && config.blocks.iter().any(|other| other.lender() == Some(block.index));
        let mut to_lend = Vec::new();
        for (batch, windows) in self.windows.chunks(BATCH).enumerate() {
            let mut caches = caches(config, &self.lent, block, (batch, windows))?;
            let pairs = caches.iter_mut().zip(windows);
            let mut segments: Vec<_> =
                pairs.map(|(cache, tokens)| Segment { cache, tokens, scored: 0, drafted: 0 }).collect();
            self.embedder.prepare(&self.executor, segments.iter().flat_map(Segment::places), scratch);
            let tokens: usize = windows.iter().map(Vec::len).sum();
            let x = &mut after[projector.first_token * config.hidden..][..tokens * config.hidden];
            let mut pass = Pass { executor: &mut self.executor, projector, scratch };
            block.layers.apply(branch, &mut pass, x, out.resize(tokens * config.hidden), &mut segments);
            projector.first_token += tokens;
            to_lend.extend(caches.into_iter().filter(|_| lends));
        }
        if lends {
            // Later runs of the same block have noise in them.
            self.lent.entry(block.index).or_insert(to_lend);
        }
        // The square must be finite too, since statistics are taken of it.
        if after.iter().all(|x| (x * x).is_finite()) { Ok(after) } else { Err(Error::NotFinite) }
    }

    /// The stream after a `norm`.
    pub fn normed(&self, norm: &Norm) -> Array2<f32> {
        let mut normed = vec![0.0; self.stream.len()];
        norm.with(self.executor.cpu, &self.stream, |input| input.store(&self.executor.team, &mut normed));
        as_rows(&normed, norm.width()).to_owned()
    }

    /// The inputs of the head, once the stream has been through every block.
    pub fn head_inputs(&self) -> Result<SampleInputs> {
        let norm = self.weights.norm(&self.weights.config().final_norm())?;
        Ok(SampleInputs { rows: self.normed(&norm), sinks: Vec::new() })
    }
}

/// For each of the `windows` of one `batch`, a cache that has grown by its tokens.
fn caches(
    config: &Config,
    lent: &HashMap<usize, Vec<Cache>>,
    block: &DenseBlock,
    (batch, windows): (usize, &[Window]),
) -> Result<Vec<Cache>> {
    if let Some(lender) = config.blocks[block.index].lender() {
        return Ok(lent[&lender][batch * BATCH..][..windows.len()].to_vec());
    }
    let grown = |window: &Window| {
        let mut cache = Cache::for_block(config, block.index);
        cache.aim_at(window.len());
        cache.grow(window.len(), 0).map(|()| cache)
    };
    windows.iter().map(grown).collect()
}

/// Hands projections to the caller of [`DensePass::run`], and runs experts itself, one at a time.
struct Watched<'a, F> {
    project: F,
    first_token: usize,
    inputs: &'a mut Aligned<f32>,
}

impl<F: FnMut(&DenseProjection, usize, &[f32], &mut [f32])> Projector<DenseProjection> for Watched<'_, F> {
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
        (self.project)(projection, self.first_token, x.values(&executor.team, self.inputs), out);
    }

    fn project_up(
        &mut self,
        executor: &mut Executor,
        up: &DenseProjection,
        routes: &Routes,
        x: Input<'_>,
        out: &mut [f32],
    ) {
        let x = x.values(&executor.team, self.inputs);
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
        let x = x.values(&executor.team, self.inputs);
        for group in routes.groups() {
            let down = &downs[group.expert];
            let values = |width: usize| group.rows.start * width..group.rows.end * width;
            down.apply(&x[values(down.spec.inputs())], &mut out[values(down.spec.outputs())]);
        }
    }
}
