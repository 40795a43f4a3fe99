//! Replies that are held to a JSON schema. `tests/clients` checks many more against an independent validator.

use serde_json::{Value, json};

use crate::support::{Sandbox, Server, column, fixture, with};

/// It has one value, whose keys are not in the order of the alphabet.
const SCHEMA: &str = r#"{"type": "object", "required": ["a", "é"],
    "properties": {"é": {"const": "東"}, "a": {"type": "integer", "minimum": 7, "maximum": 7}}}"#;
const VALUE: &str = r#"{"é":"東","a":7}"#;

fn without_space(text: &str) -> String {
    text.split_whitespace().collect()
}

#[test]
fn generate_and_chat_keep_to_a_schema_from_any_kind_of_file() {
    let sandbox = Sandbox::with_chat_model(|_| ());
    let flags = [
        "-m",
        "model.fairy",
        "--json-schema",
        "schema.json",
        "--temperature",
        "1",
        "--seed",
        "1",
        "-n",
        "200",
    ];
    let windows = format!("\u{feff}{}", SCHEMA.replace('\n', "\r\n"));
    for bytes in [SCHEMA.into(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        sandbox.write("schema.json", bytes);
        let found = sandbox.run(&[&["generate", "The", "--json"][..], &flags].concat()).json();
        assert_eq!(without_space(found["text"].as_str().unwrap()), VALUE);
        assert_eq!(found["finish_reason"], "stop");
    }
    let chat = sandbox.run_with_input(&[&["chat"][..], &flags].concat(), "Hi\nAgain").ok();
    assert_eq!(without_space(&chat.stdout), VALUE.repeat(2));

    for (text, word) in
        [("{", "not JSON"), ("[]", "object"), (r#"{"not": {}}"#, "`not`"), (r#"{"schema": {}}"#, "wrapped")]
    {
        sandbox.write("schema.json", text);
        sandbox.run(&[&["generate"][..], &flags].concat()).fails(1, &["schema.json", word]);
    }
}

#[test]
fn nothing_in_a_request_can_break_out_of_a_schema() {
    let server = Server::start(Sandbox::with_chat_model(|_| ()), &[]);
    // The schema stays text, so that its keys keep their order whatever features `serde_json` has here.
    let body = format!(
        r#"{{"messages": [{{"role": "user", "content": "Hi"}}], "n": 4, "seed": 1, "temperature": 2, "top_k": 500,
        "logit_bias": {{"0": 100, "1": 100, "2": 100}},
        "response_format": {{"type": "json_schema", "json_schema": {{"name": "a", "strict": true, "schema": {SCHEMA}}}}}}}"#
    );
    let found = server.call("POST /v1/chat/completions", &[], body).json();
    for text in column(&found["choices"], "/message/content") {
        assert_eq!(without_space(text.as_str().unwrap()), VALUE);
    }
    let any = server
        .complete(json!({"prompt": "The", "response_format": {"type": "json_object"}, "max_tokens": 5}))
        .json();
    assert!(any["choices"][0]["text"].as_str().unwrap().trim_start().starts_with('{'));
}

#[test]
fn a_date_or_a_time_is_one_that_exists() {
    let server = Server::start(Sandbox::with_model(), &[]);
    for (format, text, exists) in [
        ("date", "2024-02-29", true),
        ("date", "2000-02-29", true),
        ("date", "2021-02-29", false),
        ("date", "1900-02-29", false),
        ("date", "2021-04-31", false),
        ("date", "0000-01-01", false),
        ("date-time", "2021-12-31T23:59:59Z", true),
        ("time", "12:00:60Z", false),
    ] {
        let schema = json!({"type": "string", "format": format, "pattern": format!("^{text}$")});
        let answer = server.complete(json!({"prompt": "The", "json_schema": schema, "max_tokens": 99}));
        assert_eq!((answer.status == 200, answer.text.contains(text)), (exists, exists), "{}", answer.text);
    }
}

#[test]
fn a_schema_that_cannot_be_enforced_is_refused_by_its_keyword() {
    // This template leaves a tool's schema out of the prompt, which the largest would not fit.
    let template = fixture("chat/tools.jinja");
    let server = Server::start(Sandbox::with_model(), &["--chat-template", template.to_str().unwrap()]);
    let body = json!({"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1});
    let deep = (0..70).fold(json!({}), |inner, _| json!({"items": inner}));
    for (schema, words) in [
        (json!({"type": "object", "propertyNames": {"not": {}}}), "`propertyNames` at #/properties/a"),
        (json!({"if": {"type": "string"}, "then": {"minLength": 1}}), "`if`"),
        (json!({"$schema": "http://json-schema.org/draft-04/schema#", "contains": {}}), "`contains`"),
        (json!({"oneOf": [{"type": "integer"}, {"minimum": 0}]}), "`oneOf`"),
        (json!({"type": "string", "pattern": "(?<=a)b"}), "`pattern`"),
        (json!({"type": "string", "format": "colour"}), "`format` colour"),
        (json!({"$ref": "other.json"}), "`$ref`"),
        (json!({"$ref": "#/$defs/absent"}), "`$ref`"),
        (json!({"type": "object", "minProperties": 2}), "`minProperties`"),
        (json!({"const": u64::MAX}), "`const`"),
        (json!({"type": "integer", "minimum": 2, "maximum": 1}), "nsatisfiable"),
        (json!({"anyOf": vec![json!({}); 8200]}), "limit is 8192"),
        (json!({"required": vec!["a"; 257]}), "limit is 256"),
        (json!({"anyOf": vec![json!({"pattern": "a"}); 129]}), "limit is 128"),
        (json!({"description": "a".repeat(300_000)}), "limit is 262144"),
        (deep, "limit is 64"),
    ] {
        let schema = json!({"type": "object", "properties": {"a": schema}, "required": ["a"]});
        let ask = |more: Value| server.chat(with(body.clone(), more));
        ask(json!({"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}))
            .fails(400, &[words]);
        let tools = json!([{"type": "function", "function": {"name": "f", "parameters": schema}}]);
        ask(json!({"tools": tools, "tool_choice": "required"})).fails(400, &["`f`", words]);
    }
}
