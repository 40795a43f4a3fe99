//! Each kind of bad file gives one clear error.

use std::fs;
use std::path::Path;

use safetensors::Dtype;
use serde_json::{Value, json};

use crate::support::{Sandbox, TINY, edit_header, edit_json, edit_tensors, end_of, fixture};

/// Spoils a copy of a fixture, and expects its conversion to fail with `words` and to leave no file.
#[track_caller]
pub fn assert_refused(fixture: &str, words: &[&str], spoil: impl FnOnce(&Path)) {
    let sandbox = Sandbox::new();
    spoil(&sandbox.copy(fixture, "checkpoint"));
    sandbox.run(&["convert", "checkpoint", "-o", "out.fairy"]).fails(1, words);
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 1);
}

#[track_caller]
pub fn assert_config_refused(fixture: &str, key: &str, value: Value, words: &[&str]) {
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
        json!({"rope_type": "dynamic", "factor": 4}),
        &["dynamic", "implemented"],
    );
    assert_config_refused(TINY, "partial_rotary_factor", json!(0.5), &["partial_rotary_factor"]);
    assert_config_refused(TINY, "hidden_act", json!("xielu"), &["hidden_act", "xielu"]);
    assert_config_refused(
        "gpt2",
        "scale_attn_by_inverse_layer_idx",
        json!(true),
        &["scale_attn_by_inverse_layer_idx"],
    );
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

#[test]
fn a_pointer_a_page_or_a_part_in_place_of_a_file() {
    let pointer = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n";
    for file in ["model.safetensors", "tokenizer.json", "config.json"] {
        for (contents, word) in [(pointer, "git lfs pull"), ("\n<!DOCTYPE html><html>", "HTML page")] {
            assert_refused(TINY, &[file, word], |checkpoint| {
                fs::write(checkpoint.join(file), contents).unwrap()
            });
        }
    }
    for file in ["tokenizer.json", "config.json"] {
        let start = &fs::read(fixture(TINY).join(file)).unwrap()[..100];
        assert_refused(TINY, &[file, "truncated"], |checkpoint| {
            fs::write(checkpoint.join(file), start).unwrap()
        });
    }
    let sandbox = Sandbox::new();
    sandbox.copy(TINY, ".");
    for (name, whole) in
        [("model.safetensors", "tiny-fairy2i/model.safetensors"), ("a.gguf", "gguf/qwen3.gguf")]
    {
        let bytes = fs::read(fixture(whole)).unwrap();
        sandbox.write(name, &bytes[..200_000]);
        sandbox
            .run(&["convert", name, "-o", "out"])
            .fails(1, &["truncated", "200000", &bytes.len().to_string()]);
        sandbox.write(name, pointer);
        sandbox.run(&["convert", name, "-o", "out"]).fails(1, &["Git LFS"]);
    }
}

#[test]
fn weights_that_contradict_the_config() {
    assert_config_refused(TINY, "intermediate_size", json!(350), &["gate_proj", "[352, 128]", "[350, 128]"]);
    assert_config_refused(TINY, "num_hidden_layers", json!(2), &["no place", "model.layers.2."]);
    assert_config_refused("llama-odd", "attention_bias", json!(false), &["no place", "q_proj.bias"]);
    assert_config_refused(TINY, "num_key_value_heads", json!(3), &["4 attention heads", "3 key-value"]);
    assert_config_refused(TINY, "hidden_size", json!(12.5), &["hidden_size", "whole number"]);
}

#[test]
fn a_weight_that_is_not_finite() {
    for name in ["model.layers.1.mlp.down_proj.weight", "model.norm.weight", "model.embed_tokens.weight"] {
        for (bits, word) in [(0x7FC0_u16, "NaN"), (0xFF80, "infinite")] {
            assert_refused(TINY, &[name, word], |checkpoint| {
                edit_tensors(checkpoint, |tensors| {
                    tensors.get_mut(name).unwrap().2[100..102].copy_from_slice(&bits.to_le_bytes());
                });
            });
        }
    }
}

