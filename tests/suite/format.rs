//! The `.fairy` file: those of every version open, and any damage is found.
//!
//! The files in `fixtures/format` stand for what users have. They are never written again.

use std::fs;

use fairyfuse::ModelInfo;
use fairyfuse::unstable::grid_weights;
use fairyfuse::{LoadOptions, Model};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use crate::agents::{assert_prompt, encode};
use crate::gguf::of_type;
use crate::pytorch::assert_matches;
use crate::support::converted::logit_error;
use crate::support::{Sandbox, Server, end_of, expected, fixture, largest_difference, phasequant};
use crate::tools::tools;

#[test]
fn version_1_opens_whole() {
    let [plain, rotated] = ["phasequant", "fit"].map(|method| fixture(&format!("format/1-{method}.fairy")));
    assert_matches(&Model::load(&plain, &LoadOptions::default()).unwrap(), "llama-odd");

    // It is the `gpt2` checkpoint with the template in `fixtures/chat`, and these are its scores when it was new.
    let wanted: Vec<f32> =
        serde_json::from_slice(&fs::read(rotated.with_extension("json")).unwrap()).unwrap();
    let model = Model::load(&rotated, &LoadOptions::default()).unwrap();
    let prompt = &expected("gpt2").greedy[0].prompt_tokens;
    assert!(largest_difference(&model.context().score(prompt).unwrap(), &wanted) < 0.01);
    let found = Sandbox::new().run(&["inspect", rotated.to_str().unwrap(), "--verify", "--json"]).json();
    assert!(
        found["format_version"] == 1
            && found["chat_template"] == true
            && found["conversion"]["level"] == "rotated"
    );
}

/// One has a tied head; one a packed embedding, dense columns and overlapping transforms; and one DeltaNet and experts.
#[test]
fn version_2_opens_whole() {
    for name in ["tied", "untied", "experts"] {
        let path = fixture(&format!("format/2-{name}.fairy"));
        let recorded: serde_json::Value =
            serde_json::from_slice(&fs::read(path.with_extension("json")).unwrap()).unwrap();
        let sandbox = Sandbox::new();
        let path = path.to_str().unwrap();
        let found = sandbox.run(&["generate", "-m", path, "The history of the", "-n", "8", "--json"]).json();
        let logprobs = |outcome: &serde_json::Value| -> Vec<f32> {
            serde_json::from_value(outcome["logprobs"].clone()).unwrap()
        };
        assert_eq!(found["tokens"], recorded["tokens"]);
        assert!(largest_difference(&logprobs(&found), &logprobs(&recorded)) < 0.01);
        assert_eq!(sandbox.run(&["inspect", path, "--verify", "--json"]).json()["format_version"], 2);
    }
}

/// It is the `llama-odd` checkpoint with a template of its own for tools.
#[test]
fn version_3_opens_whole() {
    let sandbox = Sandbox::new();
    let path = sandbox.write("model.fairy", fs::read(fixture("format/3-tools.fairy")).unwrap());
    assert_matches(&Model::load(path, &LoadOptions::default()).unwrap(), "llama-odd");
    assert_eq!(sandbox.run(&["inspect", "model.fairy", "--verify", "--json"]).json()["format_version"], 3);
    let [plain, with_tools] = ["without tools", "with f"].map(|text| encode(&sandbox, text));
    let (server, messages) = (Server::start(sandbox, &[]), json!([{"role": "user", "content": "f"}]));
    assert_prompt(&server, json!({"messages": messages}), &plain);
    assert_prompt(&server, json!({"messages": messages, "tools": tools()}), &with_tools);
}

/// One has columns out of order, zeros and a head of eight bits. The others are of the GGUF fixtures of those types.
#[test]
fn so_do_its_grids() {
    let sandbox = Sandbox::new();
    sandbox.write("model.fairy", fs::read(fixture("format/3-gptq.fairy")).unwrap());
    assert!(logit_error(&sandbox, "quantised/gptq.json", &LoadOptions::default()) < 0.08);
    for kind in ["Q4_K", "Q6_K", "NVFP4"] {
        let found = grid_weights(&fixture(&format!("format/3-{kind}.fairy")), "head").unwrap();
        assert!(found == Some(of_type(kind).1), "{kind}");
    }
}

/// It is the `gemma4_e` checkpoint, whose blocks differ.
#[test]
fn version_3_opens_whole_with_a_description_of_each_block() {
    let model = Model::load(fixture("format/3-blocks.fairy"), &LoadOptions::default()).unwrap();
    assert_matches(&model, "families/gemma4_e");
}

#[test]
fn a_newer_version_asks_for_an_upgrade() {
    let sandbox = Sandbox::new();
    let mut bytes = fs::read(fixture("format/1-fit.fairy")).unwrap();
    let at = end_of(&bytes, r#""version":""#);
    bytes[at] = b'9';
    // With the checksums as `docs/file-format.md` gives them, and then without any.
    let number = |bytes: &[u8], at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()) as usize;
    let end = bytes.len();
    let header = xxh3_64(&bytes[..8 + number(&bytes, 0)]);
    bytes[end - 16..end - 8].copy_from_slice(&header.to_le_bytes());
    for table in [xxh3_64(&bytes[end - 8 * (number(&bytes, end - 24) + 3)..end - 8]), 0] {
        bytes[end - 8..].copy_from_slice(&table.to_le_bytes());
        sandbox.write("new.fairy", &bytes);
        sandbox.run(&["generate", "-m", "new.fairy"]).fails(1, &["version is 9", "upgrade"]);
    }
}

#[test]
fn any_flipped_byte_is_found() {
    let sandbox = Sandbox::new();
    let path = phasequant(&fixture("gguf/Q8_0.gguf"), &sandbox);
    let sound = fs::read(&path).unwrap();
    let flip =
        |at: usize| fs::write(&path, [&sound[..at], &[sound[at] ^ 1 << (at % 8)], &sound[at + 1..]].concat());
    for at in (0..sound.len()).filter(|&at| at < 100 || at % 13 == 0 || at > sound.len() - 100) {
        flip(at).unwrap();
        let error = ModelInfo::verify(&path, &|_| ()).unwrap_err().to_string();
        assert!(error.contains("checksum"), "byte {at}: {error}");
    }
    for (at, words) in [
        (2, "header's checksum"),
        (300, "header's checksum"),
        (end_of(&sound, "added_tokens"), "tensor tokenizer"),
        (sound.len() - 1, "table of checksums"),
    ] {
        flip(at).unwrap();
        sandbox.run(&["inspect", "model.fairy", "--verify"]).fails(1, &[words]);
    }
}
