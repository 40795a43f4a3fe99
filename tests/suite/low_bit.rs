//! Binary and ternary checkpoints, which `oracle/make_lowbit.py` and `oracle/to_gguf.py` made.

use std::fs;
use std::path::Path;

use fairyfuse::{LoadOptions, Model};
use half::{bf16, f16};
use safetensors::{Dtype, SafeTensors};
use serde_json::{Value, json};

use crate::pytorch::{assert_matches, assert_perplexity};
use crate::support::{Sandbox, edit_json, edit_tensors, end_of, every_kernel, fixture};

const TERNARY: &str = "low-bit/ternary";
const BINARY: &str = "low-bit/binary";
const BITNET: &str = "low-bit/bitnet";

/// Each source, and the checkpoint that it was made from.
const SOURCES: [(&str, &str); 11] = [
    ("ternary", TERNARY),
    ("Q2_0.gguf", TERNARY),
    ("Q2_0_128.gguf", TERNARY),
    ("PQ2_0-00002-of-00002.gguf", TERNARY),
    ("PTQ1_0.gguf", TERNARY),
    ("binary", BINARY),
    ("Q1_0.gguf", BINARY),
    ("bitnet", BITNET),
    ("TQ1_0.gguf", BITNET),
    ("TQ2_0.gguf", BITNET),
    ("I2_S.gguf", BITNET),
];

/// Our name for each matrix, and that of `transformers`.
const MATRICES: [(&str, &str); 9] = [
    ("blocks.0.q", "model.layers.0.self_attn.q_proj"),
    ("blocks.0.k", "model.layers.0.self_attn.k_proj"),
    ("blocks.0.v", "model.layers.0.self_attn.v_proj"),
    ("blocks.0.output", "model.layers.0.self_attn.o_proj"),
    ("blocks.0.gate", "model.layers.0.mlp.gate_proj"),
    ("blocks.0.up", "model.layers.0.mlp.up_proj"),
    ("blocks.0.down", "model.layers.0.mlp.down_proj"),
    ("embedding", "model.embed_tokens"),
    ("head", "lm_head"),
];

/// Converts into `model.fairy`, and gives the notices and what `inspect` says.
fn convert(sandbox: &Sandbox, source: &Path, flags: &[&str]) -> (String, Value) {
    let outcome =
        sandbox.run(&[&["convert", source.to_str().unwrap(), "-o", "model.fairy"], flags].concat()).ok();
    (outcome.stderr, sandbox.run(&["inspect", "model.fairy", "--json"]).json())
}

fn load(sandbox: &Sandbox, options: &LoadOptions) -> Model {
    Model::load(sandbox.path("model.fairy"), options).unwrap()
}

fn dense_head(checkpoint: &str) -> &'static [&'static str] {
    if checkpoint == BITNET { &["--head", "dense"] } else { &[] }
}

fn halves(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|&bytes| f16::from_le_bytes(bytes).to_f32()).collect()
}

fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
}

fn float_bytes(values: impl IntoIterator<Item = f32>) -> Vec<u8> {
    values.into_iter().flat_map(f32::to_le_bytes).collect()
}

/// A matrix of a fixture, with its rows and columns.
fn source_weights(checkpoint: &SafeTensors<'_>, layer: &str) -> (Vec<f32>, usize, usize) {
    let weight = checkpoint.tensor(&format!("{layer}.weight")).unwrap();
    let &[rows, columns] = weight.shape() else { panic!() };
    if weight.dtype() == Dtype::F16 {
        return (halves(weight.data()), rows, columns);
    }
    let scale = halves(checkpoint.tensor(&format!("{layer}.weight_scale")).unwrap().data())[0];
    let quarter =
        |shift: u8| weight.data().iter().map(move |byte| (f32::from(byte >> shift & 3) - 1.0) * scale);
    ([0, 2, 4, 6].into_iter().flat_map(quarter).collect(), 4 * rows, columns)
}

