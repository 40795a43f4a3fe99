//! A server with several models, and the guards of all its routes.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::encoders::{expected, path};
use crate::support::{Sandbox, Server, TINY, column, fixture, largest_difference, with};

const POSTED: [&str; 13] = [
    "/v1/embeddings",
    "/v1/rerank",
    "/v2/rerank",
    "/api/chat",
    "/api/generate",
    "/api/embed",
    "/api/embeddings",
    "/api/show",
    "/tokenize",
    "/detokenize",
    "/infill",
    "/completion",
    "/page/markdown",
];

fn start(flags: &[&str]) -> Server {
    let [vectors, ranker] = [("vectors", "bert"), ("ranker", "bert-ranker")]
        .map(|(name, source)| format!("{name}={}", path(source)));
    Server::start(Sandbox::with_chat_model(|_| ()), &[&["-m", &vectors, "-m", &ranker], flags].concat())
}

fn post(server: &Server, path: &str, body: Value) -> crate::support::server::Answer {
    server.call(&format!("POST {path}"), &[], body.to_string())
}

fn wait_until_loaded(server: &Server, wanted: &[&str]) {
    let (start, loaded) =
        (Instant::now(), || column(&server.call("GET /api/ps", &[], ()).json()["models"], "/name"));
    while loaded() != wanted {
        assert!(start.elapsed() < Duration::from_secs(30), "{:?}", loaded());
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_name_picks_a_model_which_loads_when_it_is_first_asked_for() {
    let (server, wanted) = (start(&[]), expected("bert"));
    let listed = server.call("GET /v1/models", &[], ()).json()["data"].take();
    assert_eq!(
        [column(&listed, "/id"), column(&listed, "/task")],
        [[TINY, "vectors", "ranker"], ["generate", "embed", "rerank"]]
    );
    wait_until_loaded(&server, &[]);
    let embed = |model: Value| post(&server, "/v1/embeddings", json!({"input": "Hi", "model": model}));
    for name in [json!("vectors"), json!("Vectors:latest"), Value::Null] {
        let vector: Vec<f32> =
            serde_json::from_value(embed(name).json()["data"][0]["embedding"].take()).unwrap();
        assert!(largest_difference(&vector, &wanted.embeddings[0]) < 0.003);
    }
    wait_until_loaded(&server, &["vectors"]);
    embed(json!(TINY)).fails(400, &["does not give embeddings", "ask for `vectors`"]);
    server.complete(json!({"prompt": "a", "model": "ranker"})).fails(400, &["does not write text"]);
    for name in ["model.fairy", fixture("gpt2").to_str().unwrap(), "openai-community/gpt2"] {
        server
            .complete(json!({"prompt": "a", "model": name}))
            .fails(404, &["no model", "`vectors` or `ranker`"]);
    }
    assert_eq!(post(&server, "/api/pull", json!({"model": "a/b"})).status, 403);
    assert_eq!(server.complete(json!({"prompt": "a"})).json()["model"], TINY);
    wait_until_loaded(&server, &[TINY, "vectors"]);

    let alone = Server::start(Sandbox::with_model(), &[]);
    post(&alone, "/v1/embeddings", json!({"input": "a"})).fails(400, &["a further -m"]);
    alone
        .sandbox
        .run(&["serve", "-m", "model.fairy", "-m", "model.fairy", "--port", "0"])
        .fails(2, &["two models", "NAME=MODEL"]);
}

#[test]
fn the_least_used_leaves_when_memory_is_short_and_any_when_its_time_is_up() {
    let sandbox = Sandbox::with_model();
    let fitting = (1 << 20) / sandbox.path("model.fairy").metadata().unwrap().len() as usize;
    let names: Vec<_> = (0..fitting).map(|at| format!("m{at}")).collect();
    let offers: Vec<_> = names.iter().flat_map(|name| ["-m".into(), format!("{name}=model.fairy")]).collect();
    assert!(fitting >= 2);
    let server = Server::start(
        sandbox,
        &[Vec::from_iter(offers.iter().map(String::as_str)), vec!["--memory", "1"]].concat(),
    );
    let load = |name: &str, more: Value| {
        post(&server, "/api/generate", with(json!({"model": name}), more)).json()["done_reason"].take()
    };
    for name in names.iter().map(String::as_str).chain(["m0", TINY]) {
        assert_eq!(load(name, json!({})), "load");
    }
    let mut loaded: Vec<_> =
        [TINY].into_iter().chain(names.iter().map(String::as_str).filter(|&name| name != "m1")).collect();
    wait_until_loaded(&server, &loaded);

    assert_eq!(load("m0", json!({"keep_alive": 0})), "unload");
    assert_eq!(
        load(
            TINY,
            json!({"keep_alive": "50ms", "prompt": "a", "stream": false, "options": {"num_predict": 1}})
        ),
        "length"
    );
    loaded.drain(..2);
    wait_until_loaded(&server, &loaded);
    assert_eq!(server.metric("cache_bytes"), 0);
    assert_eq!(server.complete(json!({"prompt": "a", "model": "m1"})).json()["model"], "m1");
}

#[test]
fn documents_come_back_in_the_order_of_their_scores() {
    let (server, wanted) = (start(&[]), expected("bert-ranker"));
    let body = json!({"query": wanted.query, "documents": wanted.texts});
    post(&server, "/v1/rerank", body.clone())
        .fails(400, &["index 4", &wanted.lengths[4].to_string(), "truncate"]);
    let found = post(
        &server,
        "/v1/rerank",
        with(body, json!({"truncate": true, "top_n": 3, "return_documents": true})),
    )
    .json();
    let mut order: Vec<_> = (0..5).collect();
    order.sort_by(|&a, &b| wanted.scores[b].total_cmp(&wanted.scores[a]));
    assert_eq!(column(&found["results"], "/index"), order[..3]);
    let best = &found["results"][0];
    let score = best["relevance_score"].as_f64().unwrap() as f32;
    assert!(((score / (1.0 - score)).ln() - wanted.scores[order[0]]).abs() < 0.003);
    assert_eq!(best["document"]["text"], wanted.texts[order[0]]);
    assert_eq!(found["usage"]["total_tokens"], wanted.lengths[..4].iter().sum::<usize>() + 150);
}

#[test]
fn every_route_has_the_key_the_origin_and_the_size() {
    let server = start(&["--api-key", "k", "--max-body", "1"]);
    let (key, own) = (("x-api-key", "k"), format!("http://{}", server.address));
    let posts = POSTED.map(|path| format!("POST {path}"));
    for line in posts.iter().map(String::as_str).chain([
        "GET /props",
        "GET /api/tags",
        "GET /api/ps",
        "GET /api/version",
    ]) {
        let status = |headers: &[(&str, &str)]| server.call(line, headers, ()).status;
        assert_eq!([status(&[]), status(&[key, ("origin", "http://example.org")])], [401, 403], "{line}");
        assert_eq!(
            status(&[key, ("origin", &own)]),
            if line.starts_with("GET") { 200 } else { 400 },
            "{line}"
        );
    }
    assert!(posts.iter().all(|line| server.call(line, &[key], " ".repeat(1025)).status == 413));
    assert_eq!(server.call("GET /", &[], ()).status, 200);
    assert!(server.call("GET /api/tags", &[], ()).text.starts_with(r#"{"error":"the API key"#));

    // Without a key, a name that someone has pointed at this address must not pass for the server's own.
    let open = Server::start(Sandbox::with_model(), &[]);
    let status = |host: &str| {
        open.call("GET /props", &[("host", host), ("origin", &format!("http://{host}"))], ()).status
    };
    assert_eq!(["localhost:1", "[::1]:1", "example.org:1"].map(status), [200, 200, 403]);
}
