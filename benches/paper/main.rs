//! The evaluation of the FairyFuse paper, rerun on this machine with random weights.
//!
//! ```sh
//! cargo bench --bench paper
//! ```

#[cfg(target_arch = "x86_64")]
mod ablated;
#[cfg(target_arch = "x86_64")]
mod ablation;
mod gemv;
#[cfg(target_arch = "x86_64")]
mod instructions;
mod roofline;
mod token;

use anyhow::Result;
use clap::Parser;
use fairyfuse_benches::{Report, cores};

const ROUNDS: usize = 9;

#[derive(Parser)]
struct Arguments {
    /// Print the tables, and leave docs/paper.md as it is
    #[arg(long)]
    dry_run: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let report = Report { write: !Arguments::parse().dry_run };
    gemv::by_shape(&report)?;
    #[cfg(target_arch = "x86_64")]
    if fairyfuse::Isa::Avx2.is_available() {
        ablation::ablation(&report)?;
        instructions::count(&report)?;
    }
    roofline::roofline(&report)?;
    token::by_operation(&report)?;
    token::by_seed(&report)
}

/// One thread, then four times as many again and again, and at last all.
fn thread_counts() -> Vec<usize> {
    std::iter::successors(Some(1), |&count| (count < cores()).then(|| cores().min(4 * count))).collect()
}
