//! Where a block's weights come from.

use crate::error::Result;
use crate::format::{BlockSpec, Config, MatrixSpec, NormSpec, ProjectionSpec, Role, TensorSpec};
use crate::layer::Norm;

/// A model file, or a checkpoint.
pub(crate) trait BlockSource {
    type Projection;
    /// What rows are looked up in.
    type Table;

    fn config(&self) -> &Config;
    fn floats(&self, spec: &TensorSpec) -> Result<Vec<f32>>;
    fn projection(&self, spec: &ProjectionSpec) -> Result<Self::Projection>;
    fn table(&self, spec: &MatrixSpec) -> Result<Self::Table>;

    fn norm(&self, spec: &NormSpec) -> Result<Norm> {
        let bias = spec.bias_tensor().map(|bias| self.floats(&bias)).transpose()?;
        Ok(Norm::new(self.floats(&spec.weight_tensor())?, bias, self.config().norm_epsilon))
    }
}

/// The weights of one block, by their roles. What is not optional must follow from the block's description.
pub(super) struct BlockWeights<'a, S> {
    source: &'a S,
    spec: BlockSpec<'a>,
}

const DESCRIBED: &str = "a block has the parts that its description lists";

impl<'a, S: BlockSource> BlockWeights<'a, S> {
    pub fn new(source: &'a S, index: usize) -> Self {
        Self { source, spec: source.config().block(index) }
    }

    pub fn config(&self) -> &Config {
        self.source.config()
    }

    pub fn optional_floats(&self, role: Role) -> Result<Option<Vec<f32>>> {
        self.spec.floats(role, false).map(|spec| self.source.floats(spec)).transpose()
    }

    pub fn optional_bias(&self, role: Role) -> Result<Option<Vec<f32>>> {
        self.spec.floats(role, true).map(|spec| self.source.floats(spec)).transpose()
    }

    pub fn floats(&self, role: Role) -> Result<Vec<f32>> {
        Ok(self.optional_floats(role)?.expect(DESCRIBED))
    }

    /// The weights of a convolution of so many `taps`, as `[tap][channel]` with the earliest position first.
    pub fn by_tap(&self, role: Role, taps: usize) -> Result<Vec<f32>> {
        let by_channel = self.floats(role)?;
        Ok((0..taps).flat_map(|tap| by_channel[tap..].iter().step_by(taps)).copied().collect())
    }

    pub fn optional_norm(&self, role: Role) -> Result<Option<Norm>> {
        let Some(weight) = self.optional_floats(role)? else { return Ok(None) };
        Ok(Some(Norm::new(weight, self.optional_bias(role)?, self.config().norm_epsilon)))
    }

    pub fn norm(&self, role: Role) -> Result<Norm> {
        Ok(self.optional_norm(role)?.expect(DESCRIBED))
    }

    /// The one that has a matrix of this `role`.
    pub fn projection(&self, role: Role) -> Result<S::Projection> {
        self.source.projection(self.spec.projections(role).next().expect(DESCRIBED))
    }

    /// All that do.
    pub fn projections(&self, role: Role) -> Result<Vec<S::Projection>> {
        self.spec.projections(role).map(|spec| self.source.projection(spec)).collect()
    }
}
