//! Records what each projection's inputs are on sample text.

use std::collections::HashMap;

use ndarray::{Array2, s};

use super::dense_pass::{DensePass, as_rows};
use super::sample::Window;
use crate::error::Result;
use crate::quantize::SampleInputs;
use crate::source::Checkpoint;

pub(super) struct Calibration<'a> {
    pass: DensePass<'a>,
    /// The blocks that have not been run.
    blocks: std::ops::Range<usize>,
    /// By projection, the inputs in the last block that have not been taken.
    seen: HashMap<String, SampleInputs>,
}

impl<'a> Calibration<'a> {
    pub fn new(checkpoint: &'a Checkpoint, windows: Vec<Window>) -> Result<Self> {
        Ok(Self {
            pass: DensePass::new(checkpoint, windows)?,
            blocks: 0..checkpoint.config.blocks,
            seen: HashMap::new(),
        })
    }

    /// The inputs of the projection `name`. Projections must be asked for in the order of a pass.
    pub fn inputs(&mut self, name: &str) -> Result<SampleInputs> {
        loop {
            if let Some(inputs) = self.seen.remove(name) {
                return Ok(inputs);
            }
            match self.blocks.next() {
                Some(index) => self.run_block(index)?,
                None => return self.pass.head_inputs(),
            }
        }
    }

    fn run_block(&mut self, index: usize) -> Result<()> {
        let block = self.pass.block(index)?;
        let tokens = self.pass.tokens();
        self.seen.clear();
        let mut recorded = HashMap::new();
        self.pass.stream = self.pass.run(&block, |projection, first, x, out| {
            let x_rows = as_rows(x, projection.spec.inputs());
            let inputs = recorded.entry(projection.spec.name.clone());
            let inputs = inputs.or_insert_with(|| Array2::zeros((tokens, x_rows.ncols())));
            inputs.slice_mut(s![first..first + x_rows.nrows(), ..]).assign(&x_rows);
            projection.apply(x, out);
        })?;
        for (position, projection) in block.projections.iter().enumerate() {
            if let Some((name, rows)) = recorded.remove_entry(&projection.spec.name) {
                self.seen.insert(name, self.pass.sample(position, rows));
            }
        }
        Ok(())
    }
}
