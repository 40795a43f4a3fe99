//! Real encoders, against `sentence-transformers`, llama.cpp and ONNX Runtime.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use fairyfuse::{ConvertOptions, EmbedOptions, Encoder, LoadOptions};
use fairyfuse_benches::{Contest, Report, Table};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::{Arguments, llama_cpp};

const MINILM: &str = "sentence-transformers/all-MiniLM-L6-v2";
const OTHERS: [&str; 2] =
    ["intfloat/e5-small-v2", "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"];
const RERANKER: &str = "cross-encoder/ms-marco-MiniLM-L6-v2";
const REFERENCE: &str = "sentence-transformers";

/// Texts of 10 to 80 words, which are the lines of a file too.
struct Passages {
    texts: Vec<String>,
    file: NamedTempFile,
}

impl Passages {
    fn cut_from(text: &Path, count: usize) -> Result<Self> {
        let text = std::fs::read_to_string(text)?;
        let mut words = text.split_whitespace().cycle();
        let texts: Vec<_> =
            (0..count).map(|at| Vec::from_iter(words.by_ref().take(10 + at * 37 % 71)).join(" ")).collect();
        let file = NamedTempFile::new()?;
        std::fs::write(&file, texts.join("\n"))?;
        Ok(Self { texts, file })
    }
}

/// `embeddings.py`, with its model loaded.
struct Peer(Child);

impl Peer {
    fn start(
        arguments: &Arguments,
        (engine, model): (&str, &str),
        passages: &Passages,
        batch: usize,
    ) -> Result<Self> {
        let mut command =
            llama_cpp::script(&arguments.llama_cpp, "embeddings.py", model.as_ref(), arguments.threads);
        command.arg(engine).arg(passages.file.path()).arg(batch.to_string()).stderr(Stdio::null());
        Ok(Self(command.spawn()?))
    }

    /// What it has under `key`, and the seconds that it took.
    fn run(&mut self, key: &str) -> Result<(Value, f64)> {
        writeln!(self.0.stdin.as_mut().context("no pipe")?)?;
        let line = BufReader::new(self.0.stdout.as_mut().context("no pipe")?)
            .lines()
            .next()
            .context("embeddings.py failed")??;
        let mut answer: Value = serde_json::from_str(&line)?;
        Ok((answer[key].take(), answer["seconds"].as_f64().context("no time")?))
    }

