//! Tables of bytes on SmolLM2-1.7B: the speed of short passes, and what the default costs in quality.

use std::fs;

use anyhow::{Context, Result, ensure};
use fairyfuse::bench::Bench;
use fairyfuse::{LoadOptions, Model, Prefill};
use fairyfuse_benches::{Contest, Report, Table, alternate, options};

use crate::against_llama_cpp::comparison;
use crate::divergence::{Reference, logits};
use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, SMOLLM2, converted, decoding, reading};

const DECODED: usize = 32;

/// The peer's weights are random, which makes no difference to its speed.
pub fn passes(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["smollm2".as_ref()])?;
    let peer = LlamaCpp::new(&arguments.llama_cpp, "smollm2-1.7b-", "Q4_K_M", arguments.threads);
    let load = |change: fn(&mut LoadOptions)| {
        anyhow::Ok(Model::load(converted(SMOLLM2)?, &options(arguments.threads, change))?)
    };
    let (model, exact) = (load(|_| ())?, load(|options| options.prefill = Prefill::Exact)?);
    let [mut decoder, mut reader, mut exact] =
        [Bench::new(&model)?, Bench::new(&model)?, Bench::new(&exact)?];
    let [ours, read, exact, theirs] = alternate(
        "decoding",
        2 * arguments.rounds,
        [
            &mut || decoding(&mut decoder, 0, DECODED),
            &mut || reading(&mut reader, DECODED),
            &mut || decoding(&mut exact, 0, DECODED),
            &mut || peer.time(Task::Decode { tokens: DECODED, depth: 0 }),
        ],
    )?;
    let mut table = comparison([
        ("decoding, against llama.cpp Q4_K_M", &ours, &theirs),
        ("against a plain read of our weights", &ours, &read),
        ("against `--prefill exact`", &ours, &exact),
    ]);

    // As for drafts, which never multiply and have every token scored.
    let model = load(|options| options.tuning = "entries=bytes".parse().unwrap_or_default())?;
    let mut contest = Contest::default();
    for tokens in [1, 2, 4, 8] {
        let mut context = model.context();
        contest.enter(tokens.to_string(), move || {
            context.rewind(0);
            let start = std::time::Instant::now();
            context.feed_each(&[100, 200, 300, 400, 500, 600, 700, 800][..tokens], |_, _| ())?;
            Ok(start.elapsed().as_secs_f64())
        });
    }
    let times = contest.run("passes", 10 * arguments.rounds)?;
    let [two, four, eight] = ["2", "4", "8"].map(|tokens| times[tokens].over(&times["1"]));
    table.note(format_args!(
        "A pass of 2 tokens costs {two} decoding passes, one of 4 {four}, and one of 8 {eight}."
    ));
    report.table("passes", &table)
}

pub fn rounding(arguments: &Arguments, report: &Report) -> Result<()> {
    ensure!(!arguments.text.is_empty(), "this part needs --text, a file on which to measure quality");
    let path = converted(&arguments.model)?;
    let load = |prefill: Prefill, tuning: &str| {
        let mut options = options(arguments.threads, |options| options.prefill = prefill);
        options.tuning = tuning.parse()?;
        Model::load(&path, &options)
    };
    let exact = load(Prefill::Exact, "")?;
    let others = [load(Prefill::Auto, "entries=bytes")?, load(Prefill::Int8, "")?];
    let mut table = Table::new("Text | Tables of bytes | `int8`");
    for text in &arguments.text {
        let contents = fs::read_to_string(text).with_context(|| format!("cannot read {}", text.display()))?;
        let reference = Reference::new(&exact, &contents)?;
        let [bytes, int8] =
            others.each_ref().map(|model| reference.divergence(|tokens| logits(model, tokens)));
        table.row(format_args!(
            "`{}` | {:.5} | {:.5}",
            text.file_name().unwrap_or_default().display(),
            bytes?,
            int8?
        ));
    }
    report.table("rounding", &table)
}
