//! Whole models on tables of bytes, and the flag that changes the tuned choices.

use std::path::{Path, PathBuf};

use fairyfuse::{ConvertOptions, Isa, LoadOptions, Model, Prefill};

use crate::support::{Sandbox, TINY, byte_kernels, expected, fixture, options};

/// Complex stages, layer norms, a window, sub-norms, DeltaNet and experts. Those of `fit` multiply a pass of several tokens.
const CHECKPOINTS: [&str; 6] =
    [TINY, "gpt2", "mistral", "low-bit/bitnet", "qwen/bonsai2", "qwen/qwen3_5_moe"];

fn converted(checkpoint: &str, sandbox: &Sandbox) -> PathBuf {
    let path = sandbox.path("model.fairy");
    fairyfuse::convert(fixture(checkpoint), &path, &ConvertOptions::default(), |_| ()).unwrap();
    path
}

/// The logits after each of 200 tokens, which are two spans of attention, in passes of `size`.
fn logits(path: &Path, options: &LoadOptions, size: usize) -> Vec<Vec<f32>> {
    let model = Model::load(path, options).unwrap();
    let text = std::fs::read_to_string(fixture("text.txt")).unwrap();
    let (mut context, mut rows) = (model.context(), Vec::new());
    for pass in model.tokenizer().encode(&text).unwrap()[..200].chunks(size) {
        context.feed_each(pass, |_, logits| rows.push(logits.to_vec())).unwrap();
    }
    rows
}

fn mean_divergence(wanted: &[Vec<f32>], found: &[Vec<f32>]) -> f64 {
    let log_softmax = |logits: &[f32]| {
        let total = logits.iter().map(|&logit| f64::from(logit).exp()).sum::<f64>().ln();
        logits.iter().map(|&logit| f64::from(logit) - total).collect::<Vec<_>>()
    };
    let pairs = wanted.iter().zip(found).flat_map(|(p, q)| log_softmax(p).into_iter().zip(log_softmax(q)));
    pairs.map(|(p, q)| p.exp() * (p - q)).sum::<f64>() / wanted.len() as f64
}

#[test]
fn bytes_stay_near_exact_results_and_depend_on_neither_threads_nor_passes() {
    for checkpoint in CHECKPOINTS {
        let sandbox = Sandbox::new();
        let path = converted(checkpoint, &sandbox);
        let exact = logits(&path, &options(|o: &mut LoadOptions| o.prefill = Prefill::Exact), 200);
        for mut options in byte_kernels() {
            options.threads = Some(1);
            let found = logits(&path, &options, 1);
            let divergence = mean_divergence(&exact, &found);
            assert!(divergence > 0.0 && divergence < 0.002, "{checkpoint}: {divergence} with {options:?}");
            for (threads, size) in [(1, 200), (7, 1), (3, 5), (7, 70)] {
                options.threads = Some(threads);
                assert!(logits(&path, &options, size) == found, "{checkpoint} by {size} with {options:?}");
            }
        }
    }
}

#[test]
fn the_flag_chooses_the_tables_and_drafts_change_nothing_on_either() {
    if byte_kernels().is_empty() {
        return;
    }
    let (sandbox, case) = (Sandbox::with_model(), &expected(TINY).greedy[0]);
    let run = |flags: &[&str]| {
        let command = ["generate", "-m", "model.fairy", &case.prompt, "-n", "24", "--json"];
        let outcome = sandbox.run(&[&command, flags].concat());
        if flags.contains(&"--draft") { outcome.drafted() } else { outcome }.json()["logprobs"].take()
    };
    let [words, bytes] = ["entries=words", "entries=bytes"].map(|tuning| {
        let plain = run(&["--tune", tuning, "--speculate", "off"]);
        assert_eq!(run(&["--tune", tuning, "--draft", "model.fairy"]), plain);
        plain
    });
    assert_eq!(run(&["--prefill", "exact"]), words);
    assert_ne!(bytes, words);
}

#[test]
fn a_choice_that_cannot_be_had_is_refused_by_name() {
    let sandbox = Sandbox::with_model();
    let refused = |flags: &[&str], words: &[&str]| {
        sandbox.run(&[&["generate", "-m", "model.fairy", "A"], flags].concat()).fails(2, words);
    };
    refused(&["--tune", "speed=9"], &["speed", "int8-from"]);
    refused(&["--tune", "int8-from=1"], &["from 2 on"]);
    refused(&["--tune", "entries"], &["bytes or words"]);
    refused(&["--tune", "entries=bytes", "--isa", "portable"], &["no tables of bytes"]);
    refused(&["--tune", "int8-from=8", "--isa", "portable"], &["int8-from"]);
    refused(&["--tune", "int8-from=8", "--prefill", "exact"], &["exact"]);
    refused(&["--tune", "entries=words", "--kernel", "masked"], &["masked"]);
    if Isa::Avx2.is_available() {
        refused(&["--tune", "bytes=vpermb", "--isa", "avx2"], &["bytes=vpermb", "it has vpshufb"]);
    }
}
