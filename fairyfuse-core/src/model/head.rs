//! The output matrix, which turns hidden states into logits.

use std::ops::Range;

use super::RunState;
use crate::format::Config;
use crate::kernel::vector;
use crate::layer::{Arithmetic, Input, Linear, Operation, Projection};
use crate::os::Grain;

pub(crate) struct Head {
    projection: Projection,
    divisor: f32,
    cap: Option<f32>,
}

impl Head {
    pub fn new(projection: Projection, config: &Config) -> Self {
        Self { projection, divisor: config.logit_divisor, cap: config.logit_cap }
    }

    pub fn layer(&self) -> &Linear {
        &self.projection.layers[0]
    }

    /// Sets the logits in `state` from its hidden states. With `only` some runs of tiles, the other tokens get the lowest.
    pub fn score(&self, state: &mut RunState, arithmetic: Arithmetic, only: Option<&[Range<usize>]>) {
        const CHUNK: usize = 1 << 13;
        let RunState { executor, activations, logits, .. } = state;
        let x = Input::stored(&activations.x, self.layer().inputs());
        let logits = logits.resize(x.rows * self.layer().outputs());
        match only {
            _ if x.rows == 0 => {}
            None => self.projection.all().apply(executor, arithmetic, x, logits),
            Some(runs) => {
                logits.fill(f32::NEG_INFINITY);
                self.projection.all().apply_tiles(executor, arithmetic, runs, x, logits);
            }
        }
        if self.divisor != 1.0 || self.cap.is_some() {
            executor.team.for_chunks(logits, CHUNK, Grain::ONE, |_, logits| {
                vector::divide_and_cap(executor.cpu, logits, self.divisor, self.cap);
            });
        }
        activations.scratch.stopwatch.lap(Operation::Head);
    }
}
