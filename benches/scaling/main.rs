//! A projection of how a pass scales to 8 to 64 cores.
//!
//! ```sh
//! cargo bench --bench scaling -- [--json] [--write]
//! ```
//!
//! One thread runs the real pass, divided as it would be among so many. Each task's time goes on the clock of the core
//! that would have taken it, and the time between loops counts in full. Every loop then costs a barrier too.
//!
//! It leaves out memory's limit: each core is taken to read as fast as one does alone.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use fairyfuse::bench::{Bench, RandomModel};
use fairyfuse::unstable::{RehearsedLoop, empty_loop, rehearse};
use fairyfuse::{ConvertOptions, LoadOptions, Model};
use fairyfuse_benches::{Report, Samples, Table, random_file};
use serde_json::json;

const CORES: [usize; 4] = [8, 16, 32, 64];
const DEPTH: usize = 4096;
const PROMPT: usize = 256;
const CAVEAT: &str = "This is a projection, and it leaves out memory's limit.";

#[derive(Parser)]
struct Arguments {
    /// A .fairy file, checkpoint or hub id [default: SmolLM2-1.7B, and random weights in Qwen3-30B-A3B's shapes]
    #[arg(long, short)]
    model: Vec<PathBuf>,
    /// Print one JSON object for each result
    #[arg(long)]
    json: bool,
    /// Write the results into docs/performance.md
    #[arg(long, conflicts_with = "json")]
    write: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

/// One kind of pass.
struct Phase {
    name: &'static str,
    title: String,
    depth: usize,
    tokens: usize,
    rounds: usize,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let barrier = empty_loop()?.as_secs_f64();
    let mut table =
        Table::new(&format!("Shapes | Pass | {}", CORES.map(|cores| format!("{cores} cores")).join(" | ")));
    for (shape, path) in models(&arguments)? {
        let model = Model::load(path, &LoadOptions::default())?;
        let mut bench = Bench::new(&model)?;
        let depth = DEPTH.min(model.context_length() - 1);
        let tokens = PROMPT.min(depth);
        eprintln!("{shape}: filling the cache with {depth} tokens");
        bench.prefill(depth)?;
        for phase in [
            Phase {
                name: "decode",
                title: format!("decoding at depth {depth}"),
                depth,
                tokens: 1,
                rounds: 9,
            },
            Phase { name: "prompt", title: format!("a prompt of {tokens}"), depth: 0, tokens, rounds: 3 },
        ] {
            eprintln!("{shape}: {}", phase.title);
            let efficiencies = efficiencies(&mut bench, &phase, barrier)?;
            for (cores, efficiency) in CORES.iter().zip(&efficiencies).filter(|_| arguments.json) {
                println!(
                    "{}",
                    json!({ "shape": shape, "phase": phase.name, "cores": cores, "efficiency": efficiency })
                );
            }
            let cells: Vec<_> = efficiencies.iter().map(|efficiency| format!("{efficiency:.2}")).collect();
            table.row(format_args!("{shape} | {} | {}", phase.title, cells.join(" | ")));
        }
    }
    if arguments.json {
        eprintln!("{CAVEAT}");
        return Ok(());
    }
    table.note(format_args!(
        "{CAVEAT} A barrier took {:.2} µs between two cores, and counts once for each doubling of a loop's cores.",
        barrier * 1e6
    ));
    Report { write: arguments.write }.table("scaling", &table)
}

fn models(arguments: &Arguments) -> Result<Vec<(String, PathBuf)>> {
    let prepare = |source: &std::path::Path| fairyfuse::prepare(source, &ConvertOptions::default(), |_| ());
    if !arguments.model.is_empty() {
        return arguments
            .model
            .iter()
            .map(|source| Ok((source.display().to_string(), prepare(source)?)))
            .collect();
    }
    let experts = RandomModel::QWEN3_30B_A3B;
    Ok(vec![
        ("smollm2-1.7b".into(), prepare("HuggingFaceTB/SmolLM2-1.7B-Instruct".as_ref())?),
        (experts.name.into(), random_file(experts)?),
    ])
}

/// For each of the [`CORES`], the speed-up over one core, divided by their number.
fn efficiencies(bench: &mut Bench<'_>, phase: &Phase, barrier: f64) -> Result<Vec<f64>> {
    let all: Vec<_> = [1].into_iter().chain(CORES).collect();
    let mut passes = vec![Vec::new(); all.len()];
    for _ in 0..phase.rounds {
        for (passes, &cores) in passes.iter_mut().zip(&all) {
            bench.rewind(phase.depth);
            passes.push(rehearse(bench, cores, phase.tokens)?);
        }
    }
    let times = passes.iter().map(|passes| seconds(passes, barrier)).collect::<Result<Vec<_>>>()?;
    Ok(CORES.iter().zip(&times[1..]).map(|(&cores, time)| times[0] / time / cores as f64).collect())
}

/// The time of a pass. Each loop counts with its median, so that one interrupt does not hold up every core.
fn seconds(passes: &[Vec<RehearsedLoop>], barrier: f64) -> Result<f64> {
    ensure!(passes.iter().all(|pass| pass.len() == passes[0].len()), "the passes have different loops");
    let time =
        |it: RehearsedLoop| (it.serial + it.parallel).as_secs_f64() + barrier * (it.seats as f64).log2();
    let median = |at: usize| Samples(passes.iter().map(|pass| time(pass[at])).collect()).median();
    Ok((0..passes[0].len()).map(median).sum())
}
