//! DeltaNet, experts and Bonsai 2's rotation, on the checkpoints that `oracle/make_qwen.py` made.

use std::fs;

use fairyfuse::bench::Bench;
use fairyfuse::{LoadOptions, Model, Prefill};
use half::f16;
use safetensors::SafeTensors;
use serde_json::{Value, json};

use crate::pytorch::{assert_matches, assert_perplexity};
use crate::support::converted::{convert, divergence, load, off_its_grid};
use crate::support::{Sandbox, edit_json, edit_tensors, every_kernel, fixture, int8_kernels, options};

const BONSAI2: &str = "qwen/bonsai2";
const QWEN3_5_MOE: &str = "qwen/qwen3_5_moe";
const QWEN3_MOE: &str = "qwen/qwen3_moe";
const CHECKPOINTS: [&str; 3] = [BONSAI2, QWEN3_5_MOE, QWEN3_MOE];

#[test]
fn every_source_is_exact_and_matches_pytorch_on_every_kernel() {
    for checkpoint in CHECKPOINTS {
        for source in [fixture(checkpoint), fixture(&format!("{checkpoint}.gguf"))] {
            let sandbox = Sandbox::new();
            let (notices, info) = convert(&sandbox, &source, &[]);
            for layer in info["layers"].as_array().unwrap() {
                let name = layer["name"].as_str().unwrap();
                let stays_dense =
                    ["router", "delta_alpha", "delta_beta"].iter().any(|end| name.ends_with(end));
                assert_eq!(layer["exact"], !stays_dense, "{source:?}: {layer}");
                assert_eq!(layer["kernel"] == "dense", stays_dense, "{source:?}: {layer}");
            }
            assert_eq!(
                notices.contains("left out: the vision tower"),
                source == fixture(QWEN3_5_MOE),
                "{notices}"
            );
            assert!(!notices.contains("warning"), "{notices}");
            for options in every_kernel() {
                assert_matches(&Model::load(sandbox.path("model.fairy"), &options).unwrap(), checkpoint);
            }
            if source.is_dir() {
                assert_perplexity(&sandbox, checkpoint);
            }
        }
    }
}

#[test]
fn a_rotated_head_can_stay_dense() {
    for checkpoint in [BONSAI2, QWEN3_MOE] {
        let sandbox = Sandbox::new();
        let (_, info) = convert(&sandbox, &fixture(checkpoint), &["--head", "dense"]);
        assert_eq!(info["layers"].as_array().unwrap().last().unwrap()["kernel"], "dense");
        assert_matches(
            &Model::load(sandbox.path("model.fairy"), &LoadOptions::default()).unwrap(),
            checkpoint,
        );
    }
}

/// It is then stored dense, with its rotation taken out, and its block's experts run one after the other.
#[test]
fn an_expert_on_no_grid_runs_beside_exact_ones() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(QWEN3_MOE, "edited");
    edit_tensors(&checkpoint, |tensors| {
        for part in ["1.gate_proj", "2.down_proj"] {
            let bytes = &mut tensors.get_mut(&format!("model.layers.0.mlp.experts.{part}.weight")).unwrap().2;
            *bytes.as_chunks_mut().0.iter_mut().find(|bytes| **bytes == [0, 0]).unwrap() =
                f16::from_f32(1e-6).to_le_bytes();
        }
    });
    let (notices, _) = convert(&sandbox, &checkpoint, &[]);
    assert!(
        notices.contains("experts.1.gate (dense)") && notices.contains("experts.2.down (dense)"),
        "{notices}"
    );
    assert_matches(&Model::load(sandbox.path("model.fairy"), &LoadOptions::default()).unwrap(), QWEN3_MOE);
}

#[test]
fn a_dense_checkpoint_comes_close_with_and_without_calibration() {
    let text = fixture("text.txt").display().to_string();
    for checkpoint in CHECKPOINTS {
        for flags in [&[][..], &["--calibration", &text]] {
            let sandbox = Sandbox::new();
            let dense = off_its_grid(&sandbox, checkpoint);
            let (_, info) = convert(&sandbox, &dense, flags);
            assert_eq!(info["conversion"]["exact"], json!([]));
            let exact = divergence(&sandbox, &fixture(checkpoint), &[]);
            assert!(exact < 0.003, "{checkpoint} {flags:?}: {exact}");
            if !int8_kernels().is_empty() {
                let int8 = divergence(&sandbox, &fixture(checkpoint), &["--prefill", "int8"]);
                assert!(int8 != exact && int8 < 0.005, "{checkpoint} {flags:?}: {int8}");
            }
        }
    }
}

