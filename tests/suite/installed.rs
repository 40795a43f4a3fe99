//! Models that other programs have downloaded.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Outcome, Sandbox, column, fixture};

const MODEL: &str = "gguf/qwen3.gguf";

fn put(sandbox: &Sandbox, name: &str, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(sandbox.path(name).parent().unwrap()).unwrap();
    sandbox.write(name, contents);
}

/// Puts a model into a `store` of Ollama's, with these `layers` beside its weights.
fn pull(sandbox: &Sandbox, store: &str, manifest: &str, layers: &[(&str, Vec<u8>)]) {
    let weights = [("model", fs::read(fixture(MODEL)).unwrap())];
    let layers = weights.iter().chain(layers).map(|(kind, bytes)| {
        let hash = format!("{:064x}", xxhash_rust::xxh3::xxh3_64(bytes));
        put(sandbox, &format!("{store}/blobs/sha256-{hash}"), bytes);
        json!({"mediaType": format!("application/vnd.ollama.image.{kind}"), "digest": format!("sha256:{hash}"), "size": bytes.len()})
    });
    let contents = json!({"schemaVersion": 2, "layers": layers.collect::<Vec<_>>()});
    put(sandbox, &format!("{store}/manifests/{manifest}"), contents.to_string());
}

fn generate(sandbox: &Sandbox, model: &str) -> Outcome {
    sandbox.run(&["generate", "-m", model, "The history of the", "-n", "24", "--temperature", "0", "--json"])
}

#[test]
fn a_model_of_ollamas_runs_with_its_stop_strings_and_sampling_defaults() {
    let sandbox = Sandbox::new();
    let plain =
        generate(&sandbox, fixture(MODEL).to_str().unwrap()).json()["text"].as_str().unwrap().to_owned();
    let stop = &plain[plain.len() / 2..][..3];
    let pull_with = |parameters: Value| {
        let layers = [("params", parameters.to_string().into()), ("system", b"Be brief.".into())];
        pull(&sandbox, "home/.ollama/models", "registry.ollama.ai/library/tiny/latest", &layers);
    };
    pull_with(json!({"stop": [stop], "top_k": 20, "mirostat": 2}));
    let outcome = generate(&sandbox, "ollama:tiny");
    assert!(outcome.stderr.contains("`mirostat`") && outcome.stderr.contains("system prompt"), "{outcome:?}");
    assert_eq!(outcome.json()["text"], plain[..plain.find(stop).unwrap()]);

    let sampling =
        || sandbox.run(&["inspect", "ollama:library/Tiny:latest", "--json"]).json()["sampling"].take();
    assert_eq!(
        sampling(),
        json!({"temperature": 0.8, "top_k": 20, "top_p": 1.0, "min_p": 0.0, "repeat_penalty": 1.0})
    );
    pull_with(json!({"temperature": 0.6, "top_p": 0.95, "repeat_penalty": 1.05}));
    assert_eq!(
        sampling(),
        json!({"temperature": 0.6, "top_k": 0, "top_p": 0.95, "min_p": 0.0, "repeat_penalty": 1.05})
    );
}

#[test]
fn a_store_that_lacks_the_model_or_is_damaged_says_so() {
    let sandbox = Sandbox::new();
    let run = |name: &str| Outcome::of(sandbox.command(&["inspect", name]).env("OLLAMA_MODELS", "store"));
    run("ollama:tiny").fails(1, &["no models", "ollama pull tiny:latest", "OLLAMA_MODELS"]);
    pull(&sandbox, "store", "hf.co/owner/m-GGUF/Q4_K_M", &[]);
    run("ollama:hf.co/owner/m-GGUF:q4_k_m").ok();
    run("ollama:../../m:Q4_K_M").fails(1, &["has hf.co/owner/m-GGUF:Q4_K_M"]);
    for (digest, words) in
        [("sha256:0", ["sha256-0", "missing"]), ("../manifests/x", ["damaged", "ollama pull me/own:1b"])]
    {
        let layers =
            json!({"layers": [{"mediaType": "application/vnd.ollama.image.model", "digest": digest}]});
        put(&sandbox, "store/manifests/registry.ollama.ai/me/own/1b", layers.to_string());
        run("ollama:me/own:1b").fails(1, &words);
    }
}

#[test]
fn each_model_that_the_list_shows_runs_by_its_name() {
    let (sandbox, model) = (Sandbox::new(), fs::read(fixture(MODEL)).unwrap());
    pull(&sandbox, "home/.ollama/models", "registry.ollama.ai/library/tiny/1b", &[]);
    let (repository, commit) = ("home/.cache/huggingface/hub/models--owner--m-GGUF", "a".repeat(40));
    put(&sandbox, &format!("{repository}/refs/main"), &commit);
    put(&sandbox, &format!("{repository}/snapshots/{commit}/m-F16.gguf"), &model);
    for file in ["m-F16.gguf", "mmproj-F16.gguf", "big-00001-of-00002.gguf"] {
        put(&sandbox, &format!("home/.lmstudio/models/owner/m-GGUF/{file}"), &model);
    }
    let outcome = sandbox.run(&["cache", "list"]).ok();
    assert!(outcome.stdout.is_empty() && outcome.stderr.contains("3 more; --all"), "{outcome:?}");
    assert_eq!(sandbox.run(&["cache", "list", "--all"]).ok().stdout.lines().count(), 3);

    let list = sandbox.run(&["cache", "list", "--all", "--json"]).json();
    assert_eq!(column(&list, "/program"), ["Hugging Face", "LM Studio", "Ollama"]);
    assert_eq!(column(&list, "/bytes"), [model.len(); 3]);
    for name in column(&list, "/name") {
        generate(&sandbox, name.as_str().unwrap()).ok();
    }
}
