//! The levels of `fit`, by how far their models are from the checkpoint.

use std::fs;

use fairyfuse::{LoadOptions, Model};

use crate::support::{Sandbox, TINY, fixture, largest_difference};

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

#[test]
fn each_level_comes_closer() {
    let sandbox = Sandbox::with_model();
    sandbox.write("calibration.txt", sampled_text(&sandbox, 0..12));
    sandbox.write("text.txt", sampled_text(&sandbox, 12..15));
    for name in [TINY, "gpt2", "llama-odd"] {
        convert(&sandbox, name, "near.fairy", &["--level", "grid", "--stages", "8", "--head", "dense"]);
        let [grid, rotated, calibrated] =
            [["--level", "grid"], ["--level", "rotated"], ["--calibration", "calibration.txt"]].map(
                |flags| {
                    convert(&sandbox, name, "far.fairy", &[&flags[..], &["--stages", "3"]].concat());
                    let found = sandbox
                        .run(&[
                            "perplexity",
                            "-m",
                            "far.fairy",
                            "text.txt",
                            "--compare",
                            "near.fairy",
                            "--json",
                        ])
                        .json();
                    found["kl_divergence"].as_f64().unwrap()
                },
            );
        assert!(rotated < 1.1 * grid && calibrated < 0.7 * rotated, "{name}: {grid} {rotated} {calibrated}");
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
    let (sandbox, text) = (Sandbox::with_model(), "The history of the city began in the north . ".repeat(5));
    convert(&sandbox, TINY, "other.fairy", &[]);
    sandbox.write("text.txt", &text);
    let [ours, theirs] = ["model.fairy", "other.fairy"].map(|file| {
        let (model, mut rows) =
            (Model::load(sandbox.path(file), &LoadOptions::default()).unwrap(), Vec::new());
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

    let (source, text) = (fixture(TINY), sandbox.write("text.txt", "Too short."));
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
