//! The tensors of a layer on a grid.

use safetensors::Dtype;

use super::tensor_names::{GRID, INPUT_ORDER, SCHEME};
use super::{MatrixSpec, ModelFile, ProjectionSpec};
use crate::error::Result;
use crate::kernel::Shape;
use crate::kernel::grid::GridLayout;
use crate::os::Bytes;

#[derive(Clone)]
pub(crate) struct GridWeights {
    /// Its stages are the bits of a code.
    pub shape: Shape,
    pub layout: GridLayout,
    pub bytes: Bytes,
}

impl ModelFile {
    /// The weights of `spec`, if they lie on a grid.
    pub fn grid(&self, spec: &MatrixSpec) -> Result<Option<GridWeights>> {
        let name = spec.tensor(SCHEME);
        let Ok(json) = self.blob(&name) else { return Ok(None) };
        let layout = serde_json::from_slice(&json)
            .ok()
            .and_then(|scheme| GridLayout::new(scheme, spec.outputs, spec.inputs))
            .ok_or_else(|| {
                self.invalid(&format!("tensor {name} describes no grid that this layer can have"))
            })?;
        Ok(Some(GridWeights {
            shape: Shape::new(spec.outputs, spec.inputs, layout.scheme().bits),
            layout,
            bytes: self.tensor(&spec.tensor(GRID), &[Dtype::U8], &[layout.bytes()])?.bytes,
        }))
    }

    /// For each column of the grids of a projection, its input. Empty if they are in order.
    pub(super) fn input_order(&self, spec: &ProjectionSpec) -> Result<Vec<u32>> {
        let name = spec.tensor(INPUT_ORDER);
        if !self.has(&name) {
            return Ok(Vec::new());
        }
        let order = self.integers(&name, spec.inputs())?;
        let mut sorted = order.clone();
        sorted.sort_unstable();
        if sorted.into_iter().ne(0..order.len() as u32) {
            return Err(self.invalid(&format!("tensor {name} does not name each input once")));
        }
        Ok(order)
    }
}