/// An expert with the same row in the router as an earlier one loses every tie, and a token here takes only one.
#[test]
fn an_expert_that_no_sample_token_takes_is_converted_as_well_as_its_twin() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(QWEN3_MOE, "twins");
    edit_json(&checkpoint.join("config.json"), |config| config["num_experts_per_tok"] = json!(1));
    edit_tensors(&checkpoint, |tensors| {
        let router = &mut tensors.get_mut("model.layers.0.mlp.gate.weight").unwrap().2;
        let row = router.len() / 4;
        router.copy_within(..row, 3 * row);
        for part in ["gate_proj", "up_proj", "down_proj"] {
            let name = |expert: usize| format!("model.layers.0.mlp.experts.{expert}.{part}.weight");
            tensors.insert(name(3), tensors[&name(0)].clone());
        }
    });
    convert(&sandbox, &checkpoint, &["--bits", "4"]);
    let file = fs::read(sandbox.path("model.fairy")).unwrap();
    let file = SafeTensors::deserialize(&file).unwrap();
    for tensor in ["gate.planes", "up.planes", "down.planes", "down.input_gains"] {
        let of = |expert: usize| file.tensor(&format!("blocks.0.experts.{expert}.{tensor}")).unwrap().data();
        assert!(of(3) == of(0) && of(3) != of(1), "{tensor}");
    }
}

#[test]
fn a_token_reads_only_its_own_experts() {
    let sandbox = Sandbox::new();
    let (_, info) = convert(&sandbox, &fixture(QWEN3_MOE), &[]);
    let is_read = |layer: &&Value| layer["expert"].as_u64().is_none_or(|expert| expert >= 2);
    let read = info["layers"].as_array().unwrap().iter().filter(is_read);
    let model = Model::load(sandbox.path("model.fairy"), &LoadOptions::default()).unwrap();
    assert_eq!(
        Bench::new(&model).unwrap().bytes_per_token() as u64,
        read.map(|layer| layer["bytes"].as_u64().unwrap()).sum::<u64>()
    );
    let shown = sandbox.run(&["inspect", "model.fairy"]).ok().stdout;
    assert!(shown.contains("count 4, per_token 2") && shown.contains("blocks.0.experts.*.down"), "{shown}");
}

#[test]
fn a_rotation_that_cannot_be_applied_is_refused_by_name() {
    type Edit = fn(&mut Value);
    let cases: [(Edit, &str); 8] = [
        (|file| file["schema_version"] = json!(4), "schema_version"),
        (|file| file["transform"]["name"] = json!("dct"), "dct"),
        (|file| file["transform"]["block_size"] = json!(96), "power of two"),
        (|file| file["signs"]["128"][5] = json!(0), "128 signs"),
        (|file| file["tied_output"] = json!(false), "tied_output"),
        (|file| file["tensors"][1]["axis"] = json!(0), "axis"),
        (
            |file| file["tensors"][1]["name"] = json!("model.layers.0.linear_attn.in_proj_a.weight"),
            "in_proj_a",
        ),
        (
            |file| {
                file["tensors"]
                    .as_array_mut()
                    .unwrap()
                    .retain(|it| !it["name"].to_string().contains("k_proj"))
            },
            "same input",
        ),
    ];
    for (edit, words) in cases {
        let sandbox = Sandbox::new();
        edit_json(&sandbox.copy(BONSAI2, "edited").join("hadamard_packing.json"), edit);
        sandbox.run(&["convert", "edited", "-o", "out"]).fails(1, &["hadamard_packing.json", words]);
    }
}

#[test]
fn impossible_settings_are_refused_by_name() {
    for (checkpoint, key, value, words) in [
        (BONSAI2, "linear_num_key_heads", json!(3), "cannot share 3 key heads"),
        (BONSAI2, "linear_conv_kernel_dim", json!(0), "convolution"),
        (BONSAI2, "layer_types", json!(["linear_attention", "mamba", "full_attention"]), "mamba"),
        (BONSAI2, "rope_parameters", json!({"partial_rotary_factor": 2}), "rotary part"),
        (QWEN3_5_MOE, "rope_scaling", json!({"rope_type": "yarn", "factor": 4}), "text_config"),
        (BONSAI2, "linear_key_head_dim", json!(1025), "key heads is 1025"),
        (QWEN3_MOE, "num_experts_per_tok", json!(5), "experts per token is 5"),
        (QWEN3_MOE, "num_local_experts", json!(1_000_000), "number of experts"),
    ] {
        let sandbox = Sandbox::new();
        edit_json(&sandbox.copy(checkpoint, "edited").join("config.json"), |config| config[key] = value);
        sandbox.run(&["convert", "edited", "-o", "out"]).fails(1, &[words]);
    }
}

#[test]
fn tokens_that_are_computed_again_take_the_arithmetic_that_they_had() {
    let model = load(BONSAI2, &LoadOptions::default());
    let prompt: Vec<_> = (100..200).collect();
    let mut context = model.context();
    context.feed(&prompt).unwrap();
    context.rewind(20);
    let found = context.feed(&[7]).unwrap().to_vec();

    let prefill = if int8_kernels().is_empty() { Prefill::Exact } else { Prefill::Int8 };
    let model = load(BONSAI2, &options(|o: &mut LoadOptions| o.prefill = prefill));
    let mut fresh = model.context();
    fresh.feed(&prompt[..20]).unwrap();
    assert!(fresh.feed(&[7]).unwrap() == found);
}
