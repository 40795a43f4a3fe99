//! The levels of `fit`, by how far their models are from the checkpoint.

use std::fs;
use std::path::Path;

use fairyfuse::{LoadOptions, Model};
use half::bf16;
use safetensors::Dtype;

use crate::support::{Sandbox, TINY, edit_tensors, fixture, largest_difference};

/// A text in the tiny checkpoint's own words, so that calibration and scoring see the same kind of input.
fn sampled_text(sandbox: &Sandbox, seeds: std::ops::Range<u32>) -> String {
    let sample = |seed: u32| {
        sandbox.run(&[
            "generate",
            "-m",
            "model.fairy",
            "-n",
            "250",
            "--temperature",
            "1",
            "--seed",
            &seed.to_string(),
        ])
    };
    seeds.map(|seed| sample(seed).ok().stdout).collect()
}

fn convert(sandbox: &Sandbox, name: &str, output: &str, flags: &[&str]) -> String {
    sandbox
        .run(
            &[&["convert", fixture(name).to_str().unwrap(), "-o", output, "--method", "fit"], flags].concat(),
        )
        .ok()
        .stderr
}

/// Makes a few inputs of each layer 16 times smaller and their weights 16 times larger, as they are in
/// real models. What the model computes stays the same.
fn plant_outliers(checkpoint: &Path) {
    edit_tensors(checkpoint, |tensors| {
        for (name, (dtype, shape, bytes)) in tensors {
            let reads_a_norm =
                ["q_proj", "k_proj", "v_proj", "gate_proj", "up_proj"].iter().any(|part| name.contains(part));
            let factor = if name.contains("layernorm") {
                1.0 / 16.0
            } else if reads_a_norm {
                16.0
            } else {
                continue;
            };
            assert_eq!(*dtype, Dtype::BF16);
            for row in bytes.as_chunks_mut().0.chunks_mut(*shape.last().unwrap()) {
                for value in row.iter_mut().step_by(50) {
                    *value = (bf16::from_le_bytes(*value) * bf16::from_f32(factor)).to_le_bytes();
                }
            }
        }
    });
}

#[test]
fn each_level_comes_closer() {
    let sandbox = Sandbox::with_model();
    sandbox.write("calibration.txt", sampled_text(&sandbox, 0..12));
    sandbox.write("text.txt", sampled_text(&sandbox, 12..15));
    let divergence = |name: &str, flags: &[&str]| {
        convert(&sandbox, name, "far.fairy", &[flags, &["--stages", "3"]].concat());
        let found =
            sandbox.run(&["perplexity", "-m", "far.fairy", "text.txt", "--compare", "near.fairy", "--json"]);
        found.json()["kl_divergence"].as_f64().unwrap()
    };
    let outliers = sandbox.copy(TINY, "outliers");
    plant_outliers(&outliers);
    for name in ["gpt2", "llama-odd", outliers.to_str().unwrap()] {
        convert(&sandbox, name, "near.fairy", &["--stages", "8", "--head", "dense"]);
        let grid = divergence(name, &["--level", "grid"]);
        let rotated = divergence(name, &["--level", "rotated"]);
        let calibrated = divergence(name, &["--calibration", "calibration.txt"]);
        let self_calibrated = divergence(name, &["--self-calibrate"]);
        let found = format!("{name}: {grid}, {rotated}, {calibrated} and {self_calibrated}");
        let calibrated = calibrated.max(self_calibrated);
        match name {
            // It has learnt so little that the built-in text shows all of its inputs.
            "gpt2" => assert!(rotated.max(calibrated) < 0.5 * grid, "{found}"),
            // Without outliers a rotation has little to spread, and a longer sample gains less than the 5% by which any
            // two conversions differ.
            "llama-odd" => assert!(calibrated < 1.15 * rotated && rotated.max(calibrated) < grid, "{found}"),
            _ => assert!(calibrated < rotated && rotated < 0.5 * grid, "{found}"),
        }
        assert!(sandbox.list("").iter().all(|name| !name.ends_with(".partial")));
    }
}

