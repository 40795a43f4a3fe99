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
            &mut || peer.time(Task::Decode { tokens: DECODED }),
        ],
    )?;
    let table = comparison([
        ("decoding, against llama.cpp Q4_K_M", &ours, &theirs),
        ("against a plain read of our weights", &ours, &read),
        ("against `--prefill exact`", &ours, &exact),
    ]);

    // Drafts must take the arithmetic of decoding, and need the logits of every token.
    let for_drafts = load(|options| options.tuning = "entries=bytes".parse().unwrap_or_default())?;
    let mut contest = Contest::default();
    for count in [1, 2, 4, 8, 16] {
        let tokens = &[100; 16][..count];
        let (mut prompts, mut drafts) = (model.context(), for_drafts.context());
        contest.enter(format!("prompt {count}"), move || {
            prompts.rewind(0);
            seconds(|| prompts.feed(tokens).map(drop))
        });
        contest.enter(format!("drafts {count}"), move || {
            drafts.rewind(0);
            seconds(|| drafts.feed_each(tokens, |_, _| ()))
        });
    }
    let times = contest.run("passes", 6 * arguments.rounds)?;
    let mut costs = Table::new("Tokens | Of a prompt | Of a reply with its drafts");
    for count in [2, 4, 8, 16] {
        let [prompt, drafts] = ["prompt", "drafts"]
            .map(|kind| times[&format!("{kind} {count}")].over(&times[&format!("{kind} 1")]));
        costs.row(format_args!("{count} | {prompt} | {drafts}"));
    }
    report.table("decoding", &table)?;
    report.table("passes", &costs)
}

fn seconds(work: impl FnOnce() -> fairyfuse::Result<()>) -> Result<f64> {
    let start = std::time::Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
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
