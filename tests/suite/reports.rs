//! What the commands and the server say of their work, and how early.

use std::fs;
use std::net::TcpListener;

use serde_json::json;

use crate::support::{Outcome, Sandbox, Server, TINY, binary, fixture, skipped};

#[test]
#[cfg(unix)]
fn the_log_has_each_request_as_it_ended() {
    let sandbox = Sandbox::with_chat_model(|config| config["max_position_embeddings"] = json!(1 << 20));
    let server = Server::start(sandbox, &[]);
    let body = |tokens: usize| json!({"prompt": [5, 6, 7], "max_tokens": tokens, "stream": true, "logit_bias": {"2": -100}});
    (0..2).for_each(|_| drop(server.complete(body(9)).chunks()));
    server.complete(json!({"prompt": [5], "n": 0})).fails(400, &[]);
    let left = server.open("POST /v1/completions", &[], body(1 << 19).to_string());
    server.wait_for("active_sequences", 1);
    drop(left);
    server.wait_for("active_sequences", 0);
    server.terminate();
    let log = server.wait().1;
    let has_line = |parts: &[&str]| log.lines().any(|line| parts.iter().all(|part| line.contains(part)));
    assert!(
        has_line(&["/v1/completions 200", "read 3 tokens, 0 of them reused", "wrote 9 at", "; length"]),
        "{log}"
    );
    assert!(
        has_line(&["2 of them reused"])
            && has_line(&["400", "invalid_value"])
            && has_line(&["200", "abandoned"]),
        "{log}"
    );
}

#[test]
fn the_context_can_be_set_and_is_reported() {
    let server = Server::start(Sandbox::with_model(), &["--context", "40"]);
    assert_eq!(server.call("GET /v1/models", &[], ()).json()["data"][0]["context_length"], 40);
    assert!(server.start_log.contains("the context is 40 tokens, and the cache's budget 4096 MiB"));
    server.complete(json!({"prompt": vec![5; 40]})).fails(400, &["context of 40"]);
    server
        .complete(json!({"prompt": " ".repeat(2_000_000)}))
        .fails(400, &["2000000 bytes", "over 1074 tokens"]);
    server.sandbox.run(&["generate", "-m", "model.fairy", "--context", "257"]).fails(2, &["256"]);
}

#[test]
fn what_would_fail_after_a_conversion_fails_before_it() {
    let sandbox = Sandbox::new();
    sandbox.copy(TINY, TINY);
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = busy.local_addr().unwrap().port().to_string();
    sandbox.run(&["serve", "-m", TINY, "--port", &port]).fails(1, &[&port]);
    sandbox.run(&["chat", "-m", TINY]).fails(1, &["no chat template", "--chat-template"]);
    sandbox.write("broken.jinja", "{% for %}");
    sandbox.run(&["chat", "-m", TINY, "--chat-template", "broken.jinja"]).fails(1, &["broken.jinja"]);
    assert_eq!(sandbox.run(&["cache", "list", "--json"]).json(), json!([]));
}

#[test]
fn a_cached_model_runs_quietly_and_by_its_name() {
    let sandbox = Sandbox::new();
    sandbox.copy(TINY, TINY);
    let run = |model: &str| sandbox.run(&["generate", "-m", model, "The", "-n", "4"]).ok();
    let first = run(TINY);
    let abandoned = sandbox.write("home/.cache/fairyfuse/.fairyfuse-killed.partial", "");
    assert!(first.stderr.contains("method phasequant") && !run(TINY).stderr.contains("method"));
    assert!(!abandoned.exists());
    let listed = sandbox.run(&["cache", "list"]).ok().stdout;
    assert_eq!(run(listed.split(' ').next().unwrap()).stdout, first.stdout);
}

#[test]
#[cfg(target_os = "linux")]
fn a_conversion_keeps_to_its_threads() {
    let sandbox = Sandbox::new();
    let source = fixture("gpt2");
    let mut command =
        sandbox.command(&["convert", source.to_str().unwrap(), "-o", "model.fairy", "--threads", "1"]);
    let mut process =
        command.env("RAYON_NUM_THREADS", "9").stderr(std::process::Stdio::null()).spawn().unwrap();
    let mut most = 0;
    while process.try_wait().unwrap().is_none() {
        most = most.max(fs::read_dir(format!("/proc/{}/task", process.id())).map_or(0, Iterator::count));
    }
    // The main thread waits while the pool's one works.
    assert!(process.wait().unwrap().success() && most <= 2, "{most}");
}

