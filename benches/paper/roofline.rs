//! Where each kernel stands against the machine's measured ceilings.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use fairyfuse::bench::{Bench, RandomModel};
use fairyfuse::unstable::multiply_adds;
use fairyfuse_benches::{Report, Table, alternate, cores, load, log_log, options};

use crate::ROUNDS;
use crate::gemv::{SQUARE, three_kernels};

/// Billions of F32 operations per second, on every core at once.
fn peak_arithmetic() -> f64 {
    const TURNS: usize = 1 << 24;
    let start = Instant::now();
    let operations: usize = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores()).map(|_| scope.spawn(|| multiply_adds(black_box(TURNS)))).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()).sum()
    });
    operations as f64 / 1e9 / start.elapsed().as_secs_f64()
}

pub fn roofline(report: &Report) -> Result<()> {
    let model = load(RandomModel::LLAMA2_7B, &options(cores(), |_| ()))?;
    let mut bench = Bench::new(&model)?;
    let [bandwidth, peak] = alternate(
        "ceilings",
        ROUNDS,
        [&mut || Ok(bench.bytes_per_token() as f64 / 1e9 / bench.read_weights().as_secs_f64()), &mut || {
            Ok(peak_arithmetic())
        }],
    )?;
    let mut table = Table::new("What | Operations per byte | GB/s | Billion operations/s | The paper's");
    table.row(format_args!("a plain read of DRAM | | {bandwidth:.1} | | 200 GB/s"));
    table.row(format_args!("F32 multiply-adds in registers | | | {peak:.0} | 2700 GFLOP/s"));

    let bandwidth = bandwidth.median();
    let peak = peak.median();
    let mut series = vec![(
        "ceilings: DRAM, and F32 arithmetic".to_owned(),
        vec![(0.25, 0.25 * bandwidth), (16.0, 16.0 * bandwidth), (peak / bandwidth, peak), (16.0, peak)],
    )];
    let [_, cold] = three_kernels(SQUARE, cores())?;
    let kernels = [
        ("F32", 0.5, "0.25 per byte, 4.98 GB/s on 1 thread"),
        ("masked", 4.0, "8 per byte, 9.24 GB/s on 48"),
        ("permute", 8.0, ""),
    ];
    for ((name, intensity, paper), time) in kernels.into_iter().zip(cold) {
        let rate = 2.0 * (SQUARE.outputs * SQUARE.inputs) as f64 / 1e3 / time.median();
        table.row(format_args!("{name} | {intensity} | {:.1} | {rate:.0} | {paper}", rate / intensity));
        series.push((name.into(), vec![(intensity, rate)]));
    }
    report.table("roofline", &table)?;
    report.plot(
        "roofline",
        &log_log(["operations per byte of weights", "billion operations per second"], &series)?,
    )
}
