//! Binary and ternary files of random weights in LLaMA-2-7B's shapes, each run by both engines.

use std::time::Instant;

use anyhow::Result;
use fairyfuse::bench::Bench;
use fairyfuse::{ConvertOptions, Model};
use fairyfuse_benches::{Contest, Report, Table, options};

use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, DECODED, decoding, reading};

const OURS: &str = "FairyFuse";
const READ: &str = "read";

pub fn low_bit(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["random".as_ref()])?;
    let mut table = Table::new(
        "File | Its MB | Converted, MB | Conversion, s | Tokens/s | Compared with | Ratio | Against a plain read",
    );
    for mix in ["TQ2_0", "Q2_0", "Q1_0"] {
        let peers = LlamaCpp::new(&arguments.llama_cpp, "", mix, arguments.threads).and_other();
        let source = &peers[0].model;
        let converted = source.with_extension("fairy");
        let start = Instant::now();
        let summary = fairyfuse::convert(source, &converted, &ConvertOptions::default(), |_| ())?;
        let seconds = start.elapsed().as_secs_f64();

        let model = Model::load(&converted, &options(arguments.threads, |_| ()))?;
        let mut contest = Contest::default();
        for peer in &peers {
            contest.enter(&peer.label, || peer.time(Task::Decode { tokens: DECODED }));
        }
        let mut decoder = Bench::new(&model)?;
        contest.enter(OURS, move || decoding(&mut decoder, 0, DECODED));
        let mut reader = Bench::new(&model)?;
        contest.enter(READ, move || reading(&mut reader, DECODED));
        let speeds = contest.run(mix, 2 * arguments.rounds)?;

        for LlamaCpp { label, .. } in &peers {
            table.row(format_args!(
                "{label} | {:.0} | {:.0} | {seconds:.0} | {:.1} | {:.1} | {} | {}",
                source.metadata()?.len() as f64 / 1e6,
                summary.bytes as f64 / 1e6,
                speeds[OURS].median(),
                speeds[label].median(),
                speeds[OURS].over(&speeds[label]),
                speeds[OURS].over(&speeds[READ]),
            ));
        }
    }
    report.table("low-bit", &table)
}
