//! DeltaNet and experts, on random weights in published shapes. Both engines start from the same GGUF file.

use std::path::Path;

use anyhow::Result;
use fairyfuse::bench::Bench;
use fairyfuse::{ConvertOptions, Model};
use fairyfuse_benches::{Contest, Report, Samples, Table, options};

use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, DECODED, decoding, prefilling};

const OURS: &str = "FairyFuse";
const PROMPT: usize = 256;
/// The default budget of a large model. A 4-bit source would get a bit more, which the original would not.
const DEFAULT_BITS: f64 = 4.5;

pub fn qwen(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["qwen".as_ref()])?;
    let mut table = Table::new("Shapes | Measure | Tokens/s | Compared with | Its tokens/s | Ratio");
    for (title, prefix, mix, bits) in [
        ("Bonsai 2 4B", "bonsai2-4b-", "Q2_0", None),
        ("Qwen3-30B-A3B, 12 blocks", "qwen3-30b-a3b-cut-", "Q4_K_M", Some(DEFAULT_BITS)),
    ] {
        let peers = LlamaCpp::new(&arguments.llama_cpp, prefix, mix, arguments.threads).and_other();
        let model = converted(&peers[0].model, bits, arguments)?;
        for (measure, task, rounds) in [
            ("decoding".into(), Task::Decode { tokens: DECODED, depth: 0 }, 2 * arguments.rounds),
            (format!("prompt of {PROMPT}"), Task::Prefill { tokens: PROMPT }, arguments.rounds),
        ] {
            let mut contest = Contest::default();
            for peer in &peers {
                contest.enter(&peer.label, move || peer.time(task));
            }
            let mut bench = Bench::new(&model)?;
            contest.enter(OURS, move || match task {
                Task::Decode { tokens, depth } => decoding(&mut bench, depth, tokens),
                Task::Prefill { tokens } => prefilling(&mut bench, tokens),
            });
            let speeds = contest.run(title, rounds)?;
            for LlamaCpp { label, .. } in &peers {
                let [ours, theirs]: [&Samples; 2] = [&speeds[OURS], &speeds[label]];
                table.row(format_args!(
                    "{title} | {measure} | {:.1} | {label} | {:.1} | {}",
                    ours.median(),
                    theirs.median(),
                    ours.over(theirs)
                ));
            }
        }
    }
    report.table("qwen", &table)
}

/// From the cache, where it is already.
fn converted(source: &Path, bits: Option<f64>, arguments: &Arguments) -> Result<Model> {
    let mut settings = ConvertOptions::default();
    settings.bits = bits;
    let path = fairyfuse::prepare(source, &settings, |_| ())?;
    Ok(Model::load(path, &options(arguments.threads, |_| ()))?)
}
