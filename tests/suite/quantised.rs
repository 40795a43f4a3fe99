//! Checkpoints that are quantised already, against PyTorch on the weights that their codes stand for.

use std::fs;
use std::path::PathBuf;

use fairyfuse::{LoadOptions, Model, Prefill};
use safetensors::{Dtype, SafeTensors};
use serde_json::{Value, json};

use crate::support::converted::{convert, logit_error};
use crate::support::{Sandbox, edit_json, edit_tensors, every_kernel, fixture, int8_kernels, options};

const Q: &str = "model.layers.0.self_attn.q_proj";

/// `qwen3`, with the matrices of its blocks in the format of this `name`.
fn checkpoint(sandbox: &Sandbox, name: &str) -> PathBuf {
    let folder = sandbox.copy("qwen3", "checkpoint");
    let [own, settings] =
        ["safetensors", "json"].map(|end| fs::read(fixture(&format!("quantised/{name}.{end}"))).unwrap());
    edit_tensors(&folder, |tensors| {
        tensors.retain(|name, _| !name.contains("_proj."));
        for (name, tensor) in SafeTensors::deserialize(&own).unwrap().tensors() {
            tensors.insert(name, (tensor.dtype(), tensor.shape().into(), tensor.data().into()));
        }
    });
    let mut settings: Value = serde_json::from_slice(&settings).unwrap();
    edit_json(&folder.join("config.json"), |config| {
        config["quantization_config"] = settings["quantization_config"].take()
    });
    folder
}

#[test]
fn each_format_of_four_bits_is_exact_and_matches_pytorch() {
    for name in ["gptq", "gptq-centred", "awq", "compressed", "qat"] {
        let sandbox = Sandbox::new();
        let (_, info) = convert(&sandbox, &checkpoint(&sandbox, name), &["--head", "dense"]);
        let layers = info["layers"].as_array().unwrap();
        assert!(layers[..14].iter().all(|layer| layer["exact"] == true && layer["stages"] == 4), "{name}");
        let error = logit_error(&sandbox, &format!("quantised/{name}.json"), &LoadOptions::default());
        assert!(error < 0.01, "{name}: {error}");
    }
}

#[test]
fn small_floats_and_a_head_of_floats_are_rounded_to_eight_bits() {
    for name in ["fp8", "fp8-rows"] {
        let sandbox = Sandbox::new();
        let (notices, info) = convert(&sandbox, &checkpoint(&sandbox, name), &[]);
        assert!(
            info["layers"]
                .as_array()
                .unwrap()
                .iter()
                .all(|layer| layer["exact"] == false && layer["stages"] == 8)
        );
        assert!(
            notices.contains("rounded to 8 bits") && notices.contains("rounding activations"),
            "{notices}"
        );
        let error = logit_error(&sandbox, &format!("quantised/{name}.json"), &LoadOptions::default());
        assert!(error < 0.08, "{name}: {error}");
    }
}

#[test]
fn a_layer_whose_columns_lie_in_another_order_than_its_neighbours_is_rounded() {
    let sandbox = Sandbox::new();
    let source = checkpoint(&sandbox, "gptq");
    // The two groups of one layer change places, which leaves its weights as they were.
    edit_tensors(&source, |tensors| {
        for end in ["scales", "qzeros"] {
            let bytes = &mut tensors.get_mut(&format!("{Q}.{end}")).unwrap().2;
            let half = bytes.len() / 2;
            bytes.rotate_left(half);
        }
        tensors.get_mut(&format!("{Q}.g_idx")).unwrap().2.iter_mut().step_by(4).for_each(|group| *group ^= 1);
    });
    let (notices, _) = convert(&sandbox, &source, &["--head", "dense"]);
    assert!(notices.contains("12 matrices are exact"), "{notices}");
    assert!(logit_error(&sandbox, "quantised/gptq.json", &LoadOptions::default()) < 0.03);
}

#[test]
fn a_mix_of_types_with_experts_matches_pytorch_on_every_kernel() {
    let sandbox = Sandbox::new();
    let (notices, _) = convert(&sandbox, &fixture("quantised/mixed.gguf"), &[]);
    assert!(notices.contains("method exact, because its weights are quantised already"), "{notices}");
    assert!(notices.contains("matrices are exact\n"), "{notices}");
    for (kernels, allowed) in [(every_kernel(), 0.01), (int8_kernels(), 0.15)] {
        for options in kernels {
            let error = logit_error(&sandbox, "quantised/mixed.json", &options);
            assert!(error < allowed, "{options:?}: {error}");
        }
    }
}

#[test]
fn results_on_grids_depend_neither_on_threads_nor_on_the_length_of_a_pass() {
    let sandbox = Sandbox::new();
    convert(&sandbox, &fixture("quantised/mixed.gguf"), &[]);
    let tokens: Vec<_> = (260..330).collect();
    for prefill in [Prefill::Exact, Prefill::Int8] {
        let logits = [(1, 70), (5, 70), (3, 2), (16, 35)].map(|(threads, together)| {
            let settings =
                options(|it: &mut LoadOptions| (it.threads, it.prefill) = (Some(threads), prefill));
            let model = Model::load(sandbox.path("model.fairy"), &settings).unwrap();
            let mut context = model.context();
            tokens.chunks(together).map(|part| context.feed(part).unwrap().to_vec()).last().unwrap()
        });
        assert!(logits.iter().all(|found| *found == logits[0]), "{prefill:?}");
    }
}

#[test]
fn tensors_that_do_not_belong_together_are_refused_by_name() {
    type Change = fn(&mut (Dtype, Vec<usize>, Vec<u8>));
    let cases: [(&str, &str, Change); 7] = [
        ("gptq", "g_idx", |tensor| tensor.2[0] = 2),
        ("gptq", "bias", |tensor| tensor.2[1] = 60),
        ("gptq", "qzeros", |tensor| tensor.1.reverse()),
        ("awq", "qweight", |tensor| tensor.1.reverse()),
        ("awq", "scales", |tensor| tensor.0 = Dtype::I16),
        ("compressed", "weight_zero_point", |tensor| tensor.0 = Dtype::F32),
        ("fp8", "weight_scale_inv", |tensor| tensor.1.reverse()),
    ];
    for (name, end, change) in cases {
        let sandbox = Sandbox::new();
        let tensor = format!("{Q}.{end}");
        edit_tensors(&checkpoint(&sandbox, name), |tensors| change(tensors.get_mut(&tensor).unwrap()));
        sandbox.run(&["convert", "checkpoint", "-o", "out"]).fails(1, &[&tensor]);
    }
}

#[test]
fn a_variant_that_is_not_implemented_is_refused_by_name() {
    for (name, key, value) in [
        ("gptq", "bits", json!(3)),
        ("gptq", "checkpoint_format", json!("marlin")),
        ("awq", "version", json!("gemv")),
        ("compressed", "format", json!("nvfp4-pack-quantized")),
        ("compressed", "transform_config", json!({"config_groups": {}})),
    ] {
        let sandbox = Sandbox::new();
        edit_json(&checkpoint(&sandbox, name).join("config.json"), |config| {
            config["quantization_config"][key] = value
        });
        sandbox.run(&["convert", "checkpoint", "-o", "out"]).fails(1, &[key, "implemented"]);
    }
}
