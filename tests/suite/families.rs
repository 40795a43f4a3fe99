//! Each form of each family, on the checkpoints that `oracle/make_families.py` made.

use std::path::PathBuf;

use fairyfuse::{LoadOptions, Model};
use serde_json::{Value, json};

use crate::pytorch::{assert_matches, assert_perplexity};
use crate::support::converted::{convert, divergence, off_its_grid};
use crate::support::mock_hub::{ID, MockHub, Request};
use crate::support::{Outcome, Sandbox, Server, edit_json, edit_tensors, every_kernel, expected, fixture};

const FORMS: [&str; 14] = [
    "smollm3",
    "granite",
    "granite4",
    "granite4_moe",
    "gemma3",
    "gemma4",
    "gemma4_e",
    "gemma4_moe",
    "gpt_oss",
    "phi3",
    "ministral3",
    "lfm2",
    "lfm2_moe",
    "lfm3",
];
const BESIDE_A_VISION_TOWER: [&str; 3] = ["gemma3", "gemma4_e", "ministral3"];

/// Runs `check` on the name of each form's fixture, and names all that fail.
fn for_every_form(check: fn(&str)) {
    let fails = |form: &&str| std::panic::catch_unwind(|| check(&format!("families/{form}"))).is_err();
    assert_eq!(FORMS.into_iter().filter(fails).collect::<Vec<_>>(), [""; 0]);
}

/// Converts `source` into `model.fairy`, and returns the notices.
fn assert_source_matches(sandbox: &Sandbox, source: PathBuf, name: &str) -> String {
    let (notices, info) = convert(sandbox, &source, &[]);
    assert_ne!(info["conversion"]["exact"], json!([]), "{source:?}");
    for options in every_kernel() {
        assert_matches(&Model::load(sandbox.path("model.fairy"), &options).unwrap(), name);
    }
    notices
}

#[test]
fn every_checkpoint_matches_pytorch_on_every_kernel() {
    for_every_form(|name| {
        let sandbox = Sandbox::new();
        let notices = assert_source_matches(&sandbox, fixture(name), name);
        let has_tower = BESIDE_A_VISION_TOWER.iter().any(|form| name.ends_with(form));
        assert_eq!(notices.contains("left out: the vision tower"), has_tower, "{notices}");
        assert_perplexity(&sandbox, name);
    });
}

#[test]
fn so_does_every_gguf_file() {
    for_every_form(|name| _ = assert_source_matches(&Sandbox::new(), fixture(&format!("{name}.gguf")), name));
}

#[test]
fn a_dense_checkpoint_comes_close_with_calibration() {
    for_every_form(|name| {
        let (sandbox, text) = (Sandbox::new(), fixture("text.txt"));
        convert(&sandbox, &off_its_grid(&sandbox, name), &["--calibration", text.to_str().unwrap()]);
        let found = divergence(&sandbox, &fixture(name), &[]);
        assert!(found < 0.005, "{name}: {found}");
    });
}

#[test]
fn drafts_and_a_batch_leave_every_reply_as_it_is() {
    for_every_form(|name| {
        let (sandbox, cases) = (Sandbox::new(), expected(name).greedy);
        convert(&sandbox, &fixture(name), &[]);
        let generate = |prompt: &str, flags: &[&str]| {
            let command = ["generate", "-m", "model.fairy", prompt, "-n", "100", "--json"];
            sandbox.run(&[&command, flags].concat())
        };
        let alone: Vec<_> =
            cases.iter().map(|case| generate(&case.prompt, &["--speculate", "off"]).untimed_json()).collect();
        assert_eq!(
            generate(&cases[0].prompt, &["--draft", "model.fairy"]).drafted().untimed_json(),
            alone[0]
        );

        let prompts: Vec<_> = cases.iter().map(|case| &case.prompt).collect();
        let request = json!({"prompt": prompts, "max_tokens": 100, "temperature": 0});
        let server = Server::start(sandbox, &[]);
        // The second time, each prompt is in the cache.
        for _ in 0..2 {
            let reply = server.complete(request.clone()).json();
            for (at, wanted) in alone.iter().enumerate() {
                assert_eq!(reply["choices"][at]["text"], wanted["text"], "{name}");
            }
        }
    });
}

#[test]
fn mistral_small_is_the_mistral_model_beside_its_vision_tower() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy("mistral", "wrapped");
    edit_json(&checkpoint.join("config.json"), |config| {
        *config = json!({"model_type": "mistral3", "architectures": ["Mistral3ForConditionalGeneration"],
            "tie_word_embeddings": config["tie_word_embeddings"], "text_config": config});
    });
    edit_tensors(&checkpoint, |tensors| {
        let all = std::mem::take(tensors).into_iter();
        *tensors = all.map(|(name, tensor)| (format!("language_model.{name}"), tensor)).collect();
    });
    convert(&sandbox, &checkpoint, &["--method", "phasequant"]);
    assert_matches(&Model::load(sandbox.path("model.fairy"), &LoadOptions::default()).unwrap(), "mistral");
}

#[test]
fn a_setting_that_is_not_implemented_is_refused_by_name_before_the_weights_are_downloaded() {
    let cases: [(&str, &str, Value); 7] = [
        ("granite4", "layer_types", json!(["attention", "mamba"])),
        ("gemma4", "use_bidirectional_attention", json!("all")),
        ("gemma4", "hidden_activation", json!("mish")),
        ("gpt_oss", "layer_types", json!(["full_attention", "chunked_attention"])),
        ("lfm2", "layer_types", json!(["conv", "mamba", "conv"])),
        ("phi3", "hidden_act", json!("mish")),
        ("smollm3", "rope_parameters", json!({"rope_type": "spiral"})),
    ];
    for (form, key, value) in cases {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(&format!("families/{form}"), "edited");
        let named = if value.is_object() { "spiral" } else { key };
        edit_json(&checkpoint.join("config.json"), |config| config[key] = value);
        let hub = MockHub::serve(&checkpoint);
        let mut command = sandbox.command(&["convert", ID, "-o", "out"]);
        Outcome::of(command.env_remove("HF_HUB_OFFLINE").env("HF_ENDPOINT", &hub.endpoint))
            .fails(1, &[named]);
        let fetches_weights =
            |request: &Request| request.method == "GET" && request.path.ends_with(".safetensors");
        assert!(!hub.state().log.iter().any(fetches_weights), "{form}");
    }
}
