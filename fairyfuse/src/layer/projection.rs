//! Linear layers that share an input, such as Q, K and V: one set of tables and one parallel loop.

use super::{Dense, Executor, Packed};
use crate::KernelSet;
use crate::kernel::layout::GROUP;
use crate::os::{Grain, SharedRows};

/// The most bytes of prepared input at a time, so that they stay in cache while the tiles go by.
const INPUT_BYTES: usize = 2 << 20;

pub(crate) enum Weights {
    Packed(Packed),
    Dense(Dense),
}

pub(crate) struct Linear {
    pub weights: Weights,
    pub bias: Option<Vec<f32>>,
}

impl Linear {
    /// Outputs and inputs.
    fn size(&self) -> (usize, usize) {
        match &self.weights {
            Weights::Packed(packed) => (packed.shape.outputs, packed.shape.inputs),
            Weights::Dense(dense) => (dense.outputs, dense.inputs),
        }
    }

    /// The weights that a pass reads.
    pub fn bytes(&self) -> &[u8] {
        match &self.weights {
            Weights::Packed(packed) => &packed.bytes,
            Weights::Dense(dense) => &dense.bytes,
        }
    }
}

pub(crate) struct Projection {
    pub layers: Vec<Linear>,
}

impl Projection {
    /// The outputs of all layers together.
    pub fn outputs(&self) -> usize {
        self.layers.iter().map(|layer| layer.size().0).sum()
    }

    /// Each layer, with the column at which its outputs start.
    fn placed(&self) -> impl Iterator<Item = (usize, &Linear)> {
        self.layers
            .iter()
            .scan(0, |next, layer| Some((std::mem::replace(next, *next + layer.size().0), layer)))
    }

    fn packed(&self) -> impl Iterator<Item = (usize, &Packed, Option<&[f32]>)> {
        self.placed().filter_map(|(column, layer)| match &layer.weights {
            Weights::Packed(packed) => Some((column, packed, layer.bias.as_deref())),
            Weights::Dense(_) => None,
        })
    }

    /// For each row of `x`, fills a row of `out` with every layer's outputs, side by side.
    pub fn apply<K: KernelSet>(&self, executor: &mut Executor, x: &[f32], out: &mut [f32]) {
        let out = SharedRows::new(out, self.outputs());
        for (column, layer) in self.placed() {
            if let Weights::Dense(dense) = &layer.weights {
                dense.multiply(executor, x, layer.bias.as_deref(), out.from(0, column));
            }
        }
        if let Some((_, first, _)) = self.packed().next() {
            let batch = (INPUT_BYTES / first.input_bytes(executor.cpu)).max(1);
            for (index, x) in x.chunks(batch * first.shape.inputs).enumerate() {
                first.prepare(executor, x);
                let grain = if x.len() == first.shape.inputs {
                    Grain { least: 4, most: GROUP }
                } else {
                    Grain { least: 1, most: 4 }
                };
                self.multiply_packed::<K>(executor, grain, out.from(index * batch, 0));
            }
        }
    }

    fn multiply_packed<K: KernelSet>(&self, executor: &mut Executor, grain: Grain, out: SharedRows<'_>) {
        let (cpu, input) = (executor.cpu, &*executor.input);
        let tiles = self.packed().map(|(_, packed, _)| packed.layout.tiles).sum();
        executor.team.for_ranges(tiles, grain, |mut taken| {
            for (column, packed, bias) in self.packed() {
                let tiles = packed.layout.tiles;
                packed.multiply::<K>(
                    cpu,
                    taken.start..taken.end.min(tiles),
                    input,
                    bias,
                    out.from(0, column),
                );
                taken = taken.start.saturating_sub(tiles)..taken.end.saturating_sub(tiles);
            }
        });
    }
}