/// With 8 stages little is lost, so any difference from the plain grid would be a fault of the transform.
#[test]
fn the_transform_is_undone_in_every_family() {
    let sandbox = Sandbox::new();
    for name in ["llama3", "llama-odd", "gpt2", "mistral", "qwen2", "qwen3"] {
        let [plain, rotated] = ["grid", "rotated"].map(|level| {
            convert(&sandbox, name, "out", &["--level", level, "--stages", "8", "--head-stages", "8"]);
            let model = Model::load(sandbox.path("out"), &LoadOptions::default()).unwrap();
            model
                .context()
                .feed(&model.tokenizer().encode("The history of the city").unwrap())
                .unwrap()
                .to_vec()
        });
        assert!(
            largest_difference(&plain, &rotated) < 0.4,
            "{name}: {}",
            largest_difference(&plain, &rotated)
        );
    }
}

#[test]
fn compare_reports_the_divergence_by_its_definition() {
    let sandbox = Sandbox::with_model();
    let text = "The history of the city began in the north . ".repeat(5);
    convert(&sandbox, TINY, "other.fairy", &[]);
    sandbox.write("text.txt", &text);
    let [ours, theirs] = ["model.fairy", "other.fairy"].map(|file| {
        let model = Model::load(sandbox.path(file), &LoadOptions::default()).unwrap();
        let mut rows = Vec::new();
        let tokens = model.tokenizer().encode(&text).unwrap();
        model
            .context()
            .feed_each(&tokens[..tokens.len() - 1], |_, logits| {
                let total: f64 = logits.iter().map(|&logit| f64::from(logit).exp()).sum();
                rows.push(logits.iter().map(|&logit| f64::from(logit).exp() / total).collect::<Vec<_>>());
            })
            .unwrap();
        rows
    });
    let divergence: f64 = theirs.concat().iter().zip(ours.concat()).map(|(p, q)| p * (p / q).ln()).sum();
    let best = |row: &Vec<f64>| (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b]));
    let agreements = ours.iter().zip(&theirs).filter(|(a, b)| best(a) == best(b)).count();

    let found = sandbox
        .run(&["perplexity", "-m", "model.fairy", "text.txt", "--compare", "other.fairy", "--json"])
        .json();
    let alone = sandbox.run(&["perplexity", "-m", "model.fairy", "text.txt", "--json"]).json();
    let near = |key: &str, wanted: f64| {
        assert!((found[key].as_f64().unwrap() / wanted - 1.0).abs() < 1e-4, "{key} of {found}")
    };
    near("kl_divergence", divergence / ours.len() as f64);
    near("top_token_agreement", agreements as f64 / ours.len() as f64);
    near("perplexity", alone["perplexity"].as_f64().unwrap());
}

#[test]
fn convert_sums_up_and_warns_of_ruinous_settings() {
    let sandbox = Sandbox::new();
    let usual = convert(&sandbox, "qwen2", "out", &[]);
    assert!(
        usual.contains("bits per weight") && usual.contains("relative error") && !usual.contains("warning"),
        "{usual}"
    );
    assert!(
        convert(&sandbox, "qwen2", "out", &["--stages", "2"]).contains("warning: fewer than 3 stages ruin")
    );

    let source = fixture(TINY);
    let text = sandbox.write("text.txt", "Too short.");
    let run = |output: &str, flags: &[&str]| {
        sandbox.run(
            &[&["convert", source.to_str().unwrap(), "-o", output, "--calibration", "text.txt"], flags]
                .concat(),
        )
    };
    run("out", &[]).fails(2, &["phasequant", "calibration"]);
    run("out", &["--method", "fit"]).fails(2, &["calibration text has"]);
    run("text.txt", &["--method", "fit"]).fails(1, &["replace an input"]);
    assert_eq!(fs::read(text).unwrap(), b"Too short.");
}
