//! Reading prompts, in turns with llama.cpp's Q4_K_M in the same shapes.

use anyhow::Result;
use fairyfuse::Model;
use fairyfuse::bench::Bench;
use fairyfuse_benches::{Contest, Report, Table, options};

use crate::against_llama_cpp::FORMS;
use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, SMOLLM2, converted, prefilling};

const HEADER: &str = "Weights | Prompt | Tokens/s | Compared with | Its tokens/s | Ratio";

/// On SmolLM2-1.7B. The peer's weights are random, which makes no difference to its speed.
pub fn prompts(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["smollm2".as_ref()])?;
    let peers = LlamaCpp::new(&arguments.llama_cpp, "smollm2-1.7b-", "Q4_K_M", arguments.threads).and_other();
    let models = [("SmolLM2-1.7B", Model::load(converted(SMOLLM2)?, &options(arguments.threads, |_| ()))?)];
    let mut table = Table::new(HEADER);
    for (tokens, rounds) in [(32, 3 * arguments.rounds), (512, arguments.rounds)] {
        add_rows(&mut table, &models, &peers, tokens, rounds)?;
    }
    report.table("prompts", &table)
}

/// On each form of weights, in LLaMA-2-7B's shapes.
pub fn prefill(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["random".as_ref()])?;
    let peers = LlamaCpp::new(&arguments.llama_cpp, "", "Q4_K_M", arguments.threads).and_other();
    let mut models = Vec::new();
    for (label, weights) in FORMS {
        models.push((label, arguments.in_7b_shapes(weights)?));
    }
    let mut table = Table::new(HEADER);
    add_rows(&mut table, &models, &peers, 512, arguments.rounds)?;
    report.table("prefill", &table)
}

fn add_rows(
    table: &mut Table,
    models: &[(&str, Model)],
    peers: &[LlamaCpp],
    tokens: usize,
    rounds: usize,
) -> Result<()> {
    let mut contest = Contest::default();
    for peer in peers {
        contest.enter(&peer.label, move || peer.time(Task::Prefill { tokens }));
    }
    for (label, model) in models {
        let mut bench = Bench::new(model)?;
        contest.enter(*label, move || prefilling(&mut bench, tokens));
    }
    let speeds = contest.run(&format!("prompt of {tokens}"), rounds)?;
    for (label, _) in models {
        for LlamaCpp { label: peer, .. } in peers {
            let ours = &speeds[*label];
            let theirs = &speeds[peer];
            table.row(format_args!(
                "{label} | {tokens} | {:.1} | {peer} | {:.1} | {}",
                ours.median(),
                theirs.median(),
                ours.over(theirs)
            ));
        }
    }
    Ok(())
}
