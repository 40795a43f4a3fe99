//! Tool calls and reasoning, through the server and `chat`.

use serde_json::{Value, json};

use crate::support::{
    Outcome, Sandbox, Server, TINY, binary, column, edit_json, fixture, phasequant, skipped, with,
};

pub const THOUGHT: &str = "<think>\nHm.\n</think>\n\n";
pub const CALLS: &str = r#"<tool_call>
{"name": "f", "arguments": {"a": 1}}
</tool_call>
<tool_call>
{"name": "g", "arguments": {}}
</tool_call>"#;

/// The tiny model, with a template that knows tools, and a tokenizer that spells `token` as a whole reply.
pub fn scripted(token: &str, reply: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let checkpoint = sandbox.copy(TINY, TINY);
    std::fs::copy(fixture("chat/tools.jinja"), checkpoint.join("chat_template.jinja")).unwrap();
    edit_json(&checkpoint.join("tokenizer.json"), |json| {
        let step = json!({"type": "Replace", "pattern": {"Regex": token}, "content": format!("{reply}END")});
        json["decoder"]["decoders"].as_array_mut().unwrap().insert(0, step);
    });
    phasequant(&checkpoint, &sandbox);
    sandbox
}

pub fn server(reply: &str, flags: &[&str]) -> Server {
    Server::start(scripted("^Y$", reply), flags)
}

/// Makes the model of [`server`] give its reply.
pub fn script() -> Value {
    json!({"logit_bias": {"304": 100}, "stop": "END"})
}

pub fn hello() -> Value {
    with(script(), json!({"messages": [{"role": "user", "content": "Hi"}]}))
}

pub fn tools() -> Value {
    let parameters = json!({"type": "object", "properties": {"a": {"enum": [1, 2]}}, "required": ["a"]});
    json!([
        {"type": "function", "function": {"name": "f", "parameters": parameters}},
        {"type": "function", "function": {"name": "g"}},
    ])
}

