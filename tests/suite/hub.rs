//! Downloads, against a mock of the hub.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::mock_hub::{Fault, ID, MockHub};
use crate::support::mock_proxy::MockProxy;
use crate::support::{Outcome, Sandbox, TINY, expected, fixture};

struct Setup {
    hub: MockHub,
    sandbox: Sandbox,
}

impl Setup {
    fn new() -> Self {
        Self { hub: MockHub::serve(&fixture(TINY)), sandbox: Sandbox::new() }
    }

    fn command(&self) -> Command {
        let mut command =
            self.sandbox.command(&["generate", "-m", ID, "The history of the", "-n", "24", "--json"]);
        command
            .env_remove("HF_HUB_OFFLINE")
            .env("HF_ENDPOINT", &self.hub.endpoint)
            .env("HF_HOME", self.sandbox.path("hf"));
        command
    }

    fn run(&self) -> Outcome {
        Outcome::of(&mut self.command())
    }

    /// The ranges that were asked for, of each download of the weights.
    fn downloads(&self) -> Vec<Option<String>> {
        self.hub
            .state()
            .log
            .iter()
            .filter(|request| request.is_download())
            .map(|request| request.headers.get("range").cloned())
            .collect()
    }
}

#[track_caller]
fn assert_right(outcome: Outcome) {
    assert_eq!(outcome.json()["tokens"], json!(expected(TINY).greedy[0].tokens));
}

#[test]
fn a_download_lands_in_the_usual_cache_and_a_second_run_needs_no_network() {
    let setup = Setup::new();
    Outcome::of(setup.command().env("HF_HUB_OFFLINE", "1")).fails(1, &[ID, "HF_HUB_OFFLINE"]);
    assert_right(setup.run());
    let repository = setup.sandbox.path("hf/hub/models--owner--tiny-fairy2i");
    let snapshot =
        repository.join("snapshots").join(fs::read_to_string(repository.join("refs/main")).unwrap());
    assert_eq!(
        fs::read(snapshot.join("config.json")).unwrap(),
        fs::read(fixture(TINY).join("config.json")).unwrap()
    );

    setup.hub.state().log.clear();
    assert_right(Outcome::of(setup.command().env("HF_HUB_OFFLINE", "1")));
    assert_eq!(setup.hub.state().log.len(), 0);
    assert_right(setup.run());
    assert_eq!(setup.hub.state().log.iter().map(|request| &*request.method).collect::<Vec<_>>(), ["HEAD"]);
    setup.hub.state().down = true;
    assert_right(setup.run());

    // The snapshot, whose files are links, is a checkpoint too, and keeps the repository's name.
    for path in [snapshot.join("model.safetensors"), snapshot, repository] {
        assert_right(setup.sandbox.run(&[
            "generate",
            "-m",
            path.to_str().unwrap(),
            "The history of the",
            "-n",
            "24",
            "--json",
        ]));
    }
}

#[test]
fn a_new_commit_is_converted_again_without_fetching_the_same_weights() {
    let setup = Setup::new();
    assert_right(setup.run());
    let third = expected(TINY).greedy[0].tokens[2];
    setup
        .hub
        .state()
        .files
        .insert("generation_config.json".into(), json!({"eos_token_id": third}).to_string().into());
    setup.hub.state().commit += 1;
    assert_eq!(setup.run().json()["tokens"].as_array().unwrap().len(), 2);
    assert_eq!(setup.downloads().len(), 1);
}

#[test]
fn the_token_goes_to_the_hub_and_not_across_a_redirect() {
    let setup = Setup::new();
    assert_right(Outcome::of(setup.command().env("HF_TOKEN", "hf_made_up")));
    assert_eq!(setup.downloads().len(), 1);
    for request in &setup.hub.state().log {
        let wanted = (!request.at_store).then_some("Bearer hf_made_up");
        assert_eq!(request.headers.get("authorization").map(String::as_str), wanted, "{request:?}");
    }
}

#[test]
fn an_expired_token_does_not_block_a_public_model() {
    let setup = Setup::new();
    setup.hub.state().refuses_tokens = true;
    let outcome = Outcome::of(setup.command().env("HF_TOKEN", "hf_made_up"));
    assert!(outcome.stderr.contains("refuses your token"), "{outcome:?}");
    assert_right(outcome);
    assert_eq!(setup.hub.state().log.iter().filter(|it| it.headers.contains_key("authorization")).count(), 1);
}

#[test]
fn a_download_goes_through_the_proxy_of_its_scheme_or_else_through_all_proxy() {
    for has_own_proxy in [false, true] {
        let (setup, socks, http) = (Setup::new(), MockProxy::start(), MockProxy::start());
        let mut command = setup.command();
        command.env("HF_ENDPOINT", setup.hub.endpoint.replace("127.0.0.1", "localhost"));
        command.env("ALL_PROXY", format!("socks5://{}", socks.address));
        command.envs(has_own_proxy.then(|| ("HTTP_PROXY", format!("http://{}", http.address))));
        assert_right(Outcome::of(&mut command));
        let (used, unused) =
            if has_own_proxy { (http.hosts(), socks.hosts()) } else { (socks.hosts(), http.hosts()) };
        assert_eq!((&*used[0], used.len(), unused.len()), ("localhost", setup.hub.state().log.len(), 0));
    }
}