/// Reads real planes as `docs/file-format.md` describes them, for whole blocks and one group of tiles.
fn unpack(model: &SafeTensors<'_>, layer: &str, rows: usize, columns: usize) -> Vec<f32> {
    let tensor = |suffix: &str| model.tensor(&format!("{layer}.{suffix}")).ok().map(|tensor| tensor.data());
    let spans = floats(tensor("spans").unwrap());
    let gains = tensor("row_gains").map_or(vec![1.0; rows], floats);
    let scale_bytes = if tensor("planes").is_some() { 0 } else { 128 };
    let codes = tensor("planes").or(tensor("scaled_planes")).unwrap();
    let pieces: Vec<_> = codes.chunks(scale_bytes + spans.len() * 16 * 64).collect();
    let weight = |row: usize, column: usize| {
        let (scales, lines) = pieces[column / 128 * (rows / 64) + row / 64].split_at(scale_bytes);
        let byte = (0..64).find(|j| 16 * (j % 4) + j / 4 == row % 64).unwrap();
        let is_negative =
            |plane: usize| lines[(plane * 16 + column % 128 / 8) * 64 + byte] >> (column % 8) & 1 == 1;
        let sum: f32 = spans
            .iter()
            .enumerate()
            .map(|(plane, &span)| if is_negative(plane) { -span } else { span })
            .sum();
        sum * gains[row] * scales.chunks(2).nth(row % 64).map_or(1.0, |scale| halves(scale)[0])
    };
    (0..rows * columns).map(|at| weight(at / columns, at % columns)).collect()
}

#[test]
fn every_source_keeps_its_weights_and_matches_pytorch() {
    for (source, checkpoint) in SOURCES {
        let sandbox = Sandbox::new();
        let (notices, info) = convert(&sandbox, &fixture("low-bit").join(source), dense_head(checkpoint));
        assert!(notices.contains("method exact") && notices.contains("matrices are exact"), "{notices}");
        for layer in info["layers"].as_array().unwrap() {
            let is_dense = checkpoint == BITNET && layer["name"] == "head";
            assert_eq!(layer["exact"], !is_dense, "{source}: {layer}");
            assert!(
                is_dense || layer["stages"] == if checkpoint == BINARY { 1 } else { 2 },
                "{source}: {layer}"
            );
        }

        let original = fs::read(fixture(checkpoint).join("model.safetensors")).unwrap();
        let original = SafeTensors::deserialize(&original).unwrap();
        let model = fs::read(sandbox.path("model.fairy")).unwrap();
        let model = SafeTensors::deserialize(&model).unwrap();
        let exact = info["conversion"]["exact"].as_array().unwrap();
        assert_eq!(
            exact.len(),
            [(BITNET, 7), (TERNARY, 8), (BINARY, 9)].iter().find(|it| it.0 == checkpoint).unwrap().1
        );
        for (ours, theirs) in MATRICES.into_iter().filter(|(ours, _)| exact.contains(&json!(ours))) {
            let is_tied = ours == "head" && checkpoint == TERNARY;
            let (wanted, rows, columns) =
                source_weights(&original, if is_tied { "model.embed_tokens" } else { theirs });
            assert!(unpack(&model, ours, rows, columns) == wanted, "{source}: {ours}");
        }
        assert_matches(&load(&sandbox, &LoadOptions::default()), checkpoint);
    }
}

#[test]
fn every_kernel_matches_pytorch() {
    for checkpoint in [TERNARY, BINARY, BITNET] {
        let sandbox = Sandbox::new();
        convert(&sandbox, &fixture(checkpoint), dense_head(checkpoint));
        every_kernel().iter().for_each(|options| assert_matches(&load(&sandbox, options), checkpoint));
        assert_perplexity(&sandbox, checkpoint);
    }
}

