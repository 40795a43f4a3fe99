//! GGUF files as they are published, on a mock of the hub.

use std::fs;

use serde_json::json;

use crate::support::mock_hub::{self, MockHub};
use crate::support::{Outcome, Sandbox, edit_tensors, end_of, expected, fixture};

const ID: &str = "owner/m-GGUF";
const PARTS: [&str; 2] = ["PQ2_0/m-PQ2_0-00001-of-00002.gguf", "PQ2_0/m-PQ2_0-00002-of-00002.gguf"];

fn hub() -> MockHub {
    let files = [
        ("m-F16.gguf", "gguf/qwen3.gguf"),
        ("m-Q2_0.gguf", "low-bit/Q2_0.gguf"),
        ("m-Q4_K_M.gguf", "gguf/Q4_K.gguf"),
        ("m-Q4_0_4_4.gguf", "gguf/Q2_K.gguf"),
        ("mmproj-F32.gguf", "gguf/Q2_K.gguf"),
        (PARTS[0], "low-bit/PQ2_0-00001-of-00002.gguf"),
        (PARTS[1], "low-bit/PQ2_0-00002-of-00002.gguf"),
    ];
    MockHub::serve_files(ID, files.map(|(name, file)| (name.into(), fs::read(fixture(file)).unwrap())).into())
}

/// What a command did, and the large files that it downloaded.
fn run(hub: &MockHub, sandbox: &Sandbox, arguments: &[&str]) -> (Outcome, Vec<String>) {
    let mut command = sandbox.command(arguments);
    let outcome = Outcome::of(command.env_remove("HF_HUB_OFFLINE").env("HF_ENDPOINT", &hub.endpoint));
    (outcome, hub.state().downloads())
}

fn generate(model: &str) -> [&str; 7] {
    ["generate", "-m", model, "The history of the", "-n", "24", "--json"]
}

#[track_caller]
fn assert_right(outcome: Outcome) {
    assert_eq!(outcome.json()["tokens"], json!(expected("low-bit/ternary").greedy[0].tokens));
}

#[test]
fn only_the_file_that_is_needed_is_downloaded_and_then_works_offline() {
    let hub = hub();
    for (model, files) in [
        (ID.into(), &["m-Q2_0.gguf"][..]),
        (format!("{ID}:q2_0"), &["m-Q2_0.gguf"]),
        (format!("{ID}:PQ2_0"), &PARTS),
        (format!("{}/{ID}/resolve/main/m-Q2_0.gguf", hub.endpoint), &["m-Q2_0.gguf"]),
        (format!("https://huggingface.co/{ID}/resolve/main/m-Q2_0.gguf?download=true"), &["m-Q2_0.gguf"]),
        (format!("https://huggingface.co/{ID}/blob/main/{}", PARTS[1]), &PARTS),
    ] {
        let sandbox = Sandbox::new();
        let (outcome, downloads) = run(&hub, &sandbox, &generate(&model));
        assert!(
            outcome.stderr.contains(files[files.len() - 1]) || outcome.stderr.contains(files[0]),
            "{outcome:?}"
        );
        assert_right(outcome);
        assert_eq!(downloads, files, "{model}");
        assert_eq!(run(&hub, &sandbox, &generate(&model)).1, [""; 0]);
        assert_right(Outcome::of(sandbox.command(&generate(&model)).env("HF_ENDPOINT", &hub.endpoint)));
    }
}

#[test]
fn without_an_exact_file_the_most_precise_is_taken_even_beside_a_config() {
    let hub = hub();
    hub.state().files.retain(|name, _| !name.contains("Q2_0"));
    hub.state().files.insert("config.json".into(), br#"{"model_type": "llama"}"#.into());
    let (outcome, downloads) = run(&hub, &Sandbox::new(), &["convert", ID, "-o", "out"]);
    let notices = outcome.ok().stderr;
    assert!(notices.contains("taking m-F16.gguf") && !notices.contains("quantised already"), "{notices}");
    assert_eq!(downloads, ["m-F16.gguf"]);
}

#[test]
fn what_cannot_be_had_is_refused_before_any_download() {
    let hub = hub();
    hub.state().files.remove(PARTS[1]);
    for (model, words) in [
        (format!("{ID}:Q5_K_M"), ["Q5_K_M", "m-Q4_K_M.gguf"]),
        (format!("{ID}:Q4_0_4_4"), ["m-Q4_0_4_4.gguf", "not implemented"]),
        (format!("{ID}:PQ2_0"), [PARTS[1], "missing"]),
        (format!("hf.co/{ID}/blob/main/other.gguf"), [ID, "no file other.gguf"]),
    ] {
        let (outcome, downloads) = run(&hub, &Sandbox::new(), &generate(&model));
        outcome.fails(1, &words);
        assert_eq!(downloads, [""; 0]);
    }
}

#[test]
fn a_file_is_judged_by_its_header() {
    let sound = fs::read(fixture("families/gpt_oss.gguf")).unwrap();
    let changed = |after: &str, distance: usize, byte: u8| {
        let mut bytes = sound.clone();
        bytes[end_of(&sound, after) + distance] = byte;
        bytes
    };
    // After a matrix's name come a count, two sizes and the type.
    for (bytes, words) in [
        (changed("gpt-oss.rope.scaling.type", 12, b'b'), ["m.gguf", "barn"]),
        (changed("blk.1.attn_q.weight", 20, 31), ["blk.1.attn_q.weight", "Q4_0_4_4"]),
        (changed("blk.1.attn_q.weight", 12, 32), ["blk.1.attn_q.weight", "shape"]),
        (changed("blk.1.attn_q.w", 1, b'e'), ["blk.1.attn_q.weeght", "no place"]),
        (sound[..sound.len() - 5000].into(), ["tensor", "truncated"]),
    ] {
        let hub = MockHub::serve_files(ID, [("m.gguf".into(), bytes)].into());
        let (outcome, downloads) = run(&hub, &Sandbox::new(), &generate(ID));
        outcome.fails(1, &words);
        assert_eq!(downloads, [""; 0]);
    }
    let hub = MockHub::serve_files(ID, [("m.gguf".into(), sound)].into());
    let found = run(&hub, &Sandbox::new(), &generate(ID)).0.json();
    assert_eq!(found["tokens"][0], expected("families/gpt_oss").greedy[0].tokens[0]);
}

#[test]
fn so_is_a_checkpoint_without_an_index() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy("qwen3", "checkpoint");
    edit_tensors(&checkpoint, |tensors| tensors.get_mut("lm_head.weight").unwrap().1.reverse());
    let hub = MockHub::serve(&checkpoint);
    let (outcome, downloads) = run(&hub, &sandbox, &generate(mock_hub::ID));
    outcome.fails(1, &["lm_head.weight", "shape"]);
    assert_eq!(downloads, [""; 0]);
}

#[test]
fn a_download_that_would_not_fit_on_the_disk_does_not_start() {
    let hub = hub();
    hub.state().inflation = Some(1 << 36);
    let (outcome, downloads) = run(&hub, &Sandbox::new(), &generate(&format!("{ID}:F16")));
    outcome.fails(1, &["disk space", "the download and the converted model", "HF_HUB_CACHE"]);
    assert_eq!(downloads, [""; 0]);
}
