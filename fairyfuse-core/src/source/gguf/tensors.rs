//! A GGUF file's tensors, in the places that its family gives.

use std::collections::{BTreeSet, HashMap};

use fairyfuse_families::{Family, Placement};

use super::parts::Parts;
use crate::error::Result;
use crate::format::{Config, Role, TensorSpec};
use crate::source::weights::encoded::check_shape;
use crate::source::{Tensor, Tensors};

pub(super) struct GgufTensors {
    pub parts: Parts,
    pub family: &'static Family,
    /// The matrices whose columns the converter left in their order, since they are rotated.
    pub with_columns_in_order: BTreeSet<String>,
    /// By the name of some small floats, that of their scale.
    pub scales: HashMap<String, String>,
}

impl GgufTensors {
    pub fn placement(&self, config: &Config, spec: &TensorSpec) -> Placement {
        let mut placement = self.family.in_gguf(config, spec).choose(|name| self.parts.shape(name).is_some());
        placement.columns.take_if(|_| self.with_columns_in_order.contains(&placement.name));
        placement
    }

    /// Checks that each tensor is there, with a type and a shape that will do.
    pub fn check(&self, config: &Config) -> Result<()> {
        let is_tied = |spec: &TensorSpec| config.tied && spec.id.role == Role::Head && spec.shape.len() == 2;
        let mut stored = config.tensors().filter(|spec| !is_tied(spec));
        stored.try_for_each(|spec| self.parts.check(&self.placement(config, &spec)))
    }
}

impl Parts {
    /// The same for the tensor of one `placement`.
    pub(super) fn check(&self, placement: &Placement) -> Result<()> {
        let file = self.holder(&placement.name);
        let (encoding, shape) = file.describe(&placement.name)?;
        check_shape(&file.path, placement, encoding, shape)
    }
}

impl Tensors for GgufTensors {
    fn get(&self, config: &Config, spec: &TensorSpec) -> Result<Tensor> {
        let placement = self.placement(config, spec);
        let Some(name) = self.scales.get(&placement.name) else { return self.parts.tensor(placement) };
        // A stack of experts has a scale for each.
        let (count, own) = match placement.shape[..] {
            [count, rows, _] => (count, placement.span.start / rows),
            _ => (1, 0),
        };
        let scales = self.parts.tensor(Placement::whole(name.clone(), &[count]))?.to_vec();
        self.parts.tensor(placement)?.scaled(scales[own])
    }
}
