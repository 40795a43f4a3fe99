//! FairyFuse against llama.cpp and against itself, on a real model and on LLaMA-2's shapes with random weights.
//!
//! ```sh
//! cargo bench --bench peers -- [PART]... [--write]
//! ```

mod against_llama_cpp;
mod depth;
mod divergence;
mod drafting_head;
mod drafts;
mod embeddings;
mod families;
mod footprint;
mod llama_cpp;
mod low_bit;
mod passes;
mod prefixes;
mod prompts;
mod real_model;
mod requests;
mod same_file;
mod schemas;
mod server;
mod serving;
mod settings;
mod tuning;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use escargot::{CargoBuild, CargoRun};
use fairyfuse::bench::Bench;
use fairyfuse::{Builtin, ConvertOptions};
use fairyfuse_benches::{Report, cores, root};

/// Tokens per timing of decoding.
const DECODED: usize = 16;
const SMOLLM2: &str = "HuggingFaceTB/SmolLM2-1.7B-Instruct";

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Real,
    SameFile,
    Passes,
    Rounding,
    Prompts,
    Drafts,
    DraftingHead,
    LowBit,
    Qwen,
    Families,
    RealFamilies,
    Decode,
    Prefill,
    Depth,
    Prefixes,
    Settings,
    Tuning,
    Sizes,
    Footprint,
    Gpt2,
    Embeddings,
    Encoders,
    Clients,
    Schemas,
    Soak,
}

#[derive(Parser)]
struct Arguments {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// Rounds of the slow parts; the quick ones take a multiple
    #[arg(long, default_value_t = 5, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(5..))]
    rounds: usize,
    /// Threads for every engine
    #[arg(long, default_value_t = cores())]
    threads: usize,
    /// Where llama.cpp and its models are, or are to be set up
    #[arg(long, default_value_os_t = root().join("target/llama-cpp"))]
    llama_cpp: PathBuf,
    /// The hub id of the model for the parts `real`, `same-file`, `rounding`, `depth` and `prefixes`
    #[arg(long, default_value = SMOLLM2)]
    model: String,
    /// A text on which to measure the real model's quality
    #[arg(long, value_name = "FILE")]
    text: Vec<PathBuf>,
    /// Another text, from which llama.cpp takes its importance matrix
    #[arg(long, value_name = "FILE")]
    importance_text: Option<PathBuf>,
    /// Write the results into docs/performance.md
    #[arg(long)]
    write: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let report = Report { write: arguments.write };
    for part in if arguments.parts.is_empty() { Part::value_variants() } else { &arguments.parts } {
        match part {
            Part::Real => real_model::real_model(&arguments, &report),
            Part::SameFile => same_file::same_file(&arguments, &report),
            Part::Passes => passes::passes(&arguments, &report),
            Part::Rounding => passes::rounding(&arguments, &report),
            Part::Tuning => tuning::tuning(&arguments, &report),
            Part::Prompts => prompts::prompts(&arguments, &report),
            Part::Drafts => drafts::drafts(&arguments, &report),
            Part::DraftingHead => drafting_head::drafting_head(&arguments, &report),
            Part::LowBit => low_bit::low_bit(&arguments, &report),
            Part::Qwen => families::qwen(&arguments, &report),
            Part::Families => families::families(&arguments, &report),
            Part::RealFamilies => families::real_families(&arguments, &report),
            Part::Decode => against_llama_cpp::decode(&arguments, &report),
            Part::Prefill => prompts::prefill(&arguments, &report),
            Part::Depth => depth::depth(&arguments, &report),
            Part::Prefixes => prefixes::prefixes(&arguments, &report),
            Part::Settings => settings::settings(&arguments, &report),
            Part::Sizes => settings::sizes(&arguments, &report),
            Part::Footprint => footprint::footprint(&arguments, &report),
            Part::Gpt2 => settings::gpt2(&arguments, &report),
            Part::Embeddings => embeddings::speed(&arguments, &report),
            Part::Encoders => embeddings::quality(&arguments, &report),
            Part::Clients => serving::clients(&arguments, &report),
            Part::Schemas => schemas::schemas(&arguments, &report),
            Part::Soak => serving::soak(&arguments, &report),
        }?;
    }
    Ok(())
}

/// The release binary, which is built if need be.
fn binary() -> Result<CargoRun> {
    // Build scripts watch the variables in which cargo describes this package, and would run again.
    let ours = std::env::vars_os().map(|(name, _)| name).filter(|name| {
        ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|start| name.to_string_lossy().starts_with(start))
    });
    let build = ours.fold(CargoBuild::new(), CargoBuild::env_remove);
    Ok(build.manifest_path(root().join("Cargo.toml")).bin("fairyfuse").release().run()?)
}

/// The default conversion of a model on the hub.
fn converted(model: &str) -> Result<PathBuf> {
    Ok(fairyfuse::prepare(model, &ConvertOptions::default(), |_| ())?)
}

/// Tokens per second of decoding after `depth` tokens.
fn decoding(bench: &mut Bench<'_, Builtin>, depth: usize, count: usize) -> Result<f64> {
    bench.rewind(depth);
    Ok(count as f64 / bench.decode(count)?.as_secs_f64())
}

/// Tokens per second, if a token took no longer than a plain read of its weights.
fn reading(bench: &mut Bench<'_, Builtin>, count: usize) -> Result<f64> {
    Ok(count as f64 / (0..count).map(|_| bench.read_weights().as_secs_f64()).sum::<f64>())
}

/// Tokens per second of a prompt.
fn prefilling(bench: &mut Bench<'_, Builtin>, count: usize) -> Result<f64> {
    bench.rewind(0);
    Ok(count as f64 / bench.prefill(count)?.as_secs_f64())
}
