//! Files as people really have them give the results of clean ones.

use std::fs;

use fairyfuse::LoadOptions;
use proptest::prelude::*;
use safetensors::Dtype;
use serde_json::{Value, json};

use crate::pytorch::assert_converts_like;
use crate::support::{Outcome, Sandbox, TINY, edit_json, edit_tensors, expected, load, seeded};

const TEXT: &str = "The café opened in 1901 .\nIt was “ small ” .\n";

/// The ways in which editors save a text.
fn saved(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ]
}

/// What each command that reads a text makes of `bytes`, which come on standard input too.
fn readings(sandbox: &Sandbox, bytes: &[u8], flags: &[&str]) -> [Outcome; 4] {
    sandbox.write("text.txt", bytes);
    let source = crate::support::fixture("qwen2");
    [
        &["generate", "-m", "model.fairy", "-f", "text.txt", "-n", "2", "--json"][..],
        &["generate", "-m", "model.fairy", "-f", "-", "-n", "2", "--json"],
        &["perplexity", "-m", "model.fairy", "text.txt", "--json"],
        &["generate", "-m", source.to_str().unwrap(), "--calibration", "text.txt", "-n", "2", "--json"],
    ]
    .map(|arguments| sandbox.run_with_input(&[arguments, flags].concat(), bytes))
}

#[test]
fn a_text_reads_the_same_however_it_was_saved() {
    let sandbox = Sandbox::with_model();
    let text = TEXT.repeat(2);
    let results = |bytes: &[u8], flags: &[&str]| readings(&sandbox, bytes, flags).map(Outcome::untimed_json);
    let wanted = results(text.as_bytes(), &[]);
    assert_eq!(wanted[0], wanted[1]);
    for bytes in saved(&text) {
        assert_eq!(results(&bytes, &[]), wanted);
    }

    let legacy = b"The caf\xe9 opened in 1901 .\r\nIt was \x93 small \x94 .\r\n".repeat(2);
    assert_eq!(results(&legacy, &["--encoding", "windows-1252"]), wanted);
    for outcome in readings(&sandbox, &legacy, &[]) {
        outcome.fails(1, &["line 1", "0xE9", "--encoding"]);
    }

    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let exact = results(windows.as_bytes(), &["--raw"]);
    assert_eq!(
        exact[0],
        sandbox.run(&["generate", "-m", "model.fairy", &windows, "-n", "2", "--json"]).untimed_json()
    );
    assert!(exact.iter().zip(&wanted).all(|(exact, wanted)| exact != wanted));
}

#[test]
fn json_files_read_the_same_however_they_were_saved() {
    let sandbox = Sandbox::new();
    for form in 0..saved("").len() {
        let checkpoint = sandbox.copy("llama3", "checkpoint");
        for name in sandbox.list("checkpoint").iter().filter(|name| name.ends_with(".json")) {
            edit_json(&checkpoint.join(name), |_| ());
            let text = fs::read_to_string(checkpoint.join(name)).unwrap();
            fs::write(checkpoint.join(name), &saved(&text)[form]).unwrap();
        }
        assert_converts_like(&checkpoint, "llama3");
    }
    sandbox.write("checkpoint/config.json", b"{\n\"_name_or_path\": \"caf\xe9\"}");
    sandbox.run(&["convert", "checkpoint", "-o", "out"]).fails(1, &["config.json", "line 2", "UTF-8"]);
}

#[test]
fn a_path_may_be_spelt_in_any_way_and_its_folder_is_only_read() {
    let sandbox = Sandbox::new();
    let folder = "Mes modèles/Fairy2i 小";
    let case = &expected(TINY).greedy[0];
    let checkpoint = sandbox.copy(TINY, folder);
    let names = sandbox.list(folder);
    let writable = checkpoint.metadata().unwrap().permissions();
    let mut read_only = writable.clone();
    read_only.set_readonly(true);
    fs::set_permissions(&checkpoint, read_only).unwrap();
    sandbox.run(&["convert", folder, "-o", "Mes modèles/petit modèle.fairy"]).ok();
    let endings = ["", "/", "/.", "/model.safetensors", "/config.json", "/../petit modèle.fairy"];
    for path in endings.map(|ending| format!("{folder}{ending}")) {
        let found = sandbox.run(&["generate", "-m", &path, &case.prompt, "-n", "24", "--json"]).json();
        assert_eq!(found["text"], case.text, "{path}");
    }
    assert_eq!(sandbox.list(folder), names);
    fs::set_permissions(&checkpoint, writable).unwrap();
}

