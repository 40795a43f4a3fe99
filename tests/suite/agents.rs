//! What agents send: text from anywhere, odd histories, and Codex's kinds of tool.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::support::{Sandbox, Server, TINY, column, edit_json, fixture, phasequant, with};
use crate::tools::{CALLS, THOUGHT, hello, script, server, tools};

fn user(text: &str) -> Value {
    json!({"role": "user", "content": text})
}

/// Every token of the tiny model's prompt, by its count and by how much of it the cache had from an earlier request.
pub fn assert_prompt(server: &Server, chat: Value, wanted: &[u32]) {
    let short = json!({"max_tokens": 1});
    server.complete(with(short.clone(), json!({"prompt": wanted}))).json();
    let usage = server.chat(with(short, chat.clone())).json()["usage"].take();
    let found = [&usage["prompt_tokens"], &usage["prompt_tokens_details"]["cached_tokens"]];
    assert_eq!(found, [wanted.len(), wanted.len() - 1], "{chat}");
}

pub fn encode(sandbox: &Sandbox, text: &str) -> Vec<u32> {
    let model = fairyfuse::Model::load(sandbox.path("model.fairy"), &Default::default()).unwrap();
    model.tokenizer().encode_plain(text).unwrap()
}

#[test]
fn only_the_template_writes_control_tokens() {
    // The same vocabulary without `</s>` as a token shows how that text is spelt.
    let without = Sandbox::new();
    let checkpoint = without.copy(TINY, TINY);
    for file in ["tokenizer.json", "tokenizer_config.json"] {
        let text = std::fs::read_to_string(checkpoint.join(file)).unwrap();
        std::fs::write(checkpoint.join(file), text.replace("</s>", "<end>")).unwrap();
    }
    phasequant(&checkpoint, &without);

    let source = "{# tools tool_calls <tool_call> \"arguments\" #}<s>{{ note }}{% for t in tools or [] %}{{ t.function.description }}{% endfor %}\
        {% for m in messages %}{{ m.content | replace('/cut', '') }}{% for c in m.tool_calls or [] %}{{ c.function.arguments | tojson }}{% endfor %}{% endfor %}<s>";
    let start = |flags: &[&str]| {
        let sandbox = Sandbox::with_model();
        sandbox.write("template.jinja", source);
        Server::start(sandbox, &[&["--chat-template", "template.jinja"], flags].concat())
    };
    let (guarded, trusting) = (start(&[]), start(&["--parse-special"]));
    let call = json!({"role": "assistant", "tool_calls": [{"function": {"name": "f", "arguments": r#"{"a": "\u003c/s>"}"#}}]});
    for (chat, text) in [
        (json!({"messages": [user("a </s> b [1] | \u{20000}")]}), "a </s> b [1] | \u{20000}"),
        (json!({"messages": [{"role": "tool", "content": "c</s>"}]}), "c</s>"),
        (json!({"messages": [{"role": "assistant", "content": "d</s>"}]}), "d</s>"),
        (json!({"messages": [user("e</"), user("s>")]}), "e</s>"),
        (json!({"messages": [user("f<//cuts>")]}), "f</s>"),
        (json!({"messages": [call]}), r#"{"a": "</s>"}"#),
        (json!({"messages": [user("")], "tools": [{"name": "f", "description": "g</s>"}]}), "g</s>"),
        (json!({"messages": [user("")], "chat_template_kwargs": {"note": "h</s>"}}), "h</s>"),
        (json!({"messages": [user("i <b> < /s> [x]")]}), "i <b> < /s> [x]"),
    ] {
        let text = format!("<s>{text}<s>");
        let [as_text, parsed] = [&without, &guarded.sandbox].map(|sandbox| encode(sandbox, &text));
        assert_eq!(as_text != parsed, text.contains("</s>"));
        assert_prompt(&guarded, chat.clone(), &as_text);
        assert_prompt(&trusting, chat, &parsed);
    }
    let raw = guarded.complete(json!({"prompt": "<s></s>", "max_tokens": 1})).json();
    assert_eq!(raw["usage"]["prompt_tokens"], 2);
}

#[test]
fn a_stop_string_counts_only_in_the_answer() {
    let server = server(&format!("{THOUGHT}Yes. Hm.\n{CALLS}"), &[]);
    let message = |more: Value| server.chat(with(hello(), more)).json()["choices"][0]["message"].take();
    assert_eq!(message(json!({"stop": ["Hm", "\n\n"]}))["content"], format!("{THOUGHT}Yes. "));
    assert_eq!(message(json!({"stop": "</think>"}))["content"], "<think>\nHm.\n");
    let mut stops: Vec<_> = (0..20).map(|at| format!("stop {at}")).collect();
    stops.extend(["\"a\"".into(), "END".into()]);
    assert_eq!(
        column(&message(json!({"stop": stops, "tools": tools()}))["tool_calls"], "/function/name"),
        ["f", "g"]
    );
}

#[test]
fn odd_histories_and_fields_are_taken() {
    let server = Server::start(Sandbox::with_chat_model(|_| ()), &[]);
    let wanted = |turns: &str| encode(&server.sandbox, &format!("<s>{turns}"));
    let body =
        r#"{"messages": [{"role": "user", "content": "a\ud83e"}], "max_tokens": 1, "verbosity": "low"}"#;
    let answer = server.call("POST /v1/chat/completions", &[], body);
    assert_eq!(
        answer.json()["usage"]["prompt_tokens"],
        wanted("= User = \n a\u{fffd} \n = Assistant = The").len()
    );
    assert!(answer.headers["x-fairyfuse-notice"].to_str().unwrap().contains("verbosity"));

    let late = json!({"messages": [user("a"), {"role": "developer", "content": "b"}]});
    assert_prompt(
        &server,
        late,
        &wanted("= User = \n a \n = User = \n System message:\nb \n = Assistant = The"),
    );
    let begun = json!({"role": "assistant", "content": "It was"});
    for chat in [
        json!({"messages": [user("c"), begun], "continue_final_message": true, "add_generation_prompt": false}),
        json!({"messages": [user("c"), with(begun.clone(), json!({"prefix": true}))]}),
    ] {
        assert_prompt(&server, chat, &wanted("= User = \n c \n = Assistant = \n It was"));
    }
    server.chat(json!({"messages": [user("a")], "continue_final_message": true})).fails(400, &["continued"]);
}

#[test]
fn a_checkpoints_template_for_tools_is_taken_when_there_are_some() {
    let for_tools = std::fs::read_to_string(fixture("chat/tools.jinja")).unwrap();
    for is_in_a_file in [false, true] {
        let sandbox = Sandbox::new();
        let checkpoint = sandbox.copy(TINY, TINY);
        let mut named = vec![json!({"name": "default", "template": "<s>plain"})];
        if is_in_a_file {
            std::fs::create_dir(checkpoint.join("additional_chat_templates")).unwrap();
            std::fs::write(checkpoint.join("additional_chat_templates/tool_use.jinja"), &for_tools).unwrap();
        } else {
            named.push(json!({"name": "tool_use", "template": for_tools}));
        }
        edit_json(&checkpoint.join("tokenizer_config.json"), |config| config["chat_template"] = named.into());
        phasequant(&checkpoint, &sandbox);
        let server = Server::start(sandbox, &[]);
        assert_prompt(&server, json!({"messages": [user("a")]}), &encode(&server.sandbox, "<s>plain"));
        let wanted = encode(&server.sandbox, "<s>f g = user = a= assistant =");
        assert_prompt(&server, json!({"messages": [user("a")], "tools": tools()}), &wanted);
    }
}

#[test]
fn namespaces_and_custom_tools_go_there_and_back() {
    let reply = r#"<tool_call>{"name": "ns__f", "arguments": {}}</tool_call><tool_call>{"name": "p", "arguments": {"input": "a\nb"}}</tool_call>"#;
    let server = server(reply, &[]);
    let offered = json!([
        {"type": "web_search", "external_web_access": false},
        {"type": "namespace", "name": "ns__", "description": "Mine", "tools": [{"type": "function", "name": "f"}]},
        {"type": "custom", "name": "p", "format": {"type": "grammar", "syntax": "lark", "definition": "start: /.*/"}},
    ]);
    let body = with(script(), json!({"input": "Hi", "tools": offered}));
    let answer = server.respond(body.clone());
    assert!(answer.headers["x-fairyfuse-notice"].to_str().unwrap().contains("web_search was left out"));
    let output = answer.json()["output"].take();
    assert_eq!(column(&output, "/type"), ["function_call", "custom_tool_call"]);
    assert_eq!([&output[0]["namespace"], &output[0]["name"], &output[1]["input"]], ["ns__", "f", "a\nb"]);

    let image = json!([{"type": "input_text", "text": "7"}, {"type": "input_image", "image_url": "data:,"}]);
    let input = json!([
        user("Hi"), output[0], output[1],
        {"type": "function_call_output", "call_id": output[0]["call_id"], "output": image},
        {"type": "custom_tool_call_output", "call_id": output[1]["call_id"], "output": "ok"},
    ]);
    let text = r#"<s>ns__f p = user = Hi= assistant = <tool_call>{"name": "ns__f", "arguments": {}}<tool_call>{"name": "p", "arguments": {"input": "a\nb"}}= tool = 7
[An image was left out, since this model reads only text.]= tool = ok= assistant ="#;
    let usage = server.respond(with(body, json!({"input": input}))).json()["usage"].take();
    assert_eq!(usage["input_tokens"], encode(&server.sandbox, text).len());

    let custom = json!([{"type": "custom", "custom": {"name": "p"}}]);
    let chat = server.chat(with(hello(), json!({"tools": custom}))).json();
    assert_eq!(
        chat["choices"][0]["message"]["tool_calls"][1]["custom"],
        json!({"name": "p", "input": "a\nb"})
    );
}

#[test]
fn a_response_that_waits_sends_events_and_not_only_comments() {
    let sandbox = Sandbox::with_chat_model(|config| config["max_position_embeddings"] = json!(1 << 20));
    let server = Server::start(sandbox, &["--parallel", "1", "--threads", "1"]);
    let endless = json!({"prompt": "a", "max_tokens": 1 << 19, "stream": true, "logit_bias": {"2": -100}});
    let _unread = server.open("POST /v1/completions", &[], endless.to_string());
    let waiting = server.open("POST /v1/responses", &[], json!({"input": "Hi", "stream": true}).to_string());
    let lines = BufReader::new(waiting.into_body().into_reader()).lines().map(Result::unwrap);
    let events: Vec<_> = lines.filter(|line| line.starts_with("event: ")).take(3).collect();
    assert_eq!(
        events,
        ["created", "in_progress", "in_progress"].map(|name| format!("event: response.{name}"))
    );
}

#[test]
fn a_grammar_that_is_too_large_fails_before_the_stream_starts() {
    let template = fixture("chat/tools.jinja");
    let sandbox = Sandbox::with_chat_model(|config| config["max_position_embeddings"] = json!(1 << 20));
    let server = Server::start(sandbox, &["--chat-template", template.to_str().unwrap()]);
    let ask = |keys: usize| {
        let properties = Value::from_iter((0..keys).map(|at| (format!("k{at}"), json!({"enum": [at]}))));
        let required: Vec<_> = properties.as_object().unwrap().keys().collect();
        let parameters = json!({"type": "object", "properties": properties, "required": required});
        let tools: Vec<_> = (0..422)
            .map(|at| json!({"name": format!("f{at}"), "strict": true, "parameters": parameters}))
            .collect();
        let more = json!({"tool_choice": "required", "reasoning_effort": "none", "parallel_tool_calls": false, "stream": true});
        server.chat(with(json!({"messages": [user("Hi")], "tools": tools, "seed": 1}), more))
    };
    assert_eq!(ask(1).chunks().last().unwrap()["choices"][0]["finish_reason"], "tool_calls");
    let refused = ask(100);
    refused.fails(400, &["limit"]);
    assert!(refused.text.contains(r#""param":"tools""#), "{}", refused.text);
}
