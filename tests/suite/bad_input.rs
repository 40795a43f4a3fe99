//! Each kind of bad file gives one clear error.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Sandbox, TINY, edit_json, edit_tensors};

/// Spoils a copy of a fixture, and expects its conversion to fail with `words` and to leave no file.
#[track_caller]
fn assert_refused(fixture: &str, words: &[&str], spoil: impl FnOnce(&Path)) {
    let sandbox = Sandbox::new();
    spoil(&sandbox.copy(fixture, "checkpoint"));
    sandbox.run(&["convert", "checkpoint", "-o", "out.fairy"]).fails(1, words);
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 1);
}

#[track_caller]
fn assert_config_refused(fixture: &str, key: &str, value: Value, words: &[&str]) {
    assert_refused(fixture, words, |checkpoint| {
        edit_json(&checkpoint.join("config.json"), |config| config[key] = value)
    });
}

#[test]
fn a_missing_truncated_or_foreign_model() {
    let sandbox = Sandbox::with_model();
    let model = fs::read(sandbox.path("model.fairy")).unwrap();
    let run = |name: &str| sandbox.run(&["generate", "-m", name, "The"]);
    run("absent.fairy").fails(1, &["absent.fairy", "no such file"]);
    run("folder/absent.fairy").fails(1, &["folder/absent.fairy", "no such file"]);
    for length in [0, 5, 20, 500, model.len() / 2, model.len() - 1] {
        sandbox.write("cut.fairy", &model[..length]);
        run("cut.fairy").fails(1, &["cut.fairy", "truncated", &length.to_string()]);
    }
    run("cut.fairy").fails(1, &[&model.len().to_string()]);
    sandbox.write("text.fairy", "These are some words, and no model at all.");
    run("text.fairy").fails(1, &["text.fairy", "not a .fairy model"]);
    fs::copy(sandbox.copy(TINY, "checkpoint").join("model.safetensors"), sandbox.path("other.fairy"))
        .unwrap();
    run("other.fairy").fails(1, &["other.fairy", "not a .fairy model"]);
}

#[test]
fn an_unknown_architecture_or_setting() {
    assert_config_refused(TINY, "model_type", json!("mamba"), &["unknown architecture", "mamba", "llama"]);
    assert_config_refused(
        TINY,
        "architectures",
        json!(["LlamaForSequenceClassification"]),
        &["LlamaForSequenceClassification"],
    );
    assert_config_refused(
        TINY,
        "rope_scaling",
        json!({"rope_type": "yarn", "factor": 4}),
        &["yarn", "implemented"],
    );
    assert_config_refused(TINY, "partial_rotary_factor", json!(0.5), &["partial_rotary_factor"]);
    assert_config_refused(TINY, "hidden_act", json!("relu2"), &["hidden_act", "relu2"]);
    assert_config_refused(
        "gpt2",
        "scale_attn_by_inverse_layer_idx",
        json!(true),
        &["scale_attn_by_inverse_layer_idx"],
    );
    assert_refused(TINY, &["num_beams"], |checkpoint| {
        edit_json(&checkpoint.join("generation_config.json"), |config| config["num_beams"] = json!(4));
    });
}

#[test]
fn a_missing_tensor_shard_or_file() {
    assert_refused(TINY, &["model.layers.2.mlp.up_proj.weight", "missing"], |checkpoint| {
        edit_tensors(checkpoint, |tensors| drop(tensors.remove("model.layers.2.mlp.up_proj.weight")));
    });
    for (fixture, file) in [
        (TINY, "config.json"),
        (TINY, "tokenizer.json"),
        (TINY, "model.safetensors"),
        ("llama3", "model-00002-of-00003.safetensors"),
    ] {
        assert_refused(fixture, &[file], |checkpoint| fs::remove_file(checkpoint.join(file)).unwrap());
    }
}
