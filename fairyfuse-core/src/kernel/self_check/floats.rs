//! A small job for each kind of kernel that works on floats.

use std::sync::LazyLock;

use half::f16;

use super::sample::random_values;
use crate::kernel::dense::{self, Floats};
use crate::kernel::{Cpu, hadamard, vector};

const WIDTH: usize = 128;
const ROWS: usize = 64;

static VALUES: LazyLock<Vec<f32>> = LazyLock::new(|| random_values(ROWS * WIDTH));
static HALVES: LazyLock<Vec<f16>> = LazyLock::new(|| VALUES.iter().copied().map(f16::from_f32).collect());

type Job = fn(Cpu) -> Vec<f32>;

pub const KERNELS: [(&str, Job); 3] = [("dense", dense), ("rotation", rotate), ("norms", norms)];

fn dense(cpu: Cpu) -> Vec<f32> {
    let mut y = Vec::new();
    let matrix = Floats::F16(&HALVES);
    dense::multiply(cpu, matrix, (0..ROWS, WIDTH), &VALUES[..WIDTH], &mut |_, _, products| {
        y.extend_from_slice(products)
    });
    y
}

fn rotate(cpu: Cpu) -> Vec<f32> {
    let mut x = VALUES.clone();
    hadamard::transform(cpu, &mut x, WIDTH);
    x
}

/// A norm, an activation and a softmax, one after the other.
fn norms(cpu: Cpu) -> Vec<f32> {
    let mut x = VALUES.clone();
    let mut y = VALUES.clone();
    vector::normalize(cpu, &VALUES, &VALUES, 1e-5, true, 0, &mut x);
    vector::activate(cpu, [1.0, 0.0], &x, Some(&VALUES), &mut y);
    vector::unnormalised_softmax(cpu, &mut y, 1.0);
    y
}
