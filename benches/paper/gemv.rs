//! One GEMV per shape, from cache and from DRAM.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use fairyfuse::unstable::DenseLayer;
use fairyfuse::{Kernel, Layer, LoadOptions, PackedMatrix, Shape};
use fairyfuse_benches::{Report, Samples, Table, alternate, bars, cores, options};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{ROUNDS, thread_counts};

/// Bytes to go through between two uses of a matrix, so that no cache still holds it.
pub const COLD_BYTES: usize = 600 << 20;
pub const SQUARE: Shape = Shape::new(4096, 4096, 2);

/// Each shape, with the paper's microseconds on one thread for F32 and for its kernel, warm and cold.
const SHAPES: [(Shape, [&str; 2]); 4] = [
    (SQUARE, ["8264, 194", "12550, 2410"]),
    (Shape::new(11008, 4096, 2), ["22520, 490", "42730, 6480"]),
    (Shape::new(4096, 11008, 2), ["8390, 524", "13220, 6500"]),
    (Shape::new(32000, 4096, 2), ["", ""]),
];

/// Copies of one GEMV, enough of them to outrun the caches.
pub struct Gemv {
    copies: Vec<Product>,
    x: Vec<f32>,
    y: Vec<f32>,
}

pub type Product = Box<dyn FnMut(&[f32], &mut [f32]) -> fairyfuse::Result<()>>;

impl Gemv {
    /// `make` gives a copy of `bytes` bytes.
    pub fn new(
        shape: Shape,
        bytes: usize,
        seed: u64,
        mut make: impl FnMut(&mut ChaCha8Rng) -> Result<Product>,
    ) -> Result<Self> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let copies = (0..COLD_BYTES.div_ceil(bytes)).map(|_| make(&mut rng)).collect::<Result<_>>()?;
        Ok(Self {
            copies,
            x: (0..shape.inputs).map(|_| rng.random_range(-1.0..1.0)).collect(),
            y: vec![0.0; shape.outputs],
        })
    }

    pub fn packed(shape: Shape, options: &LoadOptions, seed: u64) -> Result<Self> {
        let mut codes = vec![0; shape.outputs * shape.inputs * shape.stages / 8];
        Self::new(shape, codes.len() * if options.kernel == Kernel::Masked { 2 } else { 1 }, seed, |rng| {
            rng.fill_bytes(&mut codes);
            let mut layer =
                Layer::new(PackedMatrix::from_parts(shape, &codes, &[[0.02; 4], [0.01; 4]], None)?, options)?;
            Ok(Box::new(move |x, y| layer.multiply(x, y)))
        })
    }

    pub fn dense(shape: Shape, options: &LoadOptions) -> Result<Self> {
        let weights: Vec<_> = (0..shape.outputs * shape.inputs).map(|at| (at % 255) as f32 / 1e4).collect();
        Self::new(shape, size_of_val(&weights[..]), 42, |_| {
            let mut layer = DenseLayer::new(&weights, shape.inputs, options)?;
            Ok(Box::new(move |x, y| layer.multiply(x, y)))
        })
    }

    /// Microseconds per product: of each copy in turn if `cold`, and otherwise of one, again and again.
    pub fn time(&mut self, cold: bool) -> Result<f64> {
        let count = if cold { self.copies.len() } else { self.copies.len().min(32) };
        self.copies[if cold { count - 1 } else { 0 }](&self.x, &mut self.y)?;
        let start = Instant::now();
        for at in 0..count {
            self.copies[if cold { at } else { 0 }](black_box(&self.x), &mut self.y)?;
        }
        Ok(start.elapsed().as_secs_f64() * 1e6 / count as f64)
    }
}

/// Microseconds of F32, `masked` and `permute`, warm and then cold.
pub fn three_kernels(shape: Shape, threads: usize) -> Result<[[Samples; 3]; 2]> {
    let mut dense = Gemv::dense(shape, &options(threads, |_| ()))?;
    let mut masked = Gemv::packed(shape, &options(threads, |options| options.kernel = Kernel::Masked), 42)?;
    let mut permute = Gemv::packed(shape, &options(threads, |_| ()), 42)?;
    let mut time = |cold| {
        alternate(
            "GEMV",
            ROUNDS,
            [&mut || dense.time(cold), &mut || masked.time(cold), &mut || permute.time(cold)],
        )
    };
    Ok([time(false)?, time(true)?])
}

pub fn by_shape(report: &Report) -> Result<()> {
    let mut table = Table::new(
        "Shape | From | Threads | F32, µs | `masked`, µs | `permute`, µs | F32 over `permute` | The paper's F32 and kernel, µs",
    );
    let mut plot = Vec::new();
    for ((shape, paper), threads) in
        SHAPES.into_iter().flat_map(|shape| thread_counts().into_iter().map(move |threads| (shape, threads)))
    {
        let name = format!("{} × {}", shape.outputs, shape.inputs);
        for (([dense, masked, permute], from), paper) in
            three_kernels(shape, threads)?.into_iter().zip(["cache", "DRAM"]).zip(paper)
        {
            let medians = [&dense, &masked, &permute].map(|times| format!("{:.0}", times.median()));
            let paper = if threads == 1 { paper } else { "" };
            table.row(format_args!(
                "{name} | {from} | {threads} | {} | {:.1} | {paper}",
                medians.join(" | "),
                dense.over(&permute)
            ));
            if from == "DRAM" && threads == cores() {
                plot.extend([
                    (format!("{name}, masked"), 1, dense.over(&masked)),
                    (format!("{name}, permute"), 0, dense.over(&permute)),
                ]);
            }
        }
    }
    report.table("gemv", &table)?;
    report.plot("gemv", &bars(&format!("times as fast as F32, from DRAM, on {} threads", cores()), &plot)?)
}
