//! What editors and agents ask of the server: tokens, infilling, calls as they are written, budgets and timings.

use serde_json::{Value, json};

use crate::support::{Sandbox, Server, TINY, column, edit_json, expected, phasequant, with};
use crate::tools::{scripted, server};

fn post(server: &Server, path: &str, body: Value) -> Value {
    server.call(&format!("POST {path}"), &[], body.to_string()).json()
}

/// The objects of a stream of events.
fn events(server: &Server, path: &str, body: Value) -> Vec<Value> {
    let text =
        server.call(&format!("POST {path}"), &[], with(body, json!({"stream": true})).to_string()).text;
    text.lines().filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok()).collect()
}

/// The strings at `pointer` in those that have one.
fn pieces(events: &[Value], pointer: &str) -> Vec<String> {
    events.iter().filter_map(|event| Some(event.pointer(pointer)?.as_str()?.into())).collect()
}

#[test]
fn a_text_becomes_pytorchs_tokens_and_comes_back() {
    let (server, case) = (Server::start(Sandbox::with_model(), &[]), expected(TINY).greedy.remove(0));
    let tokens = |body: Value| post(&server, "/tokenize", body)["tokens"].take();
    assert_eq!(tokens(json!({"content": case.prompt, "add_special": true})), json!(case.prompt_tokens));
    assert_eq!(tokens(json!({"content": case.prompt})), json!(case.prompt_tokens[1..]));
    assert_eq!(
        post(&server, "/detokenize", json!({"tokens": case.prompt_tokens[1..]}))["content"],
        case.prompt
    );

    assert_eq!(tokens(json!({"content": "</s>"})), json!([2]));
    let spelt = tokens(json!({"content": "</s>", "parse_special": false}));
    assert!(!spelt.as_array().unwrap().contains(&json!(2)));
    assert_eq!(post(&server, "/detokenize", json!({"tokens": spelt}))["content"], "</s>");
    assert_eq!(
        column(&tokens(json!({"content": "東", "with_pieces": true})), "/piece")[1..],
        "東".bytes().map(|it| json!([it])).collect::<Vec<_>>()
    );
    let refused = server.call("POST /detokenize", &[], r#"{"tokens": [512]}"#);
    assert!(
        refused.status == 400 && refused.text.contains(r#""code":400"#) && refused.text.contains("512"),
        "{refused:?}"
    );

    let properties = server.call("GET /props", &[], ()).json();
    assert_eq!([&properties["default_generation_settings"]["n_ctx"], &properties["total_slots"]], [256, 16]);
    let body = json!({"prompt": case.prompt, "n_predict": case.tokens.len(), "temperature": 0});
    let whole = post(&server, "/completion", body.clone());
    assert_eq!(
        [&whole["content"], &whole["tokens"], &whole["stop_type"]],
        [&json!(case.text), &json!(case.tokens), &json!("limit")]
    );
    assert_eq!(pieces(&events(&server, "/completion", body), "/content").concat(), case.text);
}

#[test]
fn a_suffix_is_put_between_the_models_own_tokens() {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, TINY);
    // Three bytes that no UTF-8 has give up their ids.
    let [prefix, suffix, middle] =
        [(0xF8, "prefix"), (0xF9, "suffix"), (0xFA, "middle")].map(|(byte, name)| {
            edit_json(&checkpoint.join("tokenizer.json"), |json| {
                let (id, content) = (
                    json["model"]["vocab"].as_object_mut().unwrap().remove(&format!("<0x{byte:X}>")),
                    format!("<|fim_{name}|>"),
                );
                json["model"]["vocab"][&content] = json!(id);
                let token = with(
                    json["added_tokens"][0].clone(),
                    json!({"id": id, "content": content, "special": false}),
                );
                json["added_tokens"].as_array_mut().unwrap().push(token);
            });
            json!([3 + byte])
        });
    phasequant(&checkpoint, &sandbox);
    let server = Server::start(sandbox, &["--prefill", "exact"]);
    let [before, after] = ["The history <|fim_middle|> of", " was long ."];
    let [of_before, of_after] = [before, after].map(|text| {
        post(&server, "/tokenize", json!({"content": text, "parse_special": false}))["tokens"].take()
    });
    let parts = [json!([1]), prefix, of_before, suffix, of_after, middle];
    let prompt: Vec<_> = parts.iter().flat_map(|ids| ids.as_array().unwrap()).collect();
    let greedy = json!({"temperature": 0, "max_tokens": 8});
    let wanted =
        server.complete(with(greedy.clone(), json!({"prompt": prompt}))).json()["choices"][0]["text"].take();

    let completion = server.complete(with(greedy.clone(), json!({"prompt": before, "suffix": after}))).json();
    assert_eq!(
        [&completion["choices"][0]["text"], &completion["usage"]["prompt_tokens_details"]["cached_tokens"]],
        [&wanted, &json!(prompt.len() - 1)]
    );
    let of_vim = json!({"input_prefix": before, "input_suffix": after, "input_extra": [], "n_indent": 4, "response_fields": ["content", "timings/cache_n"]});
    assert_eq!(
        post(&server, "/infill", with(greedy.clone(), of_vim)),
        json!({"content": wanted, "timings/cache_n": prompt.len() - 1})
    );
    let of_ollama = json!({"prompt": before, "suffix": after, "options": greedy, "stream": false});
    assert_eq!(post(&server, "/api/generate", of_ollama)["response"], wanted);
    Server::start(Sandbox::with_model(), &[])
        .complete(json!({"prompt": "a", "suffix": "b"}))
        .fails(400, &["filling in the middle"]);
}

#[test]
fn arguments_and_json_stream_as_they_are_written() {
    let server = server("", &["--prefill", "exact"]);
    let schema = json!({"type": "object", "properties": {"text": {"type": "string", "minLength": 60, "maxLength": 60}}, "required": ["text"], "additionalProperties": false});
    let question = json!([{"role": "user", "content": "Hi"}]);
    let forced = json!({"tools": [{"type": "function", "name": "f", "parameters": schema}], "tool_choice": {"type": "function", "name": "f"}, "reasoning_effort": "none", "temperature": 0});
    let chat = with(forced.clone(), json!({"messages": question}));
    let wanted =
        server.chat(chat.clone()).json()["choices"][0]["message"]["tool_calls"][0]["function"]["arguments"]
            .take();
    let of_anthropic = json!({"messages": question, "tools": [{"name": "f", "input_schema": schema}], "tool_choice": {"type": "tool", "name": "f"}, "temperature": 0});
    for (path, body, pointer, start) in [
        (
            "/v1/chat/completions",
            chat,
            "/choices/0/delta/tool_calls/0/function/arguments",
            "/choices/0/delta/tool_calls/0/id",
        ),
        ("/v1/responses", with(forced, json!({"input": question})), "/delta", "/arguments"),
        ("/v1/messages", of_anthropic, "/delta/partial_json", "/content_block/id"),
    ] {
        let events = events(&server, path, body);
        let found = pieces(&events, pointer);
        assert!(
            found.len() > 5 && found.concat() == wanted && pieces(&events, start).len() == 1,
            "{path}: {events:?}"
        );
    }
    let json = pieces(
        &events(
            &server,
            "/v1/chat/completions",
            json!({"messages": question, "json_schema": schema, "think": false}),
        ),
        "/choices/0/delta/content",
    );
    assert!(json.len() > 5 && serde_json::from_str::<Value>(&json.concat()).is_ok(), "{json:?}");
}

#[test]
fn reasoning_ends_when_it_has_had_its_budget() {
    // Each token that the model writes would open its reasoning, and none closes that.
    let server = Server::start(scripted("^Y$", "<think>"), &[]);
    let body = json!({"messages": [{"role": "user", "content": "Hi"}], "logit_bias": {"304": 100}, "max_tokens": 30, "reasoning_format": "deepseek"});
    let message = |more: Value| server.chat(with(body.clone(), more)).json()["choices"][0]["message"].take();
    assert_eq!(message(json!({}))["content"], "");
    for field in [
        json!({"thinking_budget_tokens": 3}),
        json!({"reasoning": {"max_tokens": 3}}),
        json!({"reasoning_budget": 3}),
    ] {
        let found = message(field);
        assert_eq!(found["reasoning_content"], format!("END{}", "<think>END".repeat(3)));
        assert!(found["content"].as_str().unwrap().starts_with("<think>END"), "{found}");
    }
    let with_schema = message(json!({"reasoning_budget": 3, "json_schema": {"const": 7}}));
    assert_eq!(with_schema["content"], "7", "{with_schema}");

    let begun = json!([{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "<think>The"}]);
    let blocks = post(
        &server,
        "/v1/messages",
        json!({"messages": begun, "max_tokens": 40, "thinking": {"type": "enabled", "budget_tokens": 4}}),
    );
    assert_eq!(column(&blocks["content"], "/type"), ["thinking", "text"]);
    let answer = post(
        &server,
        "/api/chat",
        json!({"messages": begun, "think": 4, "stream": false, "options": {"num_predict": 40}}),
    );
    assert!(answer["message"]["thinking"].is_string() && answer["message"]["content"] != "", "{answer}");
}

#[test]
fn a_stream_tells_of_its_prompt_and_of_its_speed() {
    let server = Server::start(Sandbox::with_model(), &[]);
    let chunks = server.complete(json!({"prompt": vec![300; 200], "max_tokens": 5, "temperature": 0, "stream": true, "return_progress": true})).chunks();
    let done: Vec<_> =
        chunks.iter().filter_map(|chunk| chunk["prompt_progress"]["processed"].as_u64()).collect();
    assert_eq!((done, &chunks[0]["prompt_progress"]["total"]), (vec![64, 128, 192], &json!(200)));
    let timings = &chunks.last().unwrap()["timings"];
    assert_eq!([&timings["cache_n"], &timings["prompt_n"], &timings["predicted_n"]], [0, 200, 5]);
    let number = |key: &str| timings[key].as_f64().unwrap();
    assert!((number("prompt_per_second") * number("prompt_ms") - 200e3).abs() < 1e-3, "{timings}");
}
