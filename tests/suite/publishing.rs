//! Converting once for everyone: the model card, and a `.fairy` file on a mock of the hub.

use std::fs;

use serde_json::json;

use crate::support::mock_hub::{ID, MockHub};
use crate::support::{Outcome, Sandbox, TINY, end_of, expected, fixture};

fn run(hub: &MockHub, sandbox: &Sandbox, arguments: &[&str]) -> Outcome {
    Outcome::of(sandbox.command(arguments).env_remove("HF_HUB_OFFLINE").env("HF_ENDPOINT", &hub.endpoint))
}

#[test]
fn a_converted_model_on_the_hub_runs_as_it_is_and_then_offline() {
    let (sandbox, case) = (Sandbox::with_model(), expected(TINY).greedy.remove(0));
    let model = fs::read(sandbox.path("model.fairy")).unwrap();
    let mut later = model.clone();
    later[end_of(&model, r#""version":""#)] = b'9';
    let files =
        [("m.fairy", model), ("m-later.fairy", later), ("m-F16.gguf", vec![0]), ("README.md", vec![0])];
    let hub = MockHub::serve_files(ID, files.map(|(name, bytes)| (name.into(), bytes)).into());
    let generate = ["generate", "-m", ID, &case.prompt, "-n", &case.tokens.len().to_string(), "--json"];
    assert_eq!(run(&hub, &sandbox, &generate).json()["tokens"], json!(case.tokens));
    assert_eq!(sandbox.run(&generate).json()["tokens"], json!(case.tokens));
    assert_eq!(sandbox.run(&["cache", "list"]).ok().stdout, "");

    run(&hub, &sandbox, &["inspect", &format!("hf.co/{ID}/blob/main/m.fairy")]).ok();
    run(&hub, &sandbox, &["inspect", &format!("{ID}:later")]).fails(1, &["m-later.fairy", "upgrade"]);
    // Whoever asks for a conversion gets one, if there is a source.
    run(&hub, &sandbox, &["convert", ID, "-o", "out"]).fails(1, &["m-F16.gguf", "not a GGUF file"]);
    hub.state().files.remove("m-F16.gguf");
    run(&hub, &sandbox, &[&generate[..], &["--bits", "4"]].concat()).fails(2, &["converted already"]);
    run(&hub, &sandbox, &["convert", ID, "-o", "out"]).fails(1, &["converted model already"]);
    assert_eq!(hub.state().downloads(), ["m.fairy"]);
}

#[test]
fn a_card_has_the_source_its_licence_and_the_settings() {
    let (hub, sandbox) = (MockHub::serve(&fixture(TINY)), Sandbox::new());
    let theirs = "---\r\nlicense: other # see below\r\nlicense_name: 'a|b: <c>'\r\n---\r\nlicense_link: no";
    hub.state().files.insert("README.md".into(), theirs.into());
    run(&hub, &sandbox, &["convert", "--card", ID, "-o", "m.fairy", "--stages", "3"]).ok();
    let card = fs::read_to_string(sandbox.path("README.md")).unwrap();
    let source = format!("\nlicense: other\nlicense_name: \"a|b: <c>\"\nbase_model: {ID}\n");
    for part in [
        &source,
        "| Licence | a\\|b: \\<c\\> |",
        "| Method | phasequant |",
        "| Stages | 3 |",
        "| File | m.fairy",
    ] {
        assert!(card.contains(part), "{card} lacks {part}");
    }
}

#[test]
fn a_card_replaces_only_a_card_and_says_if_the_licence_is_unknown() {
    let (sandbox, source) = (Sandbox::new(), fixture(TINY).display().to_string());
    let convert = |flags: &[&str]| sandbox.run(&[&["convert", &source, "-o", "m.fairy"], flags].concat());
    sandbox.write("README.md", "Mine.");
    convert(&["--card"]).fails(1, &["README.md", "would replace"]);
    convert(&["--card", "m.fairy"]).fails(1, &["m.fairy", "would replace"]);
    assert_eq!(sandbox.list(""), ["README.md"]);
    for _ in 0..2 {
        assert!(convert(&["--card", "card.md"]).ok().stderr.contains("states no licence"));
    }
    assert!(!fs::read_to_string(sandbox.path("card.md")).unwrap().contains("license:"));
}
