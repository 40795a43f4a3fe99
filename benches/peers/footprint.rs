//! Memory and start-up, which only a process of its own can show.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fairyfuse::bench::RandomModel;
use fairyfuse_benches::{Report, Table, alternate, random_file};

use crate::Arguments;

pub fn footprint(arguments: &Arguments, report: &Report) -> Result<()> {
    const PROMPT: usize = 512;
    /// Blocks, times K and V, times their width, times the size of an F16.
    const KV_BYTES: usize = 32 * 2 * 4096 * 2;
    let binary = crate::binary()?;
    let file = random_file(RandomModel::LLAMA2_7B)?;
    let run = |words: &[&str]| {
        let output = binary
            .command()
            .args(words)
            .arg("-m")
            .arg(&file)
            .args(["--threads", &arguments.threads.to_string()])
            .output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(output.stdout)
    };

    let bench: serde_json::Value =
        serde_json::from_slice(&run(&["bench", "-p", &PROMPT.to_string(), "--json"])?)?;
    let peak = bench["peak_rss_bytes"].as_f64().context("this system does not report peak memory")? / 1e6;
    let held = (file.metadata()?.len() as usize + PROMPT * KV_BYTES) as f64 / 1e6;
    let [start] = alternate(
        "start",
        3 * arguments.rounds,
        [&mut || {
            let start = Instant::now();
            // The random model has a token per byte.
            run(&["generate", "Hello", "-n", "1"]).map(|_| start.elapsed().as_secs_f64())
        }],
    )?;
    let mut table = Table::new("Measure | Result");
    table.row(format_args!("peak resident memory with {PROMPT} tokens, MB | {peak:.0}"));
    table.row(format_args!("the file and the KV cache alone, MB | {held:.0}"));
    table.row(format_args!("start to first token and exit, with a prompt of 5 tokens, seconds | {start}"));
    report.table("footprint", &table)
}
