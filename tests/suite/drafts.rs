//! Speculative decoding from the command line. Drafts of every quality are tried beside their code, in `model/draft`.

use crate::support::{Sandbox, TINY, expected, fixture};

#[test]
fn every_source_of_drafts_gives_pytorchs_tokens() {
    let sandbox = Sandbox::new();
    for name in [TINY, "qwen/bonsai2"] {
        let path = fixture(name);
        let model = path.to_str().unwrap();
        let case = &expected(name).greedy[0];
        let count = case.tokens.len().to_string();
        let run = |flags: &[&str]| {
            let command = ["generate", "-m", model, &case.prompt, "-n", &count, "--json"];
            let outcome = sandbox.run(&[&command, flags].concat());
            let mut found = if flags.contains(&"--draft") { outcome.drafted() } else { outcome }.json();
            assert!(found["decode_tokens_per_second"].take().as_f64().unwrap() > 0.0);
            found
        };
        let plain = run(&["--speculate", "off"]);
        assert_eq!(plain["tokens"], serde_json::json!(case.tokens));
        assert_eq!(run(&[]), plain);
        assert_eq!(run(&["--draft", model]), plain);
    }
}

/// The tiny model goes round in circles, so guesses from its text are right.
#[test]
fn drafts_are_made_unless_speculation_is_off() {
    let sandbox = Sandbox::with_model();
    let is_drafted = |flags: &[&str]| {
        let command = ["generate", "-m", "model.fairy", "The", "-n", "200", "--threads", "1"];
        sandbox.run(&[&command, flags].concat()).ok().stderr.contains("of them drafted")
    };
    assert!(
        is_drafted(&[]) && is_drafted(&["--draft", "model.fairy"]) && !is_drafted(&["--speculate", "off"])
    );
}

/// Nothing in the prompt shows the keys, so only the grammar can bring them.
#[test]
fn text_that_a_schema_fixes_is_drafted_and_the_reply_stays_the_same() {
    let sandbox = Sandbox::with_model();
    let key = "ÀÉÎÕÜ_ßçñøþ_ΑΒΓΔΕ";
    let schema = serde_json::json!({
        "type": "object", "properties": {key: {"type": "boolean"}}, "required": [key], "additionalProperties": false,
    });
    sandbox.write("schema.json", schema.to_string());
    for temperature in ["0", "1"] {
        let run = |flags: &[&str]| {
            let command = [
                "generate",
                "-m",
                "model.fairy",
                "A",
                "--json-schema",
                "schema.json",
                "--seed",
                "1",
                "--json",
            ];
            sandbox.run(&[&command, flags, &["--temperature", temperature]].concat()).untimed_json()
        };
        let plain = run(&["--speculate", "off"]);
        assert!(plain["text"].as_str().unwrap().contains(key));
        assert!(run(&[]) == plain && run(&["--draft", "model.fairy"]) == plain);
    }
    sandbox.run(&["generate", "-m", "model.fairy", "A", "--json-schema", "schema.json"]).drafted();
}

#[test]
fn a_draft_model_with_another_vocabulary_is_refused() {
    let [model, other] = [TINY, "gguf/gpt-2.gguf"].map(fixture);
    Sandbox::new()
        .run(&["generate", "-m", model.to_str().unwrap(), "--draft", other.to_str().unwrap(), "A"])
        .fails(2, &["another vocabulary", "the same family"]);
}

#[test]
fn a_draft_model_is_not_ignored_when_speculation_is_off() {
    let flags = ["generate", "-m", "model.fairy", "--draft", "model.fairy", "--speculate", "off"];
    Sandbox::with_model().run(&flags).fails(2, &["--draft", "--speculate off"]);
}