    fn embed(&mut self) -> Result<(Vec<Vec<f32>>, f64)> {
        let (vectors, seconds) = self.run("embeddings")?;
        Ok((serde_json::from_value(vectors)?, seconds))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn load(arguments: &Arguments, model: &str, stages: Option<usize>) -> Result<Encoder> {
    let (mut conversion, mut options) = (ConvertOptions::default(), LoadOptions::default());
    (conversion.stages, options.threads) = (stages, Some(arguments.threads));
    Ok(Encoder::load(fairyfuse::prepare(model, &conversion, |_| ())?, &options)?)
}

fn truncating() -> EmbedOptions {
    let mut options = EmbedOptions::default();
    options.truncate = true;
    options
}

fn least_cosine(found: &[Vec<f32>], wanted: &[Vec<f32>]) -> f64 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    found.iter().zip(wanted).map(|(a, b)| dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()).fold(f64::NAN, f64::min)
}

fn set_up(arguments: &Arguments) -> Result<&Path> {
    llama_cpp::set_up(&arguments.llama_cpp, &["encoder", MINILM].map(AsRef::as_ref))?;
    Ok(arguments.text.first().context("give a text to cut passages from, with --text")?)
}

/// Each peer runs at the size of batch that is the fastest on a tenth of the passages.
pub fn speed(arguments: &Arguments, report: &Report) -> Result<()> {
    let text = set_up(arguments)?;
    let (passages, trial) = (Passages::cut_from(text, 1000)?, Passages::cut_from(text, 100)?);
    let gguf =
        |mix: &str| arguments.llama_cpp.join(format!("all-MiniLM-L6-v2-{mix}.gguf")).display().to_string();
    let onnx = |file: &str| format!("Xenova/all-MiniLM-L6-v2:onnx/{file}.onnx");
    let peers = [
        (REFERENCE, REFERENCE, MINILM.into(), [8, 16, 32]),
        ("llama.cpp, F16", "llama.cpp", gguf("F16"), [192, 256, 512]),
        ("llama.cpp, Q8_0", "llama.cpp", gguf("plain-Q8_0"), [192, 256, 512]),
        ("ONNX Runtime, F32", "onnx", onnx("model"), [1, 4, 16]),
        ("ONNX Runtime, 8 bits", "onnx", onnx("model_quantized"), [1, 4, 16]),
    ];
    let wanted = &Peer::start(arguments, (REFERENCE, MINILM), &passages, 16)?.embed()?.0;
    let (cosines, texts) = (&std::cell::RefCell::new(std::collections::HashMap::new()), &passages.texts);
    let speed = |label: &'static str, (vectors, seconds): (Vec<Vec<f32>>, f64)| {
        cosines.borrow_mut().insert(label, least_cosine(&vectors, wanted));
        texts.len() as f64 / seconds
    };
    let (mut contest, mut labels) = (Contest::default(), Vec::new());
    for (label, stages) in [("FairyFuse", None), ("FairyFuse, `--stages 6`", Some(6))] {
        let encoder = load(arguments, MINILM, stages)?;
        labels.push(label);
        contest.enter(label, move || {
            let start = Instant::now();
            Ok(speed(label, (encoder.embed(texts, &truncating())?, start.elapsed().as_secs_f64())))
        });
    }
    for (label, engine, model, batches) in peers {
        let timed = |batch| Ok((Peer::start(arguments, (engine, &model), &trial, batch)?.embed()?.1, batch));
        let (_, batch) = batches
            .into_iter()
            .map(timed)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .context("no batch")?;
        let mut peer = Peer::start(arguments, (engine, &model), &passages, batch)?;
        labels.push(label);
        contest.enter(label, move || Ok(speed(label, peer.embed()?)));
    }
    let speeds = contest.run("embedding", arguments.rounds)?;
    let mut table = Table::new("Engine | Least cosine | Passages/s | FairyFuse is faster by");
    for label in labels {
        let ratio = if label.starts_with("FairyFuse") {
            String::new()
        } else {
            speeds["FairyFuse"].over(&speeds[label]).to_string()
        };
        table.row(format_args!("{label} | {:.5} | {:.0} | {ratio}", cosines.borrow()[label], speeds[label]));
    }
    report.table("embeddings", &table)
}

/// On 200 passages of each text. For the reranker, the first of them is the query.
pub fn quality(arguments: &Arguments, report: &Report) -> Result<()> {
    set_up(arguments)?;
    let all: Vec<_> =
        arguments.text.iter().map(|text| Passages::cut_from(text, 200)).collect::<Result<_>>()?;
    let mut table = Table::new("Model | Against `sentence-transformers`");
    for model in [MINILM].into_iter().chain(OTHERS) {
        let (encoder, mut least) = (load(arguments, model, None)?, f64::NAN);
        for passages in &all {
            let wanted = Peer::start(arguments, (REFERENCE, model), passages, 16)?.embed()?.0;
            least = least.min(least_cosine(&encoder.embed(&passages.texts, &truncating())?, &wanted));
        }
        table.row(format_args!("{model} | a cosine of at least {least:.6}"));
    }
    let (reranker, mut error, mut same) = (load(arguments, RERANKER, None)?, 0.0_f32, usize::MAX);
    for passages in &all {
        let wanted: Vec<f32> = serde_json::from_value(
            Peer::start(arguments, ("scores", RERANKER), passages, 16)?.run("scores")?.0,
        )?;
        let found = reranker.rerank(&passages.texts[0], &passages.texts, &truncating())?;
        error = found.iter().zip(&wanted).map(|(a, b)| (a - b).abs()).fold(error, f32::max);
        same = same.min(order(&found).into_iter().zip(order(&wanted)).take_while(|(a, b)| a == b).count());
    }
    table
        .row(format_args!("{RERANKER} | logits within {error:.4}; the best {same} of 200 in the same order"));
    report.table("encoders", &table)
}

fn order(scores: &[f32]) -> Vec<usize> {
    let mut order: Vec<_> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    order
}
