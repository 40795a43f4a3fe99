//! Other families than LLaMA beside llama.cpp: on random weights in published shapes, where both engines start from the
//! same GGUF file, and on real ones.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fairyfuse::bench::Bench;
use fairyfuse::{ConvertOptions, Model, Prefill};
use fairyfuse_benches::{Contest, Report, Samples, Table, options};

use crate::divergence::{Reference, logits};
use crate::llama_cpp::{self, LlamaCpp, Task};
use crate::{Arguments, DECODED, decoding, prefilling};

const OURS: &str = "FairyFuse";
const PROMPT: usize = 256;
/// The default budget of a large model, which its original in floats would get.
const DEFAULT_BITS: f64 = 4.5;
pub const SPEED_COLUMNS: &str = "Measure | Tokens/s | Compared with | Its tokens/s | Ratio";

/// A title, the start of a file's name, its mix of types, and the bits to convert it to.
type Shapes = (&'static str, &'static str, &'static str, Option<f64>);

pub fn qwen(arguments: &Arguments, report: &Report) -> Result<()> {
    let shapes = [
        ("Bonsai 2 4B", "bonsai2-4b-", "Q2_0", None),
        ("Qwen3-30B-A3B, 12 blocks", "qwen3-30b-a3b-cut-", "Q4_K_M", Some(DEFAULT_BITS)),
    ];
    on_random_weights("qwen", &shapes, arguments, report)
}

pub fn families(arguments: &Arguments, report: &Report) -> Result<()> {
    let shapes = [
        ("gpt-oss-20b, 2 blocks, exact", "gpt-oss-20b-cut-", "MXFP4", None),
        ("gpt-oss-20b, 2 blocks, `--bits 4.5`", "gpt-oss-20b-cut-", "MXFP4", Some(DEFAULT_BITS)),
        ("Gemma 4 E4B, exact", "gemma4-e4b-", "Q4_K_M", None),
        ("Gemma 4 E4B, `--bits 4.5`", "gemma4-e4b-", "Q4_K_M", Some(DEFAULT_BITS)),
    ];
    on_random_weights("families", &shapes, arguments, report)
}

fn on_random_weights(part: &str, shapes: &[Shapes], arguments: &Arguments, report: &Report) -> Result<()> {
    llama_cpp::set_up(&arguments.llama_cpp, &[part.as_ref()])?;
    let mut table = Table::new(&format!("Shapes | {SPEED_COLUMNS}"));
    for &(title, prefix, mix, bits) in shapes {
        let peers = LlamaCpp::new(&arguments.llama_cpp, prefix, mix, arguments.threads).and_other();
        let mut settings = ConvertOptions::default();
        settings.bits = bits;
        let path = fairyfuse::prepare(&peers[0].model, &settings, |_| ())?;
        add_speeds(&mut table, (title, PROMPT), &path, &peers, arguments)?;
    }
    report.table(part, &table)
}

/// The reference is llama.cpp on the F16 file, so a fault in our forward pass would show too.
pub fn real_families(arguments: &Arguments, report: &Report) -> Result<()> {
    ensure!(!arguments.text.is_empty(), "this part needs --text, a file on which to measure quality");
    let mut speeds = Table::new(&format!("Model | {SPEED_COLUMNS}"));
    let mut quality = Table::new("Model | Text | MB | KL | Q4_K_M's MB | Its KL");
    for (owner, name) in [("ibm-granite", "granite-4.0-350m"), ("HuggingFaceTB", "SmolLM3-3B")] {
        let id = format!("{owner}/{name}");
        llama_cpp::set_up(&arguments.llama_cpp, &["plain".as_ref(), id.as_ref(), "Q4_K_M".as_ref()])?;
        let [original, peer] = [("", "F16"), ("plain-", "Q4_K_M")].map(|(kind, mix)| {
            LlamaCpp::new(&arguments.llama_cpp, &format!("{name}-{kind}"), mix, arguments.threads)
        });
        let path = crate::converted(&id)?;
        // llama.cpp scores with 8-bit activations too.
        let model =
            Model::load(&path, &options(arguments.threads, |options| options.prefill = Prefill::Int8))?;
        let [size, peers_size] =
            [path.metadata()?.len(), peer.model.metadata()?.len()].map(|bytes| bytes / 1_000_000);
        for file in &arguments.text {
            let text = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
            let reference = Reference::of(&model, &text, |tokens| original.logits(tokens))?;
            let ours = reference.divergence(|tokens| logits(&model, tokens))?;
            let theirs = reference.divergence(|tokens| peer.logits(tokens))?;
            let text = file.file_name().unwrap_or_default().display();
            quality.row(format_args!("{name} | `{text}` | {size} | {ours:.3} | {peers_size} | {theirs:.3}"));
        }
        add_speeds(&mut speeds, (name, PROMPT), &path, &peer.and_other(), arguments)?;
    }
    report.table("real-families", &speeds)?;
    report.table("real-families-quality", &quality)
}

/// Adds rows under a `title`, for decoding and for a `prompt` of so many tokens.
pub fn add_speeds(
    table: &mut Table,
    (title, prompt): (&str, usize),
    path: &Path,
    peers: &[LlamaCpp],
    arguments: &Arguments,
) -> Result<()> {
    let model = Model::load(path, &options(arguments.threads, |_| ()))?;
    for (measure, task, rounds) in [
        ("decoding".into(), Task::Decode { tokens: DECODED }, 3 * arguments.rounds),
        (format!("prompt of {prompt}"), Task::Prefill { tokens: prompt }, arguments.rounds),
    ] {
        let mut contest = Contest::default();
        for peer in peers {
            contest.enter(&peer.label, move || peer.time(task));
        }
        let mut bench = Bench::new(&model)?;
        contest.enter(OURS, move || match task {
            Task::Decode { tokens } => decoding(&mut bench, 0, tokens),
            Task::Prefill { tokens } => prefilling(&mut bench, tokens),
        });
        let speeds = contest.run(title, rounds)?;
        for LlamaCpp { label, .. } in peers {
            let [ours, theirs]: [&Samples; 2] = [&speeds[OURS], &speeds[label]];
            table.row(format_args!(
                "{title} | {measure} | {:.1} | {label} | {:.1} | {}",
                ours.median(),
                theirs.median(),
                ours.over(theirs)
            ));
        }
    }
    Ok(())
}
