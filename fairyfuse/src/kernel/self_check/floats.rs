//! A small job for each kind of kernel that works on floats.

use std::sync::LazyLock;

use half::f16;

use super::sample::random_values;
use crate::kernel::attention::{self, Line, PAGE, Query};
use crate::kernel::dense::{self, Floats};
use crate::kernel::{Cpu, hadamard, vector};
use crate::os::Aligned;

const WIDTH: usize = 128;
const ROWS: usize = 64;

static VALUES: LazyLock<Vec<f32>> = LazyLock::new(|| random_values(ROWS * WIDTH));
static HALVES: LazyLock<Vec<f16>> = LazyLock::new(|| VALUES.iter().copied().map(f16::from_f32).collect());

type Job = fn(Cpu) -> Vec<f32>;

pub const KERNELS: [(&str, Job); 4] =
    [("dense", dense), ("attention", attend), ("rotation", rotate), ("norms", norms)];

fn dense(cpu: Cpu) -> Vec<f32> {
    let mut y = Vec::new();
    let matrix = Floats::F16(&HALVES);
    dense::multiply(cpu, matrix, (0..ROWS, WIDTH), &VALUES[..WIDTH], &mut |_, _, products| {
        y.extend_from_slice(products)
    });
    y
}

fn attend(cpu: Cpu) -> Vec<f32> {
    let mut page = Aligned::<Line>::default();
    let page = page.resize(attention::lines(WIDTH));
    for (slot, pair) in VALUES.chunks(2 * WIDTH).take(PAGE).enumerate() {
        attention::store(cpu, page, slot, &pair[..WIDTH], &pair[WIDTH..]);
    }
    let query: Vec<_> = VALUES[WIDTH..][..WIDTH].iter().map(|value| value / 8.0).collect();
    let mut output = vec![0.0; attention::partial_len(WIDTH)];
    let mut queries = [Query::new(&query, (WIDTH as f32).sqrt().recip(), 0..PAGE, &mut output)];
    attention::attend(cpu, &mut queries, 0, page, page);
    queries[0].end();
    attention::finish(&mut output, WIDTH, None).to_vec()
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