#[test]
#[cfg(unix)]
fn text_that_is_piped_in_vain_is_mentioned() {
    let sandbox = Sandbox::with_model();
    let mentions = |outcome: Outcome| outcome.ok().stderr.contains("-f -");
    let generate = ["generate", "-m", "model.fairy", "-n", "1"];
    assert!(mentions(sandbox.run_with_input(&generate, "Hi")) && !mentions(sandbox.run(&generate)));
    assert!(!mentions(sandbox.run_with_input(&[&generate[..], &["-f", "-"]].concat(), "Hi")));
}

#[test]
fn json_that_is_cut_short_is_never_reported_as_whole() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    sandbox.write("schema.json", r#"{"const": "a long text, with a comma"}"#);
    let flags = ["-m", "model.fairy", "--json-schema", "schema.json"];
    let chat = sandbox.run_with_input(&[&["chat", "-n", "2"][..], &flags].concat(), "Hi").ok();
    let stopped = sandbox.run(&[&["generate", "--json", "--stop", ","][..], &flags].concat());
    assert!([&chat, &stopped].iter().all(|outcome| outcome.stderr.contains("the JSON was cut short")));
    assert_eq!(stopped.json()["finish_reason"], "length");
}

#[test]
fn penalties_have_flags_and_a_terminal_samples() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let distinct = |flags: &[&str]| {
        let found = sandbox
            .run(&[&["generate", "-m", "model.fairy", "The", "-n", "60", "--json"], flags].concat())
            .json();
        found["tokens"].as_array().unwrap().iter().collect::<std::collections::HashSet<_>>().len()
    };
    assert!(distinct(&[]) < 60);
    assert_eq!(["--presence-penalty", "--frequency-penalty"].map(|flag| distinct(&[flag, "100"])), [60; 2]);

    if !sandbox.program("script").arg("--version").output().is_ok_and(|output| output.status.success()) {
        return skipped("a chat on a terminal needs `script` from util-linux");
    }
    for (flags, samples) in [("", true), ("--temperature 0", false)] {
        let mut command = sandbox.program("script");
        command
            .args(["-qec", &format!(r#""$BINARY" chat -m model.fairy {flags}"#), "/dev/null"])
            .env("BINARY", binary());
        let shown = Outcome::of(
            command.env("TERM", "dumb").stdin(fs::File::open(sandbox.write("typed", "/exit\n")).unwrap()),
        );
        assert!(shown.stdout.contains("a context of 256 tokens"), "{shown:?}");
        assert_eq!(shown.stdout.contains("sampling at temperature 0.7"), samples);
    }
}

#[test]
#[cfg(unix)]
fn a_model_that_is_overwritten_in_use_goes_on_or_says_why() {
    let server = Server::start(Sandbox::with_model(), &[]);
    let path = server.sandbox.path("model.fairy");
    let ask = || server.complete(json!({"prompt": "The", "max_tokens": 8, "temperature": 0}));
    let text = || ask().json()["choices"][0]["text"].take();
    let (own, wanted) = (fs::read(&path).unwrap(), text());
    for other in [&[][..], &vec![0; own.len()]] {
        fs::write(&path, other).unwrap();
        ask().fails(500, &["model.fairy", "overwritten", "mv"]);
        assert_eq!(server.call("GET /health", &[], ()).status, 503);
    }
    fs::write(&path, own).unwrap();
    assert_eq!(text(), wanted);
    server.sandbox.run(&["convert", fixture("gpt2").to_str().unwrap(), "-o", "model.fairy"]).ok();
    assert_eq!(text(), wanted);

    // What the system sends if the file is cut in the middle of a pass.
    server.signal("BUS");
    let (code, log) = server.wait();
    assert!(code == Some(1) && log.contains("error: a model's file was overwritten"), "{log}");
}
