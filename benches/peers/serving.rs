//! The server: what clients gain by sharing passes, and how it bears many of them for long.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fairyfuse_benches::{Report, Table, alternate, root};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::against_llama_cpp::comparison;
use crate::server::Server;
use crate::{Arguments, SMOLLM2, converted};

/// Runs `client` on `count` threads at once.
pub fn together<T: Send>(count: u64, client: impl Fn(u64) -> Result<T> + Sync) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let client = &client;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || client(index))).collect();
        threads.into_iter().map(|thread| thread.join().ok().context("a client panicked")?).collect()
    })
}

pub fn clients(arguments: &Arguments, report: &Report) -> Result<()> {
    let file = converted(SMOLLM2)?;
    // With drafts, one client's speed would depend on how often its text repeats.
    let auto = Server::start(&file, arguments.threads, &["--speculate", "off"])?;
    let exact = Server::start(&file, arguments.threads, &["--speculate", "off", "--prefill", "exact"])?;
    let speed = |server: &Server, clients: u64| {
        let start = Instant::now();
        let tokens = together(clients, |index| {
            let prompt = format!("Chapter {index}. The history of the town begins");
            let body = json!({"prompt": prompt, "max_tokens": 48, "temperature": 0});
            let (_, answer) = server.complete(&body.to_string())?;
            answer["usage"]["completion_tokens"].as_f64().with_context(|| answer.to_string())
        })?;
        Ok(tokens.into_iter().sum::<f64>() / start.elapsed().as_secs_f64())
    };
    [&auto, &exact].into_iter().try_for_each(|server| speed(server, 1).map(drop))?;
    let [four, one, four_exact, eight] = alternate(
        "clients",
        arguments.rounds,
        [&mut || speed(&auto, 4), &mut || speed(&auto, 1), &mut || speed(&exact, 4), &mut || speed(&auto, 8)],
    )?;
    let rows = [
        ("four clients against one", &four, &one),
        ("the same with `--prefill exact`", &four_exact, &one),
        ("eight clients against one", &eight, &one),
    ];
    report.table("clients", &comparison(rows))
}

pub fn soak(arguments: &Arguments, report: &Report) -> Result<()> {
    const QUARTER: Duration = Duration::from_secs(30);
    let checkpoint = root().join("tests/fixtures/tiny-fairy2i");
    let expected: Value = serde_json::from_slice(&std::fs::read(checkpoint.join("expected.json"))?)?;
    let template = root().join("tests/fixtures/chat/tools.jinja").display().to_string();
    let encoder = root().join("tests/fixtures/encoders/bert");
    let embedded: Value = serde_json::from_slice(&std::fs::read(encoder.join("expected.json"))?)?;
    let encoder = encoder.display().to_string();
    let flags = ["-m", &encoder, "--prefill", "exact", "--queue", "44", "--chat-template", &template];
    let server = Server::start(&checkpoint, arguments.threads, &flags)?;
    let start = Instant::now();
    let mut counts = BTreeMap::<_, usize>::new();
    let (outcomes, memory) = std::thread::scope(|scope| {
        let watch = |_| {
            std::thread::sleep(QUARTER);
            server.resident_megabytes().map(|megabytes| format!("{megabytes:.1}"))
        };
        let memory = scope.spawn(move || (0..4).map(watch).collect::<Result<Vec<_>>>());
        let outcomes = together(64, |index| {
            let mut rng = ChaCha8Rng::seed_from_u64(index);
            let visits = std::iter::from_fn(|| {
                (start.elapsed() < 4 * QUARTER).then(|| match rng.random_bool(0.2) {
                    true => embedding_visit(&server, &embedded, &mut rng),
                    false => visit(&server, &expected, &mut rng),
                })
            });
            visits.collect::<Result<Vec<_>>>()
        });
        (outcomes, memory.join())
    });
    outcomes?.into_iter().flatten().for_each(|outcome| *counts.entry(outcome).or_default() += 1);
    let mut table = Table::new("Measure | Result");
    counts.into_iter().for_each(|(outcome, count)| table.row(format_args!("requests {outcome} | {count}")));
    let memory = memory.ok().context("the watch on memory panicked")??;
    table.row(format_args!("resident MB after each 30 seconds | {}", memory.join(", ")));
    report.table("soak", &table)
}

