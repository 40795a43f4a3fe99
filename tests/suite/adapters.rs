//! `--lora`, against PEFT on the adapters that `oracle/make_quantised.py` made.

use std::fs;

use fairyfuse::LoadOptions;
use fairyfuse::unstable::grid_weights;
use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::json;

use crate::gguf::of_type;
use crate::support::converted::{convert, logit_error};
use crate::support::{Sandbox, edit_json, fixture};

fn path(name: &str) -> String {
    fixture(name).display().to_string()
}

#[test]
fn an_adapter_of_either_format_merges_into_a_model_of_either() {
    for (base, adapter, name) in [
        ("llama3", "llama3", "llama3"),
        ("llama3", "llama3.gguf", "llama3"),
        ("gguf/llama3.gguf", "llama3/adapter_model.safetensors", "llama3"),
        ("gguf/llama3.gguf", "llama3.gguf", "llama3"),
        ("gpt2", "gpt2/adapter_config.json", "gpt2"),
    ] {
        let sandbox = Sandbox::new();
        let error = |flags: &[&str]| {
            convert(&sandbox, &fixture(base), &[&["--stages", "8", "--head", "dense"], flags].concat());
            logit_error(&sandbox, &format!("adapters/{name}/expected.json"), &LoadOptions::default())
        };
        let (with, without) = (error(&["--lora", &path(&format!("adapters/{adapter}"))]), error(&[]));
        assert!(
            with < 0.08 && without > 10.0 * with,
            "{adapter} on {base}: {with}, and {without} without it"
        );
    }
}

#[test]
fn the_cache_tells_adapters_apart_and_notices_a_change() {
    let sandbox = Sandbox::new();
    let adapter = sandbox.copy("adapters/llama3", "mine");
    let converts = |flags: &[&str]| {
        let outcome = sandbox.run(&[&["generate", "-m", &path("llama3"), "a", "-n", "1"], flags].concat());
        outcome.ok().stderr.contains("converted into")
    };
    let with = ["--lora", "mine"];
    assert_eq!([&[][..], &with, &with, &[]].map(converts), [true, true, false, false]);
    edit_json(&adapter.join("adapter_config.json"), |settings| settings["lora_alpha"] = json!(12));
    assert!(converts(&with));
    assert!(sandbox.run(&["cache", "list"]).ok().stdout.contains("with mine"));
}

#[test]
fn an_adapter_that_cannot_be_merged_is_refused_by_its_cause() {
    let sandbox = Sandbox::new();
    let merge =
        |base: &str, adapter: &str| sandbox.run(&["convert", &path(base), "-o", "out", "--lora", adapter]);
    merge("llama3", "nowhere").fails(1, &["nowhere"]);
    merge("llama3", &path("llama3")).fails(1, &["no adapter"]);
    merge("llama3", &path("gguf/llama3.gguf")).fails(1, &["no LoRA"]);
    merge("llama3", &path("adapters/gpt2")).fails(1, &["no place for", "c_attn"]);
    merge("qwen3", &path("adapters/llama3")).fails(1, &["q_proj.lora_B", "shape"]);
    for adapter in ["adapters/llama3", "adapters/llama3.gguf"] {
        sandbox.run(&["convert", &path(adapter), "-o", "out"]).fails(1, &["adapter", "--lora"]);
    }
    let settings = sandbox.copy("adapters/llama3", "mine").join("adapter_config.json");
    let sound = fs::read(&settings).unwrap();
    for (key, value) in [
        ("use_dora", json!(true)),
        ("peft_type", json!("IA3")),
        ("init_lora_weights", json!("pissa_niter_4")),
        ("alpha_pattern", json!({".*q_proj": 2})),
        ("alora_invocation_tokens", json!([1])),
    ] {
        fs::write(&settings, &sound).unwrap();
        edit_json(&settings, |settings| settings[key] = value);
        merge("llama3", "mine").fails(1, &[key]);
    }
    fs::write(&settings, &sound).unwrap();
    edit_json(&settings, |settings| settings["lora_alpha"] = json!(1e30));
    merge("llama3", "mine").fails(1, &["adapter_model.safetensors", "huge"]);
    assert_eq!(sandbox.list(""), ["mine"]);
}

#[test]
fn on_a_quantised_base_only_the_matrices_that_change_are_rounded() {
    let sandbox = Sandbox::new();
    let factors = [("A", vec![1, 256]), ("B", vec![2, 1])].map(|(end, shape)| {
        let bytes = 0.5_f32.to_le_bytes().repeat(shape.iter().product());
        (format!("base_model.model.model.layers.0.self_attn.v_proj.lora_{end}.weight"), shape, bytes)
    });
    let views = factors
        .iter()
        .map(|(name, shape, bytes)| (name, TensorView::new(Dtype::F32, shape.clone(), bytes).unwrap()));
    sandbox.write("adapter_model.safetensors", safetensors::serialize(views, None).unwrap());
    sandbox.write("adapter_config.json", r#"{"lora_alpha": 2}"#);
    let (source, before) = of_type("Q4_K");
    let (notices, _) = convert(&sandbox, &source, &["--lora", "."]);
    assert!(notices.contains("all but blocks.0.v (rounded to 8 bits)"), "{notices}");
    let after = grid_weights(&sandbox.path("model.fairy"), "blocks.0.v").unwrap().unwrap();
    let largest = after.iter().fold(0.0, |most, weight| weight.abs().max(most));
    assert!(
        largest < 50.0
            && after.iter().zip(before).all(|(after, before)| (after - before - 0.5).abs() < largest / 250.0)
    );
}
