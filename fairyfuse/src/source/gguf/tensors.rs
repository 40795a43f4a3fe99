//! A GGUF file's tensors, in the places that its family gives.

use std::collections::BTreeSet;

use fairyfuse_families::{Family, Placement};

use super::parts::Parts;
use crate::error::Result;
use crate::format::{Config, TensorSpec};
use crate::source::{Tensor, Tensors};

pub(super) struct GgufTensors {
    pub parts: Parts,
    pub family: &'static Family,
    /// The matrices whose columns the converter left in their order, since they are rotated.
    pub with_columns_in_order: BTreeSet<String>,
}

impl GgufTensors {
    pub fn placement(&self, config: &Config, spec: &TensorSpec) -> Placement {
        let mut placement = self.family.in_gguf(config, spec).choose(|name| self.parts.shape(name).is_some());
        placement.columns.take_if(|_| self.with_columns_in_order.contains(&placement.name));
        placement
    }
}

impl Tensors for GgufTensors {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        self.parts.tensor(self.placement(config, spec))
    }
}