#[test]
fn a_download_backs_off_resumes_and_checks_its_hash() {
    let setup = Setup::new();
    setup.hub.state().faults =
        [Fault::Status(429), Fault::BreaksAfter(1000), Fault::Status(503), Fault::FlipsAByte].into();
    let outcome = setup.run();
    assert!(outcome.stderr.contains("raises its limit); trying again in 1.0 s"), "{outcome:?}");
    assert_right(outcome);
    let resumed = Some("bytes=1000-".to_owned());
    assert_eq!(setup.downloads(), [None, None, resumed.clone(), resumed, None]);
}

#[test]
fn refusals_are_explained_and_not_retried() {
    for (status, words) in [
        (401, ["401", "private", "HF_TOKEN"]),
        (403, ["403", "accept its terms", "HF_TOKEN"]),
        (404, ["404", "not found", ID]),
    ] {
        let setup = Setup::new();
        setup.hub.state().refusal = Some(status);
        setup.run().fails(1, &words);
        assert_eq!(setup.hub.state().log.len(), 1);
    }
}

#[test]
fn processes_that_want_one_model_at_once_fetch_and_convert_it_once() {
    let setup = Setup::new();
    let outcomes = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| setup.run())).map(|run| run.join().unwrap())
    });
    assert_eq!(outcomes.iter().filter(|outcome| outcome.stderr.contains("converted into")).count(), 1);
    outcomes.into_iter().for_each(assert_right);
    assert_eq!(setup.downloads().len(), 1);
}

#[test]
#[cfg(unix)]
fn a_download_that_has_gone_bad_is_fetched_again() {
    let setup = Setup::new();
    assert_right(setup.run());
    let snapshot = setup.sandbox.path(&format!("hf/hub/models--owner--tiny-fairy2i/snapshots/{:040x}", 0));
    let damage = |name: &str, change: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(snapshot.join(name)).unwrap();
        change(&mut bytes);
        fs::write(snapshot.join(name), bytes).unwrap();
    };
    damage("model.safetensors", |bytes| bytes[100_000] ^= 1);
    Outcome::of(setup.command().env("HF_HUB_OFFLINE", "1")).fails(1, &["model.safetensors", "hash"]);
    assert_right(setup.run());
    damage("model.safetensors", |bytes| bytes.truncate(100_000));
    assert_right(setup.run());
    damage("config.json", Vec::clear);
    assert_right(setup.run());
    assert_eq!(setup.downloads().len(), 3);
}

#[test]
fn the_url_of_a_page_serves_as_its_id() {
    let setup = Setup::new();
    let url = format!("https://huggingface.co/{ID}/tree/main");
    assert_right(setup.run());
    let mut command =
        setup.sandbox.command(&["generate", "-m", &url, "The history of the", "-n", "24", "--json"]);
    assert_right(Outcome::of(command.env("HF_HOME", setup.sandbox.path("hf"))));
}

#[test]
#[cfg(unix)]
fn a_blob_may_link_to_a_store_that_repositories_share() {
    let setup = Setup::new();
    assert_right(setup.run());
    let link = format!("hf/hub/models--owner--tiny-fairy2i/snapshots/{:040x}/model.safetensors", 0);
    let blob = setup.sandbox.path(&link).canonicalize().unwrap();
    let shared = setup.sandbox.path(&"a".repeat(64));
    fs::rename(&blob, &shared).unwrap();
    std::os::unix::fs::symlink(&shared, blob).unwrap();
    assert_right(Outcome::of(setup.command().env("FAIRYFUSE_CACHE", "another")));
    assert!(shared.exists() && setup.downloads().len() == 1);
}

#[test]
fn the_variables_of_other_clients_hold() {
    let setup = Setup::new();
    Outcome::of(setup.command().env("TRANSFORMERS_OFFLINE", "1")).fails(1, &["TRANSFORMERS_OFFLINE"]);
    let variables = [
        ("HF_TOKEN", "hf_made_up"),
        ("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1"),
        ("HF_HOME", "${HOME}/$PART"),
        ("PART", "a"),
    ];
    assert_right(Outcome::of(setup.command().envs(variables)));
    assert!(setup.hub.state().log.iter().all(|request| !request.headers.contains_key("authorization")));
    assert!(setup.sandbox.path("home/a/hub").is_dir());
}

#[test]
fn what_the_small_files_rule_out_is_refused_before_the_weights_are_downloaded() {
    const INDEX: &str = "model.safetensors.index.json";
    let index = fs::read_to_string(fixture("llama3").join(INDEX)).unwrap();
    for (file, contents, word) in [
        ("adapter_config.json", "{}".into(), "LoRA"),
        ("tokenizer.json", "{}".into(), "tokenizer"),
        (INDEX, index.replace("0.mlp.up_proj.weight", "0.mlp.up_proj.quant_scale"), "quant_scale"),
        (INDEX, index.replace("model.norm.weight", "other"), "model.norm.weight is missing"),
    ] {
        let setup = Setup { hub: MockHub::serve(&fixture("llama3")), sandbox: Sandbox::new() };
        setup.hub.state().files.insert(file.into(), String::into_bytes(contents));
        setup.run().fails(1, &[word]);
        assert_eq!(setup.downloads(), []);
    }
}
