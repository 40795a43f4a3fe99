//! What each optimisation is worth, on one thread and 4096 × 4096.

use std::array::from_fn;

use anyhow::{Result, ensure};
use fairyfuse::{Kernel, Unroll};
use fairyfuse_benches::{Report, Table, alternate, bars, options};
use rand::{Rng, RngExt};

use crate::ROUNDS;
use crate::ablated::{self, Input, Row, SIZE, STAGES, Variant};
use crate::gemv::{Gemv, SQUARE};

/// Each variant, with the paper's speed-up over separate GEMVs, where it gives one.
const ROWS: [(&str, &str); 8] = [
    ("eight separate GEMVs", "1"),
    ("fused", "1.39 warm, 1.55 cold"),
    ("fused and unrolled", "2.5 more, for one GEMV"),
    ("fused, unrolled and prefetched", "1.03 to 1.05 more, for one GEMV"),
    ("masked, block", ""),
    ("masked, full", ""),
    ("permute, block", ""),
    ("permute, full", ""),
];

fn variant(variant: Variant) -> Result<Gemv> {
    Gemv::new(SQUARE, SIZE * STAGES * size_of::<Row>(), 42, |rng| {
        let words: Vec<Row> = (0..SIZE * STAGES).map(|_| from_fn(|_| from_fn(|_| rng.next_u32()))).collect();
        let x: Input = from_fn(|_| from_fn(|_| from_fn(|_| rng.random_range(-1.0..1.0))));
        let mut y = vec![[0.0; 2]; SIZE];
        ablated::multiply(variant, &words, &x, &mut y);
        let wanted = ablated::reference(variant, &words, &x, SIZE - 1);
        ensure!(
            (0..2).all(|half| (y[SIZE - 1][half] - wanted[half]).abs() < 0.01),
            "an ablated kernel is wrong"
        );
        Ok(Box::new(move |_, y| {
            ablated::multiply(variant, &words, &x, y.as_chunks_mut().0);
            Ok(())
        }))
    })
}

pub fn ablation(report: &Report) -> Result<()> {
    let mut gemvs = [Variant::Separate, Variant::Fused, Variant::Unrolled, Variant::Prefetched]
        .into_iter()
        .map(variant)
        .collect::<Result<Vec<_>>>()?;
    for kernel in [Kernel::Masked, Kernel::Permute] {
        for unroll in [Unroll::Block, Unroll::Full] {
            gemvs.push(Gemv::packed(
                SQUARE,
                &options(1, |options| (options.kernel, options.unroll) = (kernel, unroll)),
                42,
            )?);
        }
    }
    let mut time = |cold| {
        let mut timers: Vec<_> = gemvs.iter_mut().map(|gemv| move || gemv.time(cold)).collect();
        let timers: &mut [_; ROWS.len()] = timers.as_mut_slice().try_into()?;
        alternate("ablation", ROUNDS, timers.each_mut().map(|timer| timer as _))
    };
    let warm = time(false)?;
    let cold = time(true)?;
    let mut table = Table::new("Kernel | Cache, µs | DRAM, µs | Speed-up from DRAM | The paper's");
    let mut plot = Vec::new();
    for (at, (name, paper)) in ROWS.into_iter().enumerate() {
        let gain = cold[0].over(&cold[at]);
        table.row(format_args!(
            "{name} | {:.0} | {:.0} | {gain} | {paper}",
            warm[at].median(),
            cold[at].median()
        ));
        plot.push((name.to_owned(), usize::from(!name.starts_with("permute")), gain));
    }
    report.table("ablation", &table)?;
    report.plot("ablation", &bars("times as fast as eight separate GEMVs, from DRAM", &plot)?)
}
