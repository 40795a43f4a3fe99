//! The blocks and events of `/v1/messages`. `tests/clients` has the official client's view of it.

use serde_json::{Value, json};

use crate::support::{Server, column, with};
use crate::tools::{CALLS, THOUGHT, scripted};

/// Whichever token its model chooses spells the whole `reply`.
fn server(reply: &str, flags: &[&str]) -> Server {
    Server::start(scripted("^.+$", reply), flags)
}

fn ask(server: &Server, more: Value) -> String {
    let tools = ["f", "g"].map(|name| json!({"name": name, "input_schema": {"type": "object"}}));
    let messages = json!([{"role": "user", "content": "Hi"}]);
    let body = json!({"messages": messages, "tools": tools, "max_tokens": 9, "temperature": 0, "stop_sequences": ["END"]});
    let answer = server.call("POST /v1/messages?beta=true", &[], with(body, more).to_string());
    assert_eq!(answer.status, 200, "{}", answer.text);
    answer.text
}

#[test]
fn thinking_text_and_calls_are_blocks_whole_and_streamed() {
    let server = server(&format!("{THOUGHT}Wait.\n{CALLS}"), &[]);
    let whole: Value =
        serde_json::from_str(&ask(&server, json!({"thinking": {"type": "adaptive"}}))).unwrap();
    let content = &whole["content"];
    assert_eq!(column(content, "/type"), ["thinking", "text", "tool_use", "tool_use"]);
    assert_eq!(
        [&content[0]["thinking"], &content[1]["text"], &whole["stop_reason"]],
        ["Hm.", "Wait.", "tool_use"]
    );
    assert_eq!([&content[2]["input"], &content[3]["input"]], [&json!({"a": 1}), &json!({})]);

    let stream = ask(&server, json!({"thinking": {"type": "adaptive"}, "stream": true}));
    let events = stream.split_terminator("\n\n").map(|event| {
        let (name, data) = event.strip_prefix("event: ").unwrap().split_once("\ndata: ").unwrap();
        let data: Value = serde_json::from_str(data).unwrap();
        assert_eq!(data["type"], name);
        let kind = data["content_block"]["type"].as_str().or(data["delta"]["type"].as_str());
        format!("{} {}", kind.unwrap_or(name), data["index"])
    });
    let blocks =
        [("thinking", "thinking"), ("text", "text"), ("tool_use", "input_json"), ("tool_use", "input_json")];
    let blocks = blocks.into_iter().enumerate().flat_map(|(index, (kind, delta))| {
        [format!("{kind} {index}"), format!("{delta}_delta {index}"), format!("content_block_stop {index}")]
    });
    let unindexed = |names: [&'static str; 2]| names.into_iter().map(|name| format!("{name} null"));
    let wanted = unindexed(["message_start", "ping"])
        .chain(blocks)
        .chain(unindexed(["message_delta", "message_stop"]));
    assert_eq!(events.collect::<Vec<_>>(), wanted.collect::<Vec<_>>());

    let hidden = ask(&server, json!({"thinking": {"type": "adaptive", "display": "omitted"}}));
    assert!(hidden.contains("Wait.") && !hidden.contains("Hm."), "{hidden}");
}

#[test]
fn the_end_of_the_context_is_told_apart_from_that_of_max_tokens() {
    let server = server("More.", &["--context", "64"]);
    for (max_tokens, wanted) in [(2, "max_tokens"), (100, "model_context_window_exceeded")] {
        let answer = ask(&server, json!({"max_tokens": max_tokens, "stop_sequences": [], "tools": []}));
        assert_eq!(serde_json::from_str::<Value>(&answer).unwrap()["stop_reason"], wanted);
    }
}
