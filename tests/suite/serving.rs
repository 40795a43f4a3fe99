//! The server's guards and limits, and how it bears many clients and a signal.

use std::net::TcpStream;

use serde_json::{Value, json};
use ureq::http::Response;
use ureq::{Body, SendBody};

use crate::support::server::Answer;
use crate::support::{Outcome, Sandbox, Server, TINY, expected};

/// A server on which a reply can go on for longer than any test.
fn roomy(flags: &[&str]) -> Server {
    Server::start(
        Sandbox::with_chat_model(|config| config["max_position_embeddings"] = json!(1 << 20)),
        flags,
    )
}

fn stream(server: &Server, max_tokens: usize) -> Response<Body> {
    let body =
        json!({"prompt": "secret", "max_tokens": max_tokens, "stream": true, "logit_bias": {"2": -100}});
    server.open("POST /v1/completions", &[], body.to_string())
}

#[test]
fn a_key_guards_everything_but_health() {
    let server = Server::start(Sandbox::with_model(), &["--api-key", "open sesame"]);
    assert!(server.address.starts_with("127.0.0.1:"));
    server.call("GET /health", &[], ()).json();
    for line in ["GET /v1/models", "GET /metrics", "POST /v1/completions", "GET /absent"] {
        server.call(line, &[], ()).fails(401, &["API key"]);
        for wrong in ["Bearer open", "Bearer open sesame!", "Bearer ", "open sesame"] {
            server.call(line, &[("authorization", wrong)], ()).fails(401, &["API key"]);
        }
        assert_ne!(server.call(line, &[("authorization", "Bearer open sesame")], ()).status, 401);
    }
    let mut empty = server.sandbox.command(&["serve", "-m", "model.fairy", "--port", "0"]);
    Outcome::of(empty.env("FAIRYFUSE_API_KEY", "")).fails(2, &["API key"]);
    let port = server.address.rsplit(':').next().unwrap();
    server.sandbox.run(&["serve", "-m", "model.fairy", "--port", port]).fails(1, &[port, "--port"]);
}

#[test]
fn only_the_pages_of_named_origins_get_in() {
    let page = ("origin", "http://localhost:3000");
    let allow = "access-control-allow-origin";
    let closed = Server::start(Sandbox::with_model(), &[]).call("GET /v1/models", &[page], ());
    closed.fails(403, &["--allow-origin"]);
    assert!(!closed.headers.contains_key(allow));

    let open = Server::start(Sandbox::with_model(), &["--allow-origin", page.1, "--api-key", "k"]);
    let asking = [
        page,
        ("access-control-request-method", "POST"),
        ("access-control-request-headers", "authorization"),
    ];
    let preflight = open.call("OPTIONS /v1/completions", &asking, ());
    assert!(preflight.status == 200 && preflight.headers["access-control-allow-headers"] == "authorization");
    assert_eq!(open.call("GET /health", &[page], ()).headers[allow], page.1);
    open.call("GET /health", &[("origin", "http://localhost:3001")], ()).fails(403, &[]);
}

#[test]
fn past_a_limit_the_answer_is_413_or_429() {
    let server = roomy(&["--max-body", "4", "--cache-memory", "1", "--parallel", "1", "--queue", "1"]);
    let long = json!({"prompt": "a".repeat(5000)}).to_string();
    server.call("POST /v1/completions", &[], &long).fails(413, &["4096"]);
    server
        .call("POST /v1/completions", &[], SendBody::from_reader(&mut long.as_bytes()))
        .fails(413, &["4096"]);
    server.complete(json!({"prompt": "a", "n": 3})).fails(413, &["3 choices"]);
    // A position takes 1536 bytes, so 1 MiB holds 21 pages of 32.
    server.complete(json!({"prompt": vec![5; 672]})).fails(413, &["672 tokens", "memory"]);
    let filled = server.complete(json!({"prompt": vec![5; 670], "n": 2, "logit_bias": {"2": -100}})).json();
    assert_eq!(filled["usage"]["completion_tokens"], 2 * 2);
    assert!(server.metric("cache_bytes") <= 1 << 20);

    let server = roomy(&["--parallel", "1", "--queue", "1"]);
    let streams = [(); 2].map(|()| stream(&server, 1 << 19));
    let refused = server.complete(json!({"prompt": "a"}));
    refused.fails(429, &["queue"]);
    assert!(refused.headers.contains_key("retry-after"));
    server.wait_for("waiting_sequences", 1);
    drop(streams);
    server.wait_for("waiting_sequences", 0);
    server.wait_for("active_sequences", 0);
    server.complete(json!({"prompt": "a", "n": 2})).json();
}

#[test]
fn a_client_that_hangs_up_on_a_whole_answer_stops_it() {
    use std::io::Write;
    let server = roomy(&[]);
    let body = r#"{"prompt": "a", "max_tokens": 500000, "logit_bias": {"2": -100}}"#;
    let mut socket = TcpStream::connect(&server.address).unwrap();
    write!(
        socket,
        "POST /v1/completions HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    server.wait_for("active_sequences", 1);
    drop(socket);
    server.wait_for("active_sequences", 0);
}

#[test]
fn clients_share_passes_and_each_gets_its_own_answer() {
    let server = roomy(&["--prefill", "exact", "--speculate", "off"]);
    let cases = expected(TINY).greedy;
    let mut bystander = stream(&server, 1 << 19).into_body().into_reader();
    std::thread::spawn(move || std::io::copy(&mut bystander, &mut std::io::sink()));
    std::thread::scope(|scope| {
        for case in cases.iter().cycle().take(24) {
            let body = json!({"prompt": case.prompt, "max_tokens": 24, "temperature": 0});
            scope.spawn(|| {
                assert_eq!(server.complete(body).json()["choices"][0]["text"], Value::from(&*case.text))
            });
        }
    });
    // The bystander alone has a token in every step.
    let steps = server.metric("steps_total");
    assert!(server.metric("generated_tokens_total") >= steps + 23 * 24 - 2);
}

#[test]
#[cfg(unix)]
fn sigterm_lets_a_running_request_finish_and_the_log_has_no_prompt() {
    let server = roomy(&[]);
    server.call("POST /v1/completions?secret", &[], r#"{"secret": "secret"}"#).fails(400, &[]);
    let running = stream(&server, 1500);
    server.terminate();
    assert_eq!(Answer::from(running).chunks().last().unwrap()["choices"][0]["finish_reason"], "length");
    let (code, log) = server.wait();
    assert!(code == Some(0) && log.contains("/v1/completions 200") && !log.contains("secret"), "{log}");
}

#[test]
#[cfg(unix)]
fn a_client_that_stops_reading_holds_up_only_its_own_reply() {
    let server = roomy(&[]);
    let _unread = stream(&server, 1 << 19);
    // Once its reply waits, another client's tokens are the only ones.
    let is_waiting = || {
        let before = server.metric("generated_tokens_total");
        assert!(before < 20_000, "the reply runs on unread");
        server.complete(json!({"prompt": "a", "max_tokens": 200, "logit_bias": {"2": -100}})).json();
        server.metric("generated_tokens_total") == before + 200
    };
    while !is_waiting() {}
    server.terminate();
    assert_eq!(server.wait().0, Some(0));
}