#[test]
fn parallel_calls_come_whole_and_streamed() {
    let server = server(&format!("{THOUGHT}Wait.\n{CALLS}"), &[]);
    let body = with(hello(), json!({"tools": tools()}));
    let whole = server.chat(body.clone()).json()["choices"][0].take();
    let chunks = server.chat(with(body.clone(), json!({"stream": true}))).chunks();
    let last = &chunks.last().unwrap()["choices"][0];
    for (choice, message) in [(&whole, &whole["message"]), (last, &last["delta"])] {
        assert_eq!(choice["finish_reason"], "tool_calls");
        assert_eq!([&message["reasoning_content"], &message["content"]], ["Hm.", "Wait."]);
        let wanted =
            [json!({"name": "f", "arguments": r#"{"a": 1}"#}), json!({"name": "g", "arguments": "{}"})];
        assert_eq!(column(&message["tool_calls"], "/function"), wanted);
        assert_ne!(message["tool_calls"][0]["id"], message["tool_calls"][1]["id"]);
    }
    assert_eq!(column(&last["delta"]["tool_calls"], "/index"), [0, 1]);
    let without = server.chat(with(body, json!({"tool_choice": "none"}))).json();
    assert!(without["choices"][0]["message"].get("tool_calls").is_none());
}

#[test]
fn a_forced_call_is_of_the_tool_that_was_chosen() {
    let server = server("", &[]);
    let named = |name: &str| json!({"type": "function", "function": {"name": name}});
    let allowed =
        json!({"type": "allowed_tools", "allowed_tools": {"mode": "required", "tools": [named("f")]}});
    for (choice, names) in [(named("g"), &["g"][..]), (allowed, &["f"]), (json!("required"), &["f", "g"])] {
        let body = json!({"messages": hello()["messages"], "tools": tools(), "tool_choice": choice, "n": 3, "seed": 1});
        let found =
            server.chat(with(body, json!({"parallel_tool_calls": false, "reasoning_effort": "none"}))).json();
        for message in column(&found["choices"], "/message") {
            let [call] = &column(&message["tool_calls"], "/function")[..] else { panic!("{message}") };
            let arguments: Value = serde_json::from_str(call["arguments"].as_str().unwrap()).unwrap();
            let right =
                if call["name"] == "f" { vec![json!({"a": 1}), json!({"a": 2})] } else { vec![json!({})] };
            assert!(names.iter().any(|name| call["name"] == *name) && right.contains(&arguments), "{call}");
            assert!(message["content"].is_null());
        }
    }
}

#[test]
fn a_history_of_calls_and_results_reaches_the_template_from_both_apis() {
    let server = server("", &["--prefill", "exact"]);
    let text = r#"<s>f g = system = Be= user = Hi= assistant = Hm.Wait.<tool_call>{"name": "f", "arguments": {"a": 1}}= tool = 7= assistant ="#;
    let short = json!({"max_tokens": 6, "temperature": 0});
    let wanted = server.complete(with(short.clone(), json!({"prompt": text}))).json();
    let function = json!({"name": "f", "arguments": "{\"a\":1}"});
    let messages = json!([
        {"role": "system", "content": "Be"},
        {"role": "user", "content": "Hi"},
        {"role": "assistant", "reasoning_content": "Hm.", "content": "Wait.", "tool_calls": [{"id": "c", "function": function}]},
        {"role": "tool", "tool_call_id": "c", "content": "7"},
    ]);
    let chat = server.chat(with(short.clone(), json!({"messages": messages, "tools": tools()}))).json();
    assert_eq!(chat["usage"]["prompt_tokens"], wanted["usage"]["prompt_tokens"]);
    assert_eq!(chat["choices"][0]["message"]["content"], wanted["choices"][0]["text"]);

    let input = json!([
        {"role": "user", "content": [{"type": "input_text", "text": "Hi"}]},
        {"type": "reasoning", "id": "r", "summary": [], "content": [{"type": "reasoning_text", "text": "Hm."}]},
        {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Wait.", "annotations": []}]},
        with(function, json!({"type": "function_call", "call_id": "c", "status": "completed"})),
        {"type": "function_call_output", "call_id": "c", "output": "7"},
    ]);
    let flat = json!([{"type": "function", "name": "f"}, {"type": "function", "name": "g"}]);
    let response =
        server.respond(with(short, json!({"instructions": "Be", "input": input, "tools": flat}))).json();
    let usage = &response["usage"];
    assert_eq!(usage["input_tokens_details"]["cached_tokens"], usage["input_tokens"].as_u64().unwrap() - 1);
    assert_eq!(response["output"][0]["content"][0]["text"], wanted["choices"][0]["text"]);
    assert_eq!(
        [&response["status"], &response["incomplete_details"]["reason"]],
        ["incomplete", "max_output_tokens"]
    );
}

#[test]
fn reasoning_is_apart_only_where_that_is_asked_for() {
    let reply = format!("{THOUGHT}Yes.");
    let inline = (json!(reply), Value::Null);
    let apart = (json!("Yes."), json!("Hm."));
    let plain = server(&reply, &[]);
    let flagged = server(&reply, &["--separate-reasoning", "--no-thinking"]);
    for (server, more, wanted) in [
        (&plain, json!({}), &inline),
        (&plain, json!({"reasoning_format": "deepseek"}), &apart),
        (&plain, json!({"reasoning_effort": "low"}), &apart),
        (&plain, json!({"include_reasoning": false}), &(json!("Yes."), Value::Null)),
        (&flagged, json!({}), &apart),
        (&flagged, json!({"reasoning_format": "none"}), &inline),
    ] {
        let mut message = server.chat(with(hello(), more)).json()["choices"][0]["message"].take();
        assert_eq!(&(message["content"].take(), message["reasoning_content"].take()), wanted);
    }

    let length = |server: &Server, more: Value| {
        server.chat(with(hello(), more)).json()["usage"]["prompt_tokens"].take()
    };
    let off =
        plain.complete(json!({"prompt": "<s>= user = Hi<think></think>"})).json()["usage"]["prompt_tokens"]
            .take();
    for more in [
        json!({"chat_template_kwargs": {"enable_thinking": false}}),
        json!({"reasoning_effort": "none"}),
        json!({"reasoning": {"effort": "none"}}),
        json!({"reasoning": {"enabled": false}}),
        json!({"thinking": {"type": "disabled"}}),
        json!({"enable_thinking": false}),
        json!({"think": false}),
        json!({"reasoning_budget": 0}),
    ] {
        assert_eq!(length(&plain, more), off);
    }
    assert_eq!(length(&flagged, json!({})), off);
    assert_ne!(length(&flagged, json!({"reasoning_effort": "high"})), off);
}

#[test]
fn a_response_streams_the_items_that_it_ends_with() {
    let server = server(&format!("{THOUGHT}Wait.\n{CALLS}"), &[]);
    let body =
        with(script(), json!({"input": "Hi", "tools": [{"type": "function", "name": "f"}], "stream": true}));
    let stream = server.respond(body).text;
    let field = |name: &'static str| stream.lines().filter_map(move |line| line.strip_prefix(name));
    let events: Value = field("data: ").map(|data| serde_json::from_str::<Value>(data).unwrap()).collect();
    assert_eq!(column(&events, "/type"), Vec::from_iter(field("event: ")));
    assert!(column(&events, "/sequence_number").into_iter().eq(0..field("data: ").count()));
    let of = |kind: &str, key: &str| -> Value {
        events
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["type"] == format!("response.{kind}"))
            .map(|it| it[key].clone())
            .collect()
    };
    let output = &of("completed", "response")[0]["output"];
    assert_eq!(&of("output_item.done", "item"), output);
    assert_eq!(column(output, "/type"), ["reasoning", "message", "function_call", "function_call"]);
    assert_eq!(of("reasoning_text.delta", "delta"), json!(["Hm."]));
    assert_eq!(of("output_text.delta", "delta"), json!(["Wait."]));
    assert_eq!(of("function_call_arguments.delta", "output_index"), json!([2, 3]));

    server.respond(json!({"input": "Hi", "previous_response_id": "a"})).fails(400, &["previous_response_id"]);
    server.respond(json!({"input": [{"type": "item_reference", "id": "a"}]})).fails(400, &["item_reference"]);
    server
        .respond(json!({"input": "Hi", "tools": [{"type": "funtion", "name": "f"}]}))
        .fails(400, &["funtion"]);
}

#[test]
fn chat_dims_reasoning_on_a_terminal_and_leaves_a_pipe_as_it_was() {
    // Every token but the stand-in by which the tokenizer decodes the others.
    let sandbox = scripted("^(?!a$).+$", &format!("{THOUGHT}Yes."));
    let chat = ["chat", "-m", "model.fairy", "--stop", "END"];
    assert_eq!(sandbox.run_with_input(&chat, "Hi").ok().stdout, format!("{THOUGHT}Yes.\n"));
    let apart = sandbox.run_with_input(&[&chat[..], &["--separate-reasoning"]].concat(), "Hi").ok();
    assert_eq!([&*apart.stdout, apart.stderr.trim()], ["Yes.\n", "Hm."]);

    if !sandbox.program("script").arg("--version").output().is_ok_and(|output| output.status.success()) {
        return skipped("output to a terminal needs `script` from util-linux");
    }
    let line = format!(r#"echo Hi | "$BINARY" {}"#, chat.join(" "));
    let mut command = sandbox.program("script");
    let shown = Outcome::of(command.args(["-qec", &line, "/dev/null"]).env("BINARY", binary())).ok().stdout;
    assert!(shown.starts_with("\x1b[2mHm.\x1b[22m") && shown.ends_with("\x1b[22mYes.\r\n"), "{shown:?}");
}
