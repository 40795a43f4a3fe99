//! Records what each projection's inputs are on sample text.

use std::collections::HashMap;

use ndarray::{Array2, s};
use serde::{Deserialize, Serialize};

use super::dense_pass::{DenseBlock, DensePass};
use super::expert_samples::ExpertSamples;
use super::product::as_rows;
use super::sample::Window;
use crate::error::Result;
use crate::format::ProjectionSpec;
use crate::layer::Branch;
use crate::quantize::SampleInputs;
use crate::source::Checkpoint;

/// The fewest tokens that an expert is given.
const LEAST_EXPERT_TOKENS: usize = 256;

/// The sample as it enters a block. Without values it has yet to be embedded.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Stream {
    block: usize,
    #[serde(skip)]
    pub values: Vec<f32>,
}

pub(crate) struct Calibration<'a> {
    pass: DensePass<'a>,
    /// The blocks that have not been run.
    blocks: std::ops::Range<usize>,
    /// By projection, the inputs in the last block that have not been taken.
    seen: HashMap<String, SampleInputs>,
    /// The last block, if it has experts.
    with_experts: Option<(DenseBlock, ExpertSamples)>,
}

impl<'a> Calibration<'a> {
    /// Takes the sample up where a `stream` of the same `windows` has it.
    pub fn new(checkpoint: &'a Checkpoint, windows: Vec<Window>, stream: &Stream) -> Result<Self> {
        let mut pass = DensePass::new(checkpoint, windows)?;
        let mut blocks = 0..checkpoint.config.blocks.len();
        if stream.values.len() == pass.stream.len() {
            pass.stream.copy_from_slice(&stream.values);
            blocks.start = stream.block;
        }
        Ok(Self { pass, blocks, seen: HashMap::new(), with_experts: None })
    }

    /// Unless later blocks also need the keys and values of earlier ones.
    pub fn stream(&self) -> Option<Stream> {
        (!self.pass.has_lent()).then(|| Stream { block: self.blocks.start, values: self.pass.stream.clone() })
    }

    /// The inputs of a projection. Projections must be asked for in the order of a pass.
    pub fn inputs(&mut self, spec: &ProjectionSpec) -> Result<SampleInputs> {
        loop {
            if let Some(inputs) = self.seen.remove(&spec.name).or_else(|| self.expert_inputs(spec)) {
                return Ok(inputs);
            }
            match self.blocks.next() {
                Some(index) => self.run_block(index)?,
                None => return self.pass.head_inputs(),
            }
        }
    }

    fn expert_inputs(&self, spec: &ProjectionSpec) -> Option<SampleInputs> {
        let (block, samples) = self.with_experts.as_ref()?;
        let experts = block.layers.experts()?;
        let expert = spec.matrices[0].id.expert?;
        let rows = if spec.name == experts.up.spec.name {
            samples.up_inputs().to_owned()
        } else if spec.name == experts.downs[expert].spec.name {
            samples.down_inputs(experts, expert, LEAST_EXPERT_TOKENS)
        } else {
            return None;
        };
        Some(SampleInputs { rows, sinks: Vec::new() })
    }

    fn run_block(&mut self, index: usize) -> Result<()> {
        let block = self.pass.block(index)?;
        let tokens = self.pass.tokens();
        self.seen.clear();
        self.with_experts = None;
        let mut recorded = HashMap::new();
        let mut samples = None;
        for &branch in block.layers.branches() {
            if branch == Branch::FeedForward {
                samples = ExpertSamples::new(&self.pass, &block);
            }
            self.pass.stream = self.pass.run(&block, branch, |projection, first, x, out| {
                let x_rows = as_rows(x, projection.spec.inputs());
                let inputs = recorded.entry(projection.spec.name.clone());
                let inputs = inputs.or_insert_with(|| Array2::zeros((tokens, x_rows.ncols())));
                inputs.slice_mut(s![first..first + x_rows.nrows(), ..]).assign(&x_rows);
                projection.apply(x, out);
            })?;
            for projection in block.layers.projections(branch) {
                if let Some((name, rows)) = recorded.remove_entry(&projection.spec.name) {
                    self.seen.insert(name, self.pass.sample(&block, projection, rows));
                }
            }
        }
        self.with_experts = samples.map(|samples| (block, samples));
        Ok(())
    }
}
