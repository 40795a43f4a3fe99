//! `fairyfuse inspect`.

use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::Result;
use clap::Args;
use fairyfuse::{Builtin, ConvertOptions};
use fairyfuse::{LayerInfo, ModelInfo};
use serde_json::{Value, json};

use crate::arguments::{MODEL_HELP, Running, shape_list};
use crate::terminal::{self, Meter, line};

#[derive(Args)]
pub struct Arguments {
    #[arg(help = MODEL_HELP)]
    file: PathBuf,
    /// Read the whole file, and check every checksum
    #[arg(long)]
    verify: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    running: Running,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut meter = Meter::default();
    let path =
        fairyfuse::prepare(&arguments.file, &ConvertOptions::default(), |progress| meter.report(progress))?;
    let info = ModelInfo::read::<Builtin>(&path, &arguments.running.options())?;
    if arguments.verify {
        let state = Mutex::new((meter, 0));
        ModelInfo::verify(&path, &|bytes| {
            if let Ok((meter, done)) = state.lock().as_deref_mut() {
                *done += bytes as u64;
                meter.show("verifying", *done, info.bytes as u64);
            }
        })?;
    }
    let declaration = format!(
        "fairyfuse::kernels! {{\n    pub struct Kernels;\n    shapes = [{}];\n}}",
        shape_list(&info.shapes)
    );
    if arguments.json {
        let mut object = json!(info);
        object["verified"] = json!(arguments.verify);
        object["declaration"] = json!(declaration);
        return line(object);
    }

    line(format_args!(
        "file        {}, {}, format version {}",
        path.display(),
        terminal::size(info.bytes as u64),
        info.format_version
    ))?;
    line(format_args!(
        "model       {}",
        fields(&info.config, &["family", "blocks", "hidden", "heads", "kv_heads", "vocabulary", "context"])
    ))?;
    for (title, key, keys) in [
        ("deltanet", "delta_net", ["key_heads", "value_heads", "key_dim", "value_dim"]),
        ("experts", "experts", ["count", "per_token", "intermediate", "shared"]),
    ] {
        if let Some(blocks) = info.config[key]["blocks"].as_array() {
            line(format_args!("{title:<11} blocks {}, {}", blocks.len(), fields(&info.config[key], &keys)))?;
        }
    }
    line(format_args!(
        "conversion  {}",
        fields(&info.conversion, &["source", "method", "level", "stages", "bits"])
    ))?;
    line(format_args!(
        "sampling    {}",
        fields(&info.sampling, &["temperature", "top_k", "top_p", "min_p", "repeat_penalty"])
    ))?;
    if let Some(exact) = info.conversion["exact"].as_array().filter(|exact| !exact.is_empty()) {
        let embedding = if exact.contains(&json!("embedding")) { "the embedding, and " } else { "" };
        let layers = info.layers.iter().filter(|layer| layer.exact).count();
        line(format_args!("exact       {embedding}{layers} of {} layers", info.layers.len()))?;
    }
    let cost = info.kv_cache_cost.map(|cost| format!("; int8 costs about {cost:.4} in KL"));
    line(format_args!("kv cache    {}{}", info.kv_cache, cost.unwrap_or_default()))?;
    line(format_args!("template    {}", if info.chat_template { "yes" } else { "none" }))?;
    line(format_args!(
        "checksums   {}",
        if arguments.verify { "all hold" } else { "the header's holds; --verify checks the rest" }
    ))?;
    print_layers(&info)?;
    line(format_args!("\n{declaration}"))
}

/// A row for each layer. A block's experts that are alike share one, which has the size of them all.
fn print_layers(info: &ModelInfo) -> Result<()> {
    let mut rows: Vec<(&LayerInfo, usize)> = Vec::new();
    for layer in &info.layers {
        let is_alike = |other: &LayerInfo| {
            other.common_name == layer.common_name && other.bytes == layer.bytes && other.exact == layer.exact
        };
        match rows.iter_mut().rev().find(|(other, _)| is_alike(other)) {
            Some((_, count)) => *count += 1,
            None => rows.push((layer, 1)),
        }
    }
    let width = info.layers.iter().map(|layer| layer.name.len()).fold(18, usize::max);
    line(format_args!("\n{:<width$} {:>15} {:>10} {:>11}  kernel", "layer", "shape", "bits", "size"))?;
    for (layer, count) in rows {
        let name = if count > 1 { &layer.common_name } else { &layer.name };
        let shape = format!("{} x {}", layer.outputs, layer.inputs);
        let size = terminal::size((count * layer.bytes) as u64);
        let stages =
            layer.stages.zip(layer.form).map_or("-".into(), |(stages, form)| format!("{stages} {form}"));
        let kernel: Vec<_> = [&*layer.kernel, &info.isa].into_iter().chain(layer.unroll).collect();
        let exact = if layer.exact { "; exact" } else { "" };
        let experts = if count > 1 { format!("; {count} experts") } else { String::new() };
        line(format_args!(
            "{name:<width$} {shape:>15} {stages:>10} {size:>11}  {}{exact}{experts}",
            kernel.join(", ")
        ))?;
    }
    Ok(())
}

/// Some fields of an object, as in `blocks 32, hidden 4096`.
fn fields(object: &Value, keys: &[&str]) -> String {
    let present = keys.iter().filter(|&&key| !object[key].is_null());
    let shown = present.map(|&key| {
        format!("{key} {}", object[key].as_str().map_or_else(|| object[key].to_string(), Into::into))
    });
    shown.collect::<Vec<_>>().join(", ")
}
