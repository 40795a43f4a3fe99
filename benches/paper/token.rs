//! A whole token of LLaMA-2-7B's shapes: where its time goes, and how it varies with the weights.

use anyhow::Result;
use fairyfuse::bench::{Bench, RandomModel};
use fairyfuse::unstable::{Operation, decode_by_operation};
use fairyfuse_benches::{Report, Samples, Table, alternate, bars, cores, load, options};

use crate::ROUNDS;
use crate::gemv::{Gemv, SQUARE};

const TOKENS: usize = 8;

/// Each with the paper's share of a layer. It counts norms with the additions, and we with the projections that they feed.
const OPERATIONS: [(Operation, &str, &str); 7] = [
    (Operation::Residual, "residual additions", "3.7%"),
    (Operation::Qkv, "Q, K and V", "30.2%"),
    (Operation::Attention, "attention, at depth 64", "4.8%"),
    (Operation::Output, "output projection", "10.1%"),
    (Operation::Up, "gate and up", "40.3%"),
    (Operation::Down, "SiLU and down", "10.9%"),
    (Operation::Head, "head", ""),
];

pub fn by_operation(report: &Report) -> Result<()> {
    let model = load(RandomModel::LLAMA2_7B, &options(cores(), |_| ()))?;
    let mut bench = Bench::new(&model)?;
    let mut samples = OPERATIONS.map(|_| Samples::default());
    bench.prefill(64)?;
    for _ in 0..ROUNDS {
        bench.rewind(64);
        let times = decode_by_operation(&mut bench, TOKENS)?;
        for (samples, (operation, ..)) in samples.iter_mut().zip(OPERATIONS) {
            samples.0.push(times[operation as usize].as_secs_f64() * 1e3 / TOKENS as f64);
        }
    }
    let mut table = Table::new("Operation | ms per token | Share | The paper's share");
    let mut plot = Vec::new();
    let total: f64 = samples.iter().map(Samples::median).sum();
    for (samples, (_, name, paper)) in samples.into_iter().zip(OPERATIONS) {
        table.row(format_args!("{name} | {samples} | {:.1}% | {paper}", 100.0 * samples.median() / total));
        plot.push((name.to_owned(), 0, samples));
    }
    report.table("operations", &table)?;
    report.plot("operations", &bars("milliseconds per token", &plot)?)
}

pub fn by_seed(report: &Report) -> Result<()> {
    let options = options(cores(), |_| ());
    let mut models = Vec::new();
    let mut gemvs = Vec::new();
    for seed in [42, 123, 2026] {
        let mut shapes = RandomModel::LLAMA2_7B;
        shapes.seed = seed;
        models.push(load(shapes, &options)?);
        gemvs.push(Gemv::packed(SQUARE, &options, seed)?);
    }
    let mut benches = models.iter().map(Bench::new).collect::<Result<Vec<_>, _>>()?;
    let ([a, b, c], [x, y, z]) = (&mut gemvs[..], &mut benches[..]) else {
        unreachable!("there are three seeds")
    };
    let decode = |bench: &mut Bench<'_, _>| {
        bench.rewind(0);
        Ok(TOKENS as f64 / bench.decode(TOKENS)?.as_secs_f64())
    };
    let latency =
        alternate("seeds", ROUNDS, [&mut || a.time(true), &mut || b.time(true), &mut || c.time(true)])?;
    let speed = alternate("seeds", ROUNDS, [&mut || decode(x), &mut || decode(y), &mut || decode(z)])?;

    let mut table =
        Table::new("Measure | Seed 42 | Seed 123 | Seed 2026 | Coefficient of variation | The paper's");
    for (name, samples, paper) in [
        ("GEMV from DRAM, µs", latency, "424, 418, 430: 1.4%"),
        ("tokens/s", speed, "32.4, 32.1, 32.8: 1.1%"),
    ] {
        let medians = samples.map(|samples| samples.median());
        let mean = medians.iter().sum::<f64>() / 3.0;
        let deviation = (medians.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 2.0).sqrt();
        table.row(format_args!(
            "{name} | {} | {:.1}% | {paper}",
            medians.map(|x| format!("{x:.1}")).join(" | "),
            100.0 * deviation / mean
        ));
    }
    report.table("seeds", &table)
}
