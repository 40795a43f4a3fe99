//! RMS norm and layer norm.

use std::cell::RefCell;

use super::{Executor, Input};
use crate::kernel::{Cpu, vector};
use crate::os::{Aligned, Grain};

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

    pub fn width(&self) -> usize {
        self.weight.len()
    }

    /// Sets `out` to one normalised `row` of `x`, from a `column` on.
    pub fn apply(&self, cpu: Cpu, x: &[f32], row: usize, column: usize, out: &mut [f32]) {
        let x = &x[row * self.width()..][..self.width()];
        vector::normalize(cpu, x, &self.weight, self.epsilon, self.bias.is_some(), column, out);
        if let Some(bias) = &self.bias {
            vector::add(cpu, out, &bias[column..]);
        }
    }

    /// Normalises each row of `x` in its place.
    pub fn apply_to_rows(&self, executor: &Executor, x: &mut [f32]) {
        thread_local! {
            static ROW: RefCell<Aligned<f32>> = RefCell::default();
        }
        let cpu = executor.cpu;
        executor.team.for_chunks(x, self.width(), Grain::for_cost(self.width()), |_, x| {
            ROW.with_borrow_mut(|row| {
                row.resize(x.len()).copy_from_slice(x);
                self.apply(cpu, row, 0, 0, x);
            });
        });
    }

    /// Calls `take` with the normalised rows of `x`.
    pub fn with<T>(&self, cpu: Cpu, x: &[f32], take: impl FnOnce(Input<'_>) -> T) -> T {
        let fill = |row, column, out: &mut [f32]| self.apply(cpu, x, row, column, out);
        take(Input::computed(x.len() / self.width(), self.width(), &fill))
    }
}