#[test]
fn the_other_two_forms_of_bitnet_match_pytorch() {
    let original = fs::read(fixture(BITNET).join("model.safetensors")).unwrap();
    let original = SafeTensors::deserialize(&original).unwrap();
    for is_latent in [false, true] {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(BITNET, "other");
        edit_tensors(&checkpoint, |tensors| {
            for (_, layer) in &MATRICES[..7] {
                let (weights, rows, columns) = source_weights(&original, layer);
                let scale = halves(&tensors.remove(&format!("{layer}.weight_scale")).unwrap().2)[0];
                if is_latent {
                    // Zeros become a quarter of the scale, and the rest grow until the mean size is the scale.
                    let zeros =
                        weights.iter().filter(|&&weight| weight == 0.0).count() as f32 / weights.len() as f32;
                    let growth = (1.0 - zeros / 4.0) / (1.0 - zeros);
                    let latent = weights
                        .iter()
                        .map(|&weight| if weight == 0.0 { scale / 4.0 } else { weight * growth });
                    tensors.insert(
                        format!("{layer}.weight"),
                        (Dtype::F32, vec![rows, columns], float_bytes(latent)),
                    );
                } else {
                    tensors.insert(
                        format!("{layer}.weight_scale"),
                        (Dtype::F32, vec![1], float_bytes([1.0 / scale])),
                    );
                }
            }
        });
        let latent =
            json!({"quant_method": "bitnet", "linear_class": "autobitlinear", "quantization_mode": "online"});
        edit_json(&checkpoint.join("config.json"), |config| {
            config["quantization_config"] =
                if is_latent { latent } else { json!({"quant_method": "bitnet"}) };
        });
        let (_, info) = convert(&sandbox, &checkpoint, dense_head(BITNET));
        assert_eq!(info["conversion"]["exact"].as_array().unwrap().len(), 7);
        assert_matches(&load(&sandbox, &LoadOptions::default()), BITNET);
    }
}

#[test]
fn bf16_values_are_found_too_and_a_small_matrix_on_no_grid_stays_dense() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TERNARY, "edited");
    edit_tensors(&checkpoint, |tensors| {
        for (dtype, _, bytes) in tensors.values_mut().filter(|(_, shape, _)| shape.len() == 2) {
            *dtype = Dtype::BF16;
            *bytes =
                halves(bytes).into_iter().flat_map(|weight| bf16::from_f32(weight).to_le_bytes()).collect();
        }
        let keys = &mut tensors.get_mut("model.layers.0.self_attn.k_proj.weight").unwrap().2;
        let zero = keys.as_chunks_mut::<2>().0.iter_mut().find(|bytes| **bytes == [0, 0]).unwrap();
        *zero = bf16::from_f32(1e-6).to_le_bytes();
    });
    let (notices, info) = convert(&sandbox, &checkpoint, &[]);
    assert!(notices.contains("7 matrices are exact: all but blocks.0.k (dense)"), "{notices}");
    assert_eq!(info["layers"][1]["kernel"], "dense");
    assert_matches(&load(&sandbox, &LoadOptions::default()), TERNARY);
}

#[test]
fn an_ordinary_model_keeps_its_few_ternary_matrices() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy("qwen3", "edited");
    edit_tensors(&checkpoint, |tensors| {
        let (dtype, shape, bytes) = tensors.get_mut("model.layers.0.mlp.down_proj.weight").unwrap();
        *dtype = Dtype::F32;
        *bytes = float_bytes((0..shape[0] * shape[1]).map(|at| (at * at % 7 % 3) as f32 / 64.0 - 1.0 / 64.0));
    });
    let (_, info) = convert(&sandbox, &checkpoint, &[]);
    assert_eq!(info["conversion"]["method"], "fit");
    assert_eq!(info["conversion"]["exact"], json!(["blocks.0.down"]));
    sandbox.run(&["convert", "edited", "-o", "out", "--method", "exact"]).fails(2, &["ternary", "use fit"]);
}

#[test]
fn a_dense_head_is_fitted_and_explicit_settings_win() {
    let sandbox = Sandbox::new();
    convert(&sandbox, &fixture(BITNET), dense_head(BITNET));
    fs::rename(sandbox.path("model.fairy"), sandbox.path("dense.fairy")).unwrap();
    let (notices, _) = convert(&sandbox, &fixture(BITNET), &[]);
    assert!(notices.contains("all but head (fit to 7 planes)"), "{notices}");
    let text = fixture("text.txt").display().to_string();
    let scores = sandbox.run(&[
        "perplexity",
        "-m",
        "model.fairy",
        &text,
        "--context",
        "128",
        "--compare",
        "dense.fairy",
        "--json",
    ]);
    assert!(scores.json()["kl_divergence"].as_f64().unwrap() < 0.002);

    for flags in [["--method", "fit"], ["--stages", "3"], ["--bits", "4"]] {
        let (notices, info) = convert(&sandbox, &fixture(TERNARY), &flags);
        assert!(notices.contains("look binary or ternary"), "{notices}");
        assert_eq!(
            (&info["conversion"]["method"], &info["conversion"]["exact"]),
            (&json!("fit"), &json!([]))
        );
    }
    for is_cached in [false, true] {
        let notices =
            sandbox.run(&["generate", "-m", fixture(TERNARY).to_str().unwrap(), "a", "-n", "1"]).ok().stderr;
        assert!(
            notices.contains("method exact") != is_cached && !notices.contains("method fit"),
            "{notices}"
        );
    }
}

