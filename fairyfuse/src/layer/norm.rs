//! RMS norm and layer norm.

use super::Executor;
use crate::kernel::{Cpu, vector};
use crate::os::Grain;

pub(crate) struct Norm {
    weight: Vec<f32>,
    /// A layer norm has one, and takes out the mean. An RMS norm does neither.
    bias: Option<Vec<f32>>,
    epsilon: f32,
}

impl Norm {
    pub fn new(weight: Vec<f32>, bias: Option<Vec<f32>>, epsilon: f32) -> Self {
        Self { weight, bias, epsilon }
    }

    pub fn apply(&self, executor: &mut Executor, x: &[f32], out: &mut [f32]) {
        let cpu = executor.cpu;
        let width = self.weight.len();
        executor.team.for_chunks(out, width, Grain::for_cost(width), |token, out| {
            out.copy_from_slice(&x[token * width..][..width]);
            self.apply_in_place(cpu, out);
        });
    }

    pub fn apply_to_rows(&self, executor: &Executor, x: &mut [f32]) {
        let width = self.weight.len();
        executor
            .team
            .for_chunks(x, width, Grain::for_cost(width), |_, x| self.apply_in_place(executor.cpu, x));
    }

    pub fn apply_in_place(&self, cpu: Cpu, x: &mut [f32]) {
        vector::normalize(cpu, x, &self.weight, self.epsilon, self.bias.is_some());
        if let Some(bias) = &self.bias {
            vector::add(cpu, x, bias);
        }
    }
}