#[test]
fn configs_of_any_age_describe_the_same_model() {
    const DEFAULTS: [&str; 7] = [
        "attention_bias",
        "head_dim",
        "hidden_act",
        "mlp_bias",
        "num_key_value_heads",
        "rope_parameters",
        "tie_word_embeddings",
    ];
    let changes: [fn(&str, Value) -> Option<Value>; 3] = [
        |key, value| Some(value).filter(|_| !DEFAULTS.contains(&key) && key != "model_type"),
        |key, value| {
            Some(if DEFAULTS.contains(&key) || key == "architectures" { Value::Null } else { value })
        },
        |_, value| Some(value.as_u64().map_or(value, |whole| json!(whole as f64))),
    ];
    for change in changes {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(TINY, "checkpoint");
        edit_json(&checkpoint.join("config.json"), |config| {
            let fields = config.as_object().unwrap().clone().into_iter();
            *config = fields.filter_map(|(key, value)| Some((key.clone(), change(&key, value)?))).collect();
        });
        assert_converts_like(&checkpoint, TINY);
    }
}

#[test]
fn old_checkpoints_have_extra_tensors_and_merges_as_strings() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, "checkpoint");
    edit_tensors(&checkpoint, |tensors| {
        tensors.insert(
            "model.layers.0.self_attn.rotary_emb.inv_freq".into(),
            (Dtype::F32, vec![16], vec![0; 64]),
        );
        tensors.insert("model.position_ids".into(), (Dtype::I64, vec![1, 0], vec![]));
    });
    edit_json(&checkpoint.join("tokenizer.json"), |tokenizer| {
        for merge in tokenizer["model"]["merges"].as_array_mut().unwrap() {
            *merge = json!(format!("{} {}", merge[0].as_str().unwrap(), merge[1].as_str().unwrap()));
        }
    });
    for name in ["generation_config.json", "tokenizer_config.json"] {
        fs::remove_file(checkpoint.join(name)).unwrap();
    }
    assert_converts_like(&checkpoint, TINY);
}

#[test]
fn an_empty_prompt_starts_from_bos_even_if_the_tokenizer_adds_none() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, "checkpoint");
    edit_json(&checkpoint.join("tokenizer.json"), |tokenizer| tokenizer["post_processor"] = Value::Null);
    for prompt in [&[][..], &[""], &["-f", "-"]] {
        let arguments = [&["generate", "-m", "checkpoint", "-n", "1", "--json"], prompt].concat();
        assert_eq!(sandbox.run_with_input(&arguments, "\u{feff}").json()["prompt_tokens"], json!([1]));
    }
}

#[test]
fn a_reader_that_has_had_enough_ends_the_output_quietly() {
    let sandbox = Sandbox::with_model();
    for arguments in [&["generate", "-m", "model.fairy"][..], &["inspect", "model.fairy"]] {
        let (reader, closed) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(Outcome::of(sandbox.command(arguments).stdout(closed)).ok().stderr, "");
    }
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn the_start_of_a_text_has_the_ids_of_the_whole(part in "[a-e 東é\n]{1,40}", count in 0..3000usize) {
        let model = load("qwen2", &LoadOptions::default());
        let text = format!("{part} the").repeat(2000);
        let whole = model.tokenizer().encode(&text)?;
        prop_assert_eq!(model.tokenizer().encode_start(&text, count)?, &whole[..count.min(whole.len())]);
    }
}
