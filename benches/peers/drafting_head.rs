//! What Qwen3.5-4B's drafting head costs, on random weights, and the gain that would follow from that.

use std::path::Path;

use anyhow::Result;
use fairyfuse::unstable::draft_round;
use fairyfuse::{ConvertOptions, Draft, Model};
use fairyfuse_benches::{Report, Samples, Table, options};

use crate::Arguments;
use crate::llama_cpp;

const LENGTHS: [usize; 4] = [1, 2, 3, 5];
/// The chance of a guess, if those before it are right.
const ACCEPTANCES: [f64; 2] = [0.70, 0.85];
const PROMPT: u32 = 128;

pub fn drafting_head(arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &["qwen3.5".as_ref()])?;
    let path = fairyfuse::prepare(
        arguments.llama_cpp.join("qwen3.5-4b-Q4_K_M.gguf"),
        &ConvertOptions::default(),
        |_| (),
    )?;
    let mut table =
        Table::new("Vocabulary scored | Drafts | Their guesses | Their check | Gain at 70% | Gain at 85%");
    // The shortlist follows the text. One text has only the first ids, and the other is spread over all.
    for (scored, stride) in [("an eighth", 100), ("all", 1900)] {
        for (length, [guessing, checking]) in LENGTHS.into_iter().zip(costs(&path, arguments, stride)?) {
            let [low, high] = ACCEPTANCES.map(|chance| {
                let tokens: f64 = (0..=length).map(|at| chance.powi(at as i32)).sum();
                tokens / (guessing.median() + checking.median())
            });
            table.row(format_args!("{scored} | {length} | {guessing} | {checking} | {low:.2} | {high:.2}"));
        }
    }
    report.table("drafting-head", &table)
}

/// For each length, the time of the guesses and that of the check, in passes under `--speculate off`.
fn costs(path: &Path, arguments: &Arguments, stride: u32) -> Result<Vec<[Samples; 2]>> {
    let load = |draft| Model::load(path, &options(arguments.threads, |options| options.draft = draft));
    let models = [load(Draft::Off)?, load(Draft::Text)?];
    let [mut plain, mut drafting] = models.each_ref().map(Model::context);
    let prompt: Vec<_> = (0..PROMPT).map(|at| at * stride).collect();
    plain.feed(&prompt)?;
    drafting.feed(&prompt)?;
    let mut costs = vec![[Samples::default(), Samples::default()]; LENGTHS.len()];
    for _ in 0..2 * arguments.rounds {
        for (length, [guessing, checking]) in LENGTHS.into_iter().zip(&mut costs) {
            let start = std::time::Instant::now();
            plain.feed(&[0])?;
            let (pass, round) = (start.elapsed(), draft_round(&mut drafting, &[0], length)?);
            guessing.0.push(round.guessing.div_duration_f64(pass));
            checking.0.push(round.checking.div_duration_f64(pass));
        }
    }
    Ok(costs)
}
