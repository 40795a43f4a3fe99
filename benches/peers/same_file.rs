//! Both engines on the same GGUF file of a real model.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use fairyfuse::ConvertOptions;
use fairyfuse_benches::{Report, Table};

use crate::Arguments;
use crate::families::{SPEED_COLUMNS, add_speeds};
use crate::llama_cpp::{self, LlamaCpp};

const MIXES: [&str; 2] = ["Q4_K_M", "Q4_0"];
const PROMPT: usize = 512;

pub fn same_file(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(
        &arguments.llama_cpp,
        &["plain", &arguments.model, MIXES[0], MIXES[1]].map(AsRef::as_ref),
    )?;
    let prefix = format!("{}-plain-", arguments.model.rsplit('/').next().unwrap_or_default());
    let mut starts = Table::new("File | MB | Converted, MB | Seconds to the first token");
    let mut speeds = Table::new(&format!("File | {SPEED_COLUMNS}"));
    for mix in MIXES {
        let peers = LlamaCpp::new(&arguments.llama_cpp, &prefix, mix, arguments.threads).and_other();
        let source = &peers[0].model;
        let mut seconds = (0..arguments.rounds)
            .map(|_| first_token(source, arguments.threads))
            .collect::<Result<Vec<_>>>()?;
        seconds.sort_by(f64::total_cmp);
        let path = fairyfuse::prepare(source, &ConvertOptions::default(), |_| ())?;
        let [before, after] =
            [source.metadata()?.len(), path.metadata()?.len()].map(|bytes| bytes as f64 / 1e6);
        let [least, median, most] = [0, seconds.len() / 2, seconds.len() - 1].map(|at| seconds[at]);
        starts.row(format_args!("{mix} | {before:.0} | {after:.0} | {median:.1} ({least:.1}–{most:.1})"));
        add_speeds(&mut speeds, (mix, PROMPT), &path, &peers, arguments)?;
    }
    report.table("same-file-start", &starts)?;
    report.table("same-file", &speeds)
}

/// The seconds that the command takes for one token, with nothing converted before.
fn first_token(source: &Path, threads: usize) -> Result<f64> {
    let (cache, mut command) = (tempfile::tempdir()?, crate::binary()?.command());
    command.args(["generate", "Once upon a time", "-n", "1", "-t", &threads.to_string(), "-m"]).arg(source);
    let start = Instant::now();
    let output = command.env("FAIRYFUSE_CACHE", cache.path()).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(start.elapsed().as_secs_f64())
}