/// One request of a client that is not always well behaved. Any wrong answer is an error.
fn visit(server: &Server, expected: &Value, rng: &mut ChaCha8Rng) -> Result<&'static str> {
    let case = &expected["greedy"][rng.random_range(0..3)];
    let (body, wanted) = match rng.random_range(0..14) {
        10.. => return constrained_visit(server, rng),
        0 | 1 => {
            let prompt: Vec<u32> = (0..rng.random_range(1..60)).map(|_| rng.random_range(0..512)).collect();
            let schema = rng.random_bool(0.5).then(|| json!({"type": "string"}));
            let body = json!({"prompt": prompt, "max_tokens": 150, "stream": true, "json_schema": schema});
            return server
                .hang_up(&body.to_string(), rng.random_range(0..20))
                .map(|()| "abandoned by their client");
        }
        2 => (r#"{"prompt": [9999]}"#.into(), 400),
        3 => (r#"{"prompt": "#.into(), 400),
        _ => (json!({"prompt": case["prompt"], "max_tokens": 24, "temperature": 0}).to_string(), 200),
    };
    let (status, answer) = server.complete(&body)?;
    let is_sound = if status == 200 {
        answer["choices"][0]["text"] == case["text"]
    } else {
        answer["error"]["message"].is_string()
    };
    ensure!(is_sound && [wanted, 429].contains(&status), "{body} got {status}: {answer}");
    Ok(match status {
        200 => "answered with PyTorch's text",
        400 => "refused as invalid, with 400",
        _ => back_off(),
    })
}

/// A request to the second model.
fn embedding_visit(server: &Server, embedded: &Value, rng: &mut ChaCha8Rng) -> Result<&'static str> {
    let chosen: Vec<usize> = (0..rng.random_range(1..12)).map(|_| rng.random_range(0..5)).collect();
    let body = json!({"model": "bert", "input": Vec::from_iter(chosen.iter().map(|&at| &embedded["texts"][at])), "truncate": true});
    let (status, answer) = server.post("embeddings", &body.to_string())?;
    if status == 429 {
        return Ok(back_off());
    }
    for (index, at) in chosen.into_iter().enumerate() {
        let [found, wanted] = [&answer["data"][index]["embedding"], &embedded["embeddings"][at]]
            .map(|it| serde_json::from_value::<Vec<f32>>(it.clone()));
        ensure!(
            found?.iter().zip(wanted?).map(|(a, b)| a * b).sum::<f32>() > 0.9999,
            "{body} got {status}: {answer}"
        );
    }
    Ok("answered with PyTorch's vectors")
}

/// A request with a schema of its own, for the answer or for a tool, through either API.
fn constrained_visit(server: &Server, rng: &mut ChaCha8Rng) -> Result<&'static str> {
    let key = format!("k{}", rng.random_range(0..100_000));
    let least = rng.random_range(0..1000);
    let number = json!({"type": "integer", "minimum": least, "maximum": least + 50});
    let schema = json!({"type": "object", "properties": {&key: number}, "required": [key]});
    let (route, field, text, call) = if rng.random_bool(0.5) {
        (
            "chat/completions",
            "messages",
            "/choices/0/message/content",
            "/choices/0/message/tool_calls/0/function/arguments",
        )
    } else {
        ("responses", "input", "/output/0/content/0/text", "/output/0/arguments")
    };
    let mut body = json!({field: [{"role": "user", "content": "Hi"}], "reasoning_effort": "none"});
    let (pointer, outcome) = if rng.random_bool(0.5) {
        body["response_format"] = json!({"type": "json_schema", "schema": schema});
        (text, "answered with JSON that fits its schema")
    } else {
        body["tools"] = json!([{"type": "function", "name": "f", "parameters": schema}]);
        body["tool_choice"] = json!({"type": "function", "name": "f"});
        (call, "answered with a call that fits its schema")
    };
    let (status, answer) = server.post(route, &body.to_string())?;
    if status == 429 {
        return Ok(back_off());
    }
    let value = answer
        .pointer(pointer)
        .and_then(Value::as_str)
        .and_then(|text| serde_json::from_str::<Value>(text).ok());
    let fits = value
        .and_then(|value| value[&key].as_i64())
        .is_some_and(|found| (least..=least + 50).contains(&found));
    ensure!(fits, "{body} got {status}: {answer}");
    Ok(outcome)
}

fn back_off() -> &'static str {
    std::thread::sleep(Duration::from_millis(100));
    "refused by a full queue, with 429"
}