#[test]
fn a_checkpoint_that_is_quantised_already() {
    for method in ["bitsandbytes", "hqq"] {
        let words = ["already quantised", &method.to_uppercase()];
        assert_config_refused(TINY, "quantization_config", json!({"quant_method": method}), &words);
    }
    for suffix in ["qweight", "weight"] {
        assert_refused(TINY, &["already quantised", "q_proj"], |checkpoint| {
            edit_tensors(checkpoint, |tensors| {
                let bytes = tensors.remove("model.layers.0.self_attn.q_proj.weight").unwrap().2;
                tensors.insert(
                    format!("model.layers.0.self_attn.q_proj.{suffix}"),
                    (Dtype::I32, vec![64, 128], bytes),
                );
            });
        });
    }
}

#[test]
fn a_tokenizer_that_contradicts_itself_or_the_model() {
    for (pointer, value) in [
        ("/post_processor/special_tokens", json!({})),
        ("/model/continuing_subword_prefix", json!("a prefix that is longer than a token")),
        ("/normalizer", json!({"type": "Precompiled", "precompiled_charsmap": "AAAA"})),
    ] {
        assert_refused(TINY, &["tokenizer.json", "cannot be read"], |checkpoint| {
            edit_json(&checkpoint.join("tokenizer.json"), |json| *json.pointer_mut(pointer).unwrap() = value);
        });
    }
    let sandbox = Sandbox::new();
    edit_json(&sandbox.copy(TINY, "checkpoint").join("tokenizer.json"), |json| {
        json["model"]["vocab"]["東"] = json!(700);
    });
    sandbox.run(&["generate", "-m", "checkpoint", "東"]).fails(1, &["token id 700", "512"]);
}

#[test]
fn safetensors_whose_header_lies() {
    for (field, value) in [
        ("data_offsets", json!([0, 256])),
        ("data_offsets", json!([256, 0])),
        ("data_offsets", json!([u64::MAX - 256, u64::MAX])),
        ("data_offsets", json!([-1, 255])),
        ("shape", json!([1_u64 << 63, 2, 128])),
        ("shape", json!([127])),
        ("dtype", json!("F32")),
    ] {
        assert_refused(TINY, &["model.safetensors", "header is damaged"], |checkpoint| {
            edit_header(&checkpoint.join("model.safetensors"), |header| {
                header["model.norm.weight"][field] = value
            });
        });
    }
}

#[test]
fn a_gguf_file_whose_header_lies() {
    let sandbox = Sandbox::new();
    let sound = fs::read(fixture("gguf/qwen3.gguf")).unwrap();
    // After a tensor's name come the count of its dimensions, their sizes, its type and its offset.
    let entry = end_of(&sound, "blk.1.attn_q.weight");
    for (at, value, words) in [
        (4, 4, "version is 4"),
        (8, u64::MAX, "tensors, and the limit"),
        (24, 1 << 40, "bytes for a name"),
        (entry + 4, 1 << 63, "impossible size"),
        (entry + 24, 0, "overlaps"),
        (entry + 24, 1 << 50, "truncated"),
        (entry + 24, u64::MAX, "impossible size"),
    ] {
        sandbox.write("a.gguf", [&sound[..at], &value.to_le_bytes(), &sound[at + 8..]].concat());
        sandbox.run(&["convert", "a.gguf", "-o", "out"]).fails(1, &["a.gguf", words]);
    }
}

#[test]
fn a_shard_outside_its_folder() {
    for shard in ["../model.safetensors", "/model.safetensors", "a/../../b", "..\\a", "C:a", ""] {
        assert_refused("llama3", &["outside the checkpoint's folder"], |checkpoint| {
            edit_json(&checkpoint.join("model.safetensors.index.json"), |index| {
                index["weight_map"]["model.norm.weight"] = json!(shard);
            });
        });
    }
}
