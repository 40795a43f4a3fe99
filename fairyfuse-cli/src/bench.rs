//! `fairyfuse bench`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{ArgGroup, Args};
use fairyfuse::bench::{Bench, RandomModel, RandomWeights, peak_resident_bytes};
use fairyfuse::{Model, cache_folder};
use serde::Serialize;

use crate::arguments::{Converting, MODEL_HELP, Running, describe, one_of};
use crate::terminal::{self, Meter};

const READS: usize = 5;
const SHAPES: &[(&str, RandomModel)] = &[
    ("llama2-7b", RandomModel::LLAMA2_7B),
    ("llama2-13b", RandomModel::LLAMA2_13B),
    ("llama2-70b", RandomModel::LLAMA2_70B),
    ("bonsai2-4b", RandomModel::BONSAI2_4B),
    ("qwen3-30b-a3b", RandomModel::QWEN3_30B_A3B),
];
const WEIGHTS: &[(&str, RandomWeights)] = &[
    ("fairy2i", RandomWeights::Fairy2i),
    ("ternary", RandomWeights::Ternary),
    ("binary", RandomWeights::Binary),
];

#[derive(Args)]
#[command(group = ArgGroup::new("subject").args(["model", "shape", "report"]).required(true))]
pub struct Arguments {
    #[arg(long, short, help = MODEL_HELP)]
    model: Option<PathBuf>,
    /// Time a model of these shapes and random weights, which is written into the cache
    #[arg(long, value_parser = one_of(SHAPES), conflicts_with = "Converting")]
    shape: Option<RandomModel>,
    /// Describe the CPU, and check and time every kernel that it can run, for a bug report
    #[arg(long, conflicts_with_all = ["Running", "Converting", "weights", "seed", "prompt_tokens", "decode_tokens", "depth"])]
    report: bool,
    /// The form of the random weights [default: fairy2i for LLaMA's shapes, else ternary]
    #[arg(long, value_parser = one_of(WEIGHTS), conflicts_with = "model")]
    weights: Option<RandomWeights>,
    /// The seed of the random weights [default: 42]
    #[arg(long, value_name = "S", conflicts_with = "model")]
    seed: Option<u64>,
    /// The length of the prompt to time; 0 for none
    #[arg(short = 'p', long, value_name = "N", default_value_t = 128)]
    prompt_tokens: usize,
    /// The tokens to decode; 0 for none
    #[arg(short = 'n', long, value_name = "N", default_value_t = 32)]
    decode_tokens: usize,
    /// The tokens that are in the cache before decoding starts
    #[arg(long, value_name = "N", default_value_t = 0)]
    depth: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    running: Running,
    #[command(flatten)]
    converting: Converting,
}

#[derive(Serialize)]
struct Outcome {
    prefill_tokens_per_second: f64,
    decode_tokens_per_second: f64,
    bytes_per_token: usize,
    read_bytes_per_second: f64,
    peak_rss_bytes: Option<u64>,
    kernel: String,
    isa: String,
    threads: usize,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if arguments.report {
        return crate::report::run(arguments.json);
    }
    arguments.running.limit_conversions();
    let path = match (&arguments.model, arguments.shape) {
        (Some(model), _) => arguments.converting.prepare(model)?,
        (None, shape) => {
            let mut random = shape.unwrap_or(RandomModel::LLAMA2_7B);
            let mut meter = Meter::default();
            random.seed = arguments.seed.unwrap_or(random.seed);
            random.weights = arguments.weights.unwrap_or(random.weights);
            let path = random.file_in(&cache_folder()?, |progress| meter.report(progress))?;
            terminal::notice(&format!("timing random weights, which are kept in {}", path.display()));
            path
        }
    };
    let model = arguments.running.load(&path)?;
    let outcome = measure(&model, arguments)?;
    if arguments.json {
        return terminal::line(serde_json::to_string(&outcome)?);
    }
    let Outcome {
        prefill_tokens_per_second: prefill,
        decode_tokens_per_second: decode,
        read_bytes_per_second: read,
        ..
    } = outcome;
    let weights = decode * outcome.bytes_per_token as f64;
    terminal::line(describe(&model))?;
    terminal::line(format_args!("prefill     {prefill:8.2} tokens/s  ({} tokens)", arguments.prompt_tokens))?;
    terminal::line(format_args!(
        "decode      {decode:8.2} tokens/s  ({} tokens at depth {})",
        arguments.decode_tokens, arguments.depth
    ))?;
    terminal::line(format_args!(
        "weights     {:8.2} GB/s      ({:.0}% of a plain read)",
        weights / 1e9,
        100.0 * weights / read
    ))?;
    terminal::line(format_args!(
        "plain read  {:8.2} GB/s      ({} per token)",
        read / 1e9,
        terminal::size(outcome.bytes_per_token as u64)
    ))?;
    outcome
        .peak_rss_bytes
        .map_or(Ok(()), |peak| terminal::line(format_args!("peak memory {:8.2} GB", peak as f64 / 1e9)))
}

fn measure(model: &Model, arguments: &Arguments) -> Result<Outcome> {
    let Arguments { prompt_tokens, decode_tokens, depth, .. } = *arguments;
    let needed = prompt_tokens.max(depth.saturating_add(decode_tokens));
    if needed > model.context_length() {
        bail!(
            "this takes {needed} tokens, but the model's context is {}; lower -p, -n or --depth",
            model.context_length()
        );
    }
    let mut bench = Bench::new(model)?;
    let mut meter = Meter::default();
    let speed =
        |tokens: usize, time: Duration| if tokens == 0 { 0.0 } else { tokens as f64 / time.as_secs_f64() };

    meter.show("timing prefill", 0, 3);
    let prefill = if prompt_tokens > 0 { bench.prefill(prompt_tokens)? } else { Duration::ZERO };
    meter.show("filling the cache", 1, 3);
    bench.rewind(depth);
    if depth > prompt_tokens {
        bench.prefill(depth - prompt_tokens)?;
    }
    meter.show("timing decoding", 2, 3);
    // Reads alternate with decoding, so that a noisy neighbour slows both alike.
    let mut decode = Duration::ZERO;
    let mut reads = [Duration::ZERO; READS];
    for (round, read) in reads.iter_mut().enumerate() {
        *read = bench.read_weights();
        decode += bench.decode(decode_tokens * (round + 1) / READS - decode_tokens * round / READS)?;
    }
    reads.sort();
    Ok(Outcome {
        prefill_tokens_per_second: speed(prompt_tokens, prefill),
        decode_tokens_per_second: speed(decode_tokens, decode),
        bytes_per_token: bench.bytes_per_token(),
        read_bytes_per_second: speed(bench.bytes_per_token(), reads[READS / 2]),
        peak_rss_bytes: peak_resident_bytes(),
        kernel: model.kernel().to_string(),
        isa: model.isa().to_string(),
        threads: model.threads(),
    })
}
