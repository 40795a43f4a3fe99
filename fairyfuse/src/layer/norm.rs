//! RMS norm and layer norm.

use super::Executor;
use crate::error::Result;
use crate::format::NormSpec;
use crate::kernel::{Cpu, vector};
use crate::os::Grain;

pub(crate) struct Norm {
    weight: Vec<f32>,
    /// A layer norm has one, and takes out the mean. An RMS norm does neither.
    bias: Option<Vec<f32>>,
    epsilon: f32,
}

impl Norm {
    /// `floats` reads a tensor by its name.
    pub fn load(spec: &NormSpec, epsilon: f32, floats: impl Fn(&str) -> Result<Vec<f32>>) -> Result<Self> {
        let (weight, bias) = spec.tensors();
        Ok(Self { weight: floats(&weight)?, bias: bias.as_deref().map(floats).transpose()?, epsilon })
    }

    pub fn apply(&self, executor: &mut Executor, x: &[f32], out: &mut [f32]) {
        let cpu = executor.cpu;
        let width = self.weight.len();
        executor.team.for_chunks(out, width, Grain::for_cost(width), |token, out| {
            out.copy_from_slice(&x[token * width..][..width]);
            self.apply_in_place(cpu, out);
        });
    }

    pub fn apply_in_place(&self, cpu: Cpu, x: &mut [f32]) {
        vector::normalize(cpu, x, &self.weight, self.epsilon, self.bias.is_some());
        if let Some(bias) = &self.bias {
            vector::add(cpu, x, bias);
        }
    }
}
