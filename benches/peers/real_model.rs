//! Size and quality on a real model: our settings beside llama.cpp's usual files.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use fairyfuse::{ConvertOptions, Head, Model, Prefill, Progress};
use fairyfuse_benches::{Report, Table, options};

use crate::Arguments;
use crate::divergence::{Reference, logits};
use crate::llama_cpp::{self, LlamaCpp};

/// One file, and the engine that runs it.
enum Engine {
    Ours(Box<Model>),
    Peer(LlamaCpp),
}

struct Entry {
    label: String,
    path: PathBuf,
    engine: Engine,
}

pub fn real_model(arguments: &Arguments, report: &Report) -> Result<()> {
    ensure!(!arguments.text.is_empty(), "this part needs --text, a file on which to measure quality");
    let entries = entries(arguments)?;
    let divergences = divergences(arguments, &entries)?;

    let names: Vec<_> = arguments.text.iter().map(|path| format!("KL on `{}`", file_name(path))).collect();
    let mut table = Table::new(&format!("File | MB | {}", names.join(" | ")));
    for (Entry { label, path, .. }, divergences) in entries.iter().zip(divergences) {
        let cells: Vec<_> = divergences.iter().map(|divergence| format!("{divergence:.3}")).collect();
        table.row(format_args!(
            "{label} | {:.0} | {}",
            path.metadata()?.len() as f64 / 1e6,
            cells.join(" | ")
        ));
    }
    report.table("real", &table)
}

fn entries(arguments: &Arguments) -> Result<Vec<Entry>> {
    let text =
        arguments.importance_text.as_ref().context("this part needs --importance-text, for llama.cpp")?;
    llama_cpp::set_up(&arguments.llama_cpp, &["real".as_ref(), arguments.model.as_ref(), text.as_ref()])?;
    let prefix = format!("{}-", model_name(arguments));
    let mut entries = Vec::new();
    for mix in ["Q4_K_M", "IQ4_XS"] {
        let peer = LlamaCpp::new(&arguments.llama_cpp, &prefix, mix, arguments.threads);
        entries.push(Entry {
            label: peer.label.clone(),
            path: peer.model.clone(),
            engine: Engine::Peer(peer),
        });
    }
    for (label, bits, self_calibrate) in [
        ("FairyFuse, default", None, false),
        ("`--bits 4.1 --self-calibrate`", Some(4.1), true),
        ("`--bits 5.5`", Some(5.5), false),
    ] {
        let path =
            convert(arguments, |options| (options.bits, options.self_calibrate) = (bits, self_calibrate))?;
        // llama.cpp scores with 8-bit activations too.
        let model =
            Model::load(&path, &options(arguments.threads, |options| options.prefill = Prefill::Int8))?;
        entries.push(Entry { label: label.into(), path, engine: Engine::Ours(Box::new(model)) });
    }
    Ok(entries)
}

/// For each entry, its divergence on each text from a nearly lossless conversion.
fn divergences(arguments: &Arguments, entries: &[Entry]) -> Result<Vec<Vec<f64>>> {
    let path = convert(arguments, |options| (options.stages, options.head) = (Some(8), Some(Head::Dense)))?;
    let near = Model::load(path, &options(arguments.threads, |_| ()))?;
    let mut divergences = vec![Vec::new(); entries.len()];
    for path in &arguments.text {
        eprintln!("scoring {}", path.display());
        let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let reference = Reference::new(&near, &text)?;
        for (entry, divergences) in entries.iter().zip(&mut divergences) {
            divergences.push(reference.divergence(|tokens| match &entry.engine {
                Engine::Ours(model) => logits(model, tokens),
                Engine::Peer(peer) => peer.logits(tokens),
            })?);
        }
    }
    Ok(divergences)
}

fn convert(arguments: &Arguments, change: impl FnOnce(&mut ConvertOptions)) -> Result<PathBuf> {
    let mut options = ConvertOptions::default();
    change(&mut options);
    let show = |progress: Progress<'_>| {
        if let Progress::Notice(notice) = progress {
            eprintln!("{notice}");
        }
    };
    Ok(fairyfuse::prepare(&arguments.model, &options, show)?)
}

fn model_name(arguments: &Arguments) -> String {
    file_name(arguments.model.as_ref())
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
