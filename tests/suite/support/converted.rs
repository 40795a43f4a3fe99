//! Converts a checkpoint, and looks at what comes of it.

use std::path::{Path, PathBuf};

use fairyfuse::{ConvertOptions, LoadOptions, Model};
use half::f16;
use safetensors::Dtype;
use serde_json::Value;

use super::{Sandbox, edit_tensors, fixture, largest_difference};

/// Converts into `model.fairy`, and gives the notices and what `inspect` says.
pub fn convert(sandbox: &Sandbox, source: &Path, flags: &[&str]) -> (String, Value) {
    let outcome =
        sandbox.run(&[&["convert", source.to_str().unwrap(), "-o", "model.fairy"], flags].concat()).ok();
    (outcome.stderr, sandbox.run(&["inspect", "model.fairy", "--json"]).json())
}

pub fn load(checkpoint: &str, options: &LoadOptions) -> Model {
    let sandbox = Sandbox::new();
    fairyfuse::convert(fixture(checkpoint), sandbox.path("model"), &ConvertOptions::default(), |_| ())
        .unwrap();
    Model::load(sandbox.path("model"), options).unwrap()
}

/// The KL divergence of the sandbox's `model.fairy` from the exact conversion of `source`.
pub fn divergence(sandbox: &Sandbox, source: &Path, flags: &[&str]) -> f64 {
    let [text, source] = [&fixture("text.txt"), source].map(|path| path.display().to_string());
    let command =
        ["perplexity", "-m", "model.fairy", &text, "--context", "128", "--compare", &source, "--json"];
    sandbox.run(&[&command[..], flags].concat()).json()["kl_divergence"].as_f64().unwrap()
}

/// A copy that has next to nothing in place of each zero. That takes every matrix off its grid, and leaves the model as it was.
pub fn off_its_grid(sandbox: &Sandbox, checkpoint: &str) -> PathBuf {
    let dense = sandbox.copy(checkpoint, "dense");
    edit_tensors(&dense, |tensors| {
        let floats = tensors.values_mut().filter(|(dtype, ..)| *dtype != Dtype::U8);
        let weights = floats.flat_map(|(_, _, bytes)| bytes.as_chunks_mut().0);
        for weight in weights.filter(|weight| f16::from_le_bytes(**weight) == f16::ZERO) {
            *weight = f16::from_f32(1e-6).to_le_bytes();
        }
    });
    dense
}

/// How far the sandbox's `model.fairy` is from the logits in a file that `oracle/make_quantised.py` wrote.
pub fn logit_error(sandbox: &Sandbox, expected: &str, options: &LoadOptions) -> f32 {
    #[derive(serde::Deserialize)]
    struct Expected {
        tokens: Vec<u32>,
        logits: Vec<f32>,
    }
    let Expected { tokens, logits } =
        serde_json::from_slice(&std::fs::read(fixture(expected)).unwrap()).unwrap();
    let model = Model::load(sandbox.path("model.fairy"), options).unwrap();
    largest_difference(model.context().feed(&tokens).unwrap(), &logits)
}
