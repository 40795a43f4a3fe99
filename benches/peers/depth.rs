//! A long context on a real model, beside llama.cpp's Q4_K_M at the best of its settings.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use anyhow::{Context, Result};
use fairyfuse::Model;
use fairyfuse::bench::Bench;
use fairyfuse_benches::{Report, Samples, Table, alternate, options};

use crate::llama_cpp::{self, LlamaCpp, REPACKS, Task};
use crate::{Arguments, converted, decoding, prefilling};

const DEPTH: usize = 8000;
const DECODED: usize = 8;
/// A whole prompt takes minutes, so rounds time only so many tokens in its middle, which cost what its mean token does.
const SLICE: usize = 512;
const MIDDLE: usize = (DEPTH - SLICE) / 2;

/// The values of `--repack`, of flash attention and of the cache's type.
type Setting = [&'static str; 3];

/// It cannot keep `q8_0` values without flash attention.
fn settings() -> impl Iterator<Item = Setting> {
    REPACKS.into_iter().flat_map(|repack| [[repack, "0", "f16"], [repack, "1", "f16"], [repack, "1", "q8_0"]])
}

/// llama.cpp with a filled cache.
struct AtDepth {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl AtDepth {
    fn start(peer: &LlamaCpp, depth: usize, setting: Setting) -> Result<Self> {
        let mut process =
            peer.script("at_depth.py").arg(depth.to_string()).args(setting).stderr(Stdio::null()).spawn()?;
        let answers = BufReader::new(process.stdout.take().context("no pipe")?);
        let mut started = Self { process, answers };
        started.time(depth, 1, 1).map(|_| started)
    }

    /// Tokens per second from a `position` on. It cannot go back up to a later one.
    fn time(&mut self, position: usize, passes: usize, tokens: usize) -> Result<f64> {
        writeln!(self.process.stdin.as_ref().context("no pipe")?, "{position} {passes} {tokens}")?;
        let answer =
            (&mut self.answers).lines().next().context("at_depth.py failed; run it by hand to see why")?;
        Ok(answer?.parse()?)
    }
}

impl Drop for AtDepth {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// The fastest for decoding, and for the prompt.
fn best_settings(peer: &LlamaCpp) -> Result<[Setting; 2]> {
    let mut best = [(0.0, Setting::default()); 2];
    for setting in settings() {
        let mut peer = AtDepth::start(peer, DEPTH, setting)?;
        let speeds = [peer.time(DEPTH, DECODED, 1)?, peer.time(MIDDLE, 1, SLICE / 2)?];
        eprintln!("llama.cpp at {setting:?}: {speeds:.1?} tokens/s");
        for (best, speed) in best.iter_mut().zip(speeds).filter(|(best, speed)| *speed > best.0) {
            *best = (speed, setting);
        }
    }
    Ok(best.map(|(_, setting)| setting))
}

pub fn depth(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["plain", &arguments.model, "Q4_K_M"].map(AsRef::as_ref))?;
    let name = arguments.model.rsplit('/').next().unwrap_or_default();
    let peer = LlamaCpp::new(&arguments.llama_cpp, &format!("{name}-plain-"), "Q4_K_M", arguments.threads);
    let model = Model::load(converted(&arguments.model)?, &options(arguments.threads, |_| ()))?;
    let [for_decoding, for_prompts] = best_settings(&peer)?;

    let mut table =
        Table::new(&format!("{name} | Tokens/s | llama.cpp's | Its `--repack`, `-fa` and cache | Ratio"));
    let mut add = |measure: &str, [ours, theirs]: [Samples; 2], setting: Setting| {
        let (medians, setting) = ([ours.median(), theirs.median()], setting.join(", "));
        let ratio = if ours.0.len() > 1 {
            ours.over(&theirs).to_string()
        } else {
            format!("{:.2}", medians[0] / medians[1])
        };
        let row = format!("{measure} | {:.1} | {:.1} | {setting} | {ratio}", medians[0], medians[1]);
        eprintln!("{row}");
        table.row(format_args!("{row}"));
    };

    let mut bench = Bench::new(&model)?;
    let [repack, flash, cache] = for_prompts;
    let flags = ["--repack", repack, "-fa", flash, "-ctk", cache, "-ctv", cache];
    let mut theirs = || peer.time_with(Task::Prefill { tokens: DEPTH }, &flags);
    let whole = alternate("a whole prompt", 1, [&mut || prefilling(&mut bench, DEPTH), &mut theirs])?;
    add(&format!("a prompt of {DEPTH}, once"), whole, for_prompts);

    for depth in [DEPTH, 2 * DEPTH].into_iter().filter(|&depth| depth < model.context_length()) {
        if depth > DEPTH {
            bench.rewind(DEPTH);
            bench.prefill(depth - DEPTH)?;
        }
        let mut peer = AtDepth::start(&peer, depth, for_decoding)?;
        let (ours, theirs) =
            (&mut || decoding(&mut bench, depth, DECODED), &mut || peer.time(depth, DECODED, 1));
        add(
            &format!("decoding at depth {depth}"),
            alternate("decoding", 2 * arguments.rounds, [ours, theirs])?,
            for_decoding,
        );
    }

    let mut peer = AtDepth::start(&peer, MIDDLE, for_prompts)?;
    let mut ours = || {
        bench.rewind(MIDDLE);
        Ok(SLICE as f64 / bench.prefill(SLICE)?.as_secs_f64())
    };
    let slices = alternate("the middle", arguments.rounds, [&mut ours, &mut || peer.time(MIDDLE, 1, SLICE)])?;
    add(&format!("the {SLICE} tokens in the middle of that prompt"), slices, for_prompts);
    report.table(&format!("depth-{}", name.to_lowercase()), &table)
}