#[test]
fn a_coarse_source_gets_a_notice() {
    let sandbox = Sandbox::new();
    let (notices, _) = convert(&sandbox, &fixture("low-bit/Q2_0.gguf"), &["--method", "fit"]);
    assert!(notices.contains("quantised already, to 2.2 bits"), "{notices}");
}

#[test]
fn a_bad_code_or_scale_gives_one_clear_error() {
    let infinity = f16::INFINITY.to_le_bytes();
    // The last tensor of each file is a small norm, and the bytes before it are the end of a packed matrix.
    for (file, from_end, bytes, flaw) in [
        ("TQ2_0.gguf", 3, &[0xff][..], "code that is out of range"),
        ("I2_S.gguf", 33, &[0xff], "code that is out of range"),
        ("TQ1_0.gguf", 2, &infinity, "scale that is not finite"),
        ("I2_S.gguf", 32, &f32::NAN.to_le_bytes(), "scale that is not finite"),
        ("Q1_0.gguf", 18, &infinity, "scale that is not finite"),
        ("Q2_0.gguf", 18, &f16::NAN.to_le_bytes(), "scale that is not finite"),
    ] {
        let sandbox = Sandbox::new();
        let mut contents = fs::read(fixture("low-bit").join(file)).unwrap();
        let at = contents.len() - 256 * size_of::<f32>() - from_end;
        contents[at..][..bytes.len()].copy_from_slice(bytes);
        sandbox.write("a.gguf", contents);
        sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &["blk.0.attn_v.weight", flaw]);
        assert!(!sandbox.path("out").exists());
    }

    let scale = "model.layers.0.mlp.up_proj.weight_scale";
    for (name, bytes, words) in [
        ("model.layers.0.mlp.up_proj.weight", Some([0xff, 0xff]), "code that is out of range"),
        (scale, Some(infinity), "scale that is not finite"),
        (scale, None, "weight_scale is missing"),
    ] {
        let sandbox = Sandbox::new();
        edit_tensors(&sandbox.copy(BITNET, "edited"), |tensors| match bytes {
            Some(bytes) => tensors.get_mut(name).unwrap().2[..2].copy_from_slice(&bytes),
            None => drop(tensors.remove(name)),
        });
        sandbox.run(&["convert", "edited", "-o", "out"]).fails(1, &["up_proj", words]);
    }
}

#[test]
fn a_missing_or_misplaced_part_gives_one_clear_error() {
    let sandbox = Sandbox::new();
    let [first, second] = ["PQ2_0-00001-of-00002.gguf", "PQ2_0-00002-of-00002.gguf"];
    let contents = fs::read(fixture("low-bit").join(first)).unwrap();
    sandbox.write(first, &contents);
    sandbox.run(&["convert", first, "-o", "out"]).fails(1, &[second, "missing"]);
    sandbox.write(second, &contents);
    sandbox.run(&["convert", first, "-o", "out"]).fails(1, &[second, "part 1 of 2"]);
    sandbox.write("renamed.gguf", &contents);
    sandbox.run(&["convert", "renamed.gguf", "-o", "out"]).fails(1, &["part 1 of 2", "its own name"]);
}

#[test]
fn an_unknown_rotation_or_a_further_norm_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let mut bytes = fs::read(fixture("low-bit/Q2_0.gguf")).unwrap();
    let key = "general.quantization_version";
    let end = end_of(&bytes, key);
    bytes[end - key.len()..][..15].copy_from_slice(b"prism.hadamard.");
    sandbox.write("a.gguf", bytes);
    sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &["prism.hadamard", "not implemented"]);

    let checkpoint = sandbox.copy(BITNET, "edited");
    edit_json(&checkpoint.join("config.json"), |config| {
        config["quantization_config"]["use_rms_norm"] = json!(true)
    });
    sandbox.run(&["convert", "edited", "-o", "out"]).fails(1, &["use_rms_norm"]);
}
