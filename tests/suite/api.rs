//! What the server answers, by OpenAI's schema and PyTorch's results.

use serde_json::{Value, json};

use crate::support::{Sandbox, Server, TINY, column, expected, largest_difference, with};

fn server() -> Server {
    Server::start(Sandbox::with_chat_model(|_| ()), &["--prefill", "exact"])
}

fn floats(list: &[Value]) -> Vec<f32> {
    list.iter().map(|number| number.as_f64().unwrap() as f32).collect()
}

#[test]
fn prompts_of_every_form_give_pytorchs_text() {
    let server = server();
    let cases = expected(TINY).greedy;
    let ask =
        |prompt: Value| server.complete(json!({"prompt": prompt, "max_tokens": 24, "temperature": 0})).json();
    let texts: Vec<_> = cases.iter().map(|case| &*case.text).collect();
    for prompt in [json!(cases[0].prompt), json!(cases[0].prompt_tokens)] {
        let found = ask(prompt);
        assert_eq!(
            found["choices"],
            json!([{"index": 0, "text": texts[0], "logprobs": null, "finish_reason": "length"}])
        );
        assert_eq!(
            (&found["object"], &found["usage"]["total_tokens"]),
            (&json!("text_completion"), &json!(8 + 24))
        );
    }
    for prompts in [
        cases.iter().map(|case| json!(case.prompt)).collect(),
        cases.iter().map(|case| json!(case.prompt_tokens)).collect(),
    ] {
        assert_eq!(column(&ask(prompts)["choices"], "/text"), texts);
    }
    assert_eq!(ask(json!(cases[0].prompt))["usage"]["prompt_tokens_details"]["cached_tokens"], 7);
    for prompt in [json!(""), Value::Null] {
        let found = server.complete(json!({"prompt": prompt, "seed": 1.0, "stop": ""})).json();
        assert_eq!(found["usage"]["total_tokens"], 1 + 16);
    }
}

#[test]
fn an_echo_scores_the_prompt_as_pytorch_does() {
    let server = server();
    for case in expected(TINY).greedy {
        let tokens = [&case.prompt_tokens[..], &case.tokens].concat();
        for max_tokens in [0, 1] {
            let found = server
                .complete(json!({"prompt": tokens, "echo": true, "logprobs": 1, "max_tokens": max_tokens}));
            let found = &found.json()["choices"][0]["logprobs"];
            let logprobs = found["token_logprobs"].as_array().unwrap();
            assert!(logprobs.len() == tokens.len() + max_tokens && logprobs[0].is_null());
            let greedy = case.prompt_tokens.len()..tokens.len();
            assert!(largest_difference(&floats(&logprobs[greedy.clone()]), &case.logprobs) < 0.01);
            for at in greedy {
                assert_eq!(
                    found["top_logprobs"][at],
                    json!({found["tokens"][at].as_str().unwrap(): logprobs[at]})
                );
            }
        }
    }
}

#[test]
fn echoed_tokens_lie_at_their_offsets_and_an_eos_has_an_entry() {
    let server = server();
    let body = json!({"prompt": "café 東京 is", "echo": true, "logprobs": 0, "temperature": 0});
    let found = &server.complete(body.clone()).json()["choices"][0];
    let text = found["text"].as_str().unwrap();
    let logprobs = &found["logprobs"];
    assert!(
        text.starts_with("café 東京 is")
            && logprobs["tokens"].as_array().unwrap().contains(&json!(r"bytes:\xe6"))
    );
    for (token, offset) in
        column(&logprobs["tokens"], "").iter().zip(column(&logprobs["text_offset"], "")).skip(1)
    {
        let rest: String = text.chars().skip(offset.as_u64().unwrap() as usize).collect();
        assert!(
            token.as_str().is_some_and(|token| token.starts_with("bytes:") || rest.starts_with(token)),
            "{token}"
        );
    }
    let found = server.complete(with(body, json!({"prompt": [1, 405], "logit_bias": {"2": 100}}))).json();
    assert_eq!(found["choices"][0]["logprobs"]["tokens"][2], "</s>");
    assert_eq!(found["choices"][0]["finish_reason"], "stop");
}

#[test]
fn sampling_follows_the_request() {
    let server = server();
    let case = &expected(TINY).greedy[0];
    let texts = |more: Value| {
        let body = with(json!({"prompt": case.prompt, "max_tokens": 24}), more);
        column(&server.complete(body).json()["choices"], "/text")
    };
    let three = texts(json!({"n": 3, "seed": 7}));
    assert!(three == texts(json!({"n": 3, "seed": 7})) && three[0] != three[1] && three[1] != three[2]);
    let alone =
        ["generate", "-m", "model.fairy", &case.prompt, "-n", "24", "--temperature=1", "--seed=7", "--json"];
    assert_eq!(three[0], server.sandbox.run(&alone).json()["text"]);
    assert_eq!(
        texts(json!({"top_p": 0, "seed": -1, "best_of": 1, "user": "u", "suffix": null})),
        [&*case.text]
    );
    for stop in [json!("000 )"), json!(["absent", "000 )"])] {
        assert_eq!(
            texts(json!({"temperature": 0, "stop": stop})),
            [case.text.split("000 )").next().unwrap()]
        );
    }
    for penalty in ["presence_penalty", "frequency_penalty"] {
        assert_ne!(texts(json!({"temperature": 0, penalty: 2})), [&*case.text]);
    }
}

#[test]
fn a_chat_answers_as_generate_continues_its_template() {
    let server = server();
    let prompt = "<s>= System = \n Be brief . \n = User = \n Who was\nhe ? \n = Assistant = The";
    let wanted = server.sandbox.run(&["generate", "-m", "model.fairy", prompt, "-n", "12", "--json"]).json();
    let parts = json!([{"type": "text", "text": "Who was"}, {"type": "text", "text": "he ?"}]);
    for (role, content, limit) in
        [("system", json!("Who was\nhe ?"), "max_tokens"), ("developer", parts, "max_completion_tokens")]
    {
        let messages = json!([{"role": role, "content": "Be brief ."}, {"role": "user", "content": content}]);
        let body =
            json!({"messages": messages, limit: 12, "temperature": 0, "logprobs": true, "top_logprobs": 3});
        let found = server.chat(with(body, json!({"tools": [], "response_format": {"type": "text"}}))).json();
        let choice = &found["choices"][0];
        let entries = &found["choices"][0]["logprobs"]["content"];
        assert_eq!(
            choice["message"],
            json!({"role": "assistant", "content": wanted["text"], "refusal": null})
        );
        assert_eq!(found["usage"]["prompt_tokens"], wanted["prompt_tokens"].as_array().unwrap().len());
        assert_eq!(floats(&column(entries, "/logprob")), floats(&column(&wanted["logprobs"], "")));
        assert_eq!(column(entries, "/top_logprobs/0/token"), column(entries, "/token"));
        assert_eq!(entries[0]["top_logprobs"].as_array().unwrap().len(), 3);
    }
}

#[test]
fn a_stream_adds_up_to_the_whole_and_has_usage_only_when_asked() {
    let server = server();
    for (route, input, whole_text, text) in [
        ("POST /v1/completions", json!({"prompt": "The", "echo": true}), "/text", "/text"),
        (
            "POST /v1/chat/completions",
            json!({"messages": [{"role": "user", "content": "Hi"}]}),
            "/message/content",
            "/delta/content",
        ),
    ] {
        let body = with(input, json!({"n": 2, "seed": 3, "max_tokens": 20}));
        let ask = |more: Value| server.call(route, &[], with(body.clone(), more).to_string());
        let whole = ask(json!({})).json();
        let plain = ask(json!({"stream": true})).chunks();
        assert!(plain.iter().all(|chunk| chunk.get("usage").is_none() && chunk["id"] == plain[0]["id"]));
        for wanted in whole["choices"].as_array().unwrap() {
            let own: Value = plain
                .iter()
                .map(|chunk| chunk["choices"][0].clone())
                .filter(|it| it["index"] == wanted["index"])
                .collect();
            let streamed: String = column(&own, text).iter().filter_map(Value::as_str).collect();
            assert_eq!(Some(&json!(streamed)), wanted.pointer(whole_text));
            let mut reasons = column(&own, "/finish_reason");
            assert!(reasons.pop().unwrap() == wanted["finish_reason"] && reasons.iter().all(Value::is_null));
            assert_eq!(own[0]["delta"]["role"], wanted["message"]["role"]);
        }
        let mut counted = ask(json!({"stream": true, "stream_options": {"include_usage": true}})).chunks();
        let last = counted.pop().unwrap();
        assert_eq!(
            (&last["choices"], &last["usage"]["total_tokens"]),
            (&json!([]), &whole["usage"]["total_tokens"])
        );
        assert!(counted.iter().all(|chunk| chunk.get("usage") == Some(&Value::Null)));
    }
}

#[test]
fn a_bad_or_unimplemented_field_is_refused_by_name() {
    let server = server();
    for (key, value) in [
        ("temperature", json!(3)),
        ("max_tokens", json!(-2)),
        ("max_tokens", json!("7")),
        ("n", json!(0)),
        ("logprobs", json!(6)),
        ("seed", json!(0.5)),
        ("stop", json!(vec!["a"; 257])),
        ("best_of", json!(2)),
        ("suffix", json!("end")),
        ("prompt", json!([1, "a"])),
        ("prompt", json!([])),
        ("typical_p", json!(0)),
        ("skip_special_tokens", json!(false)),
        ("temprature", json!(0.5)),
        ("mirostat", json!(1)),
    ] {
        server.complete(with(json!({"prompt": "a"}), json!({key: value}))).fails(400, &[key]);
    }
    server.complete(json!({})).fails(400, &["prompt", "missing"]);
    server.call("GET /v1/models/%FF", &[], ()).fails(400, &["model"]);
    server.complete(json!({"prompt": [1, 512]})).fails(400, &["token id 512"]);
    server.complete(json!({"prompt": "a", "logit_bias": {"600": 1}})).fails(400, &["token id 600"]);
    server.complete(json!({"prompt": vec![5; 300]})).fails(400, &["300", "256"]);

    let user = json!({"role": "user", "content": "Hi"});
    for (more, word) in [
        (json!({"tools": [{"type": "other", "name": "f"}]}), "tools[0].type"),
        (json!({"tools": [{"function": {"name": "a b"}}]}), "tools[0]"),
        (json!({"tools": [{"function": {"name": "f"}}, {"function": {"name": "f"}}]}), "two tools"),
        (json!({"tool_choice": "required"}), "tool_choice"),
        (json!({"tool_choice": {"type": "function", "function": {"name": "absent"}}}), "absent"),
        (json!({"functions": [{"name": "f"}]}), "functions"),
        (json!({"response_format": {"type": "json_schema"}}), "response_format.schema"),
        (json!({"thinking": {"type": "enabled", "budget_tokens": "9"}}), "thinking.budget_tokens"),
        (json!({"repeat_penalty": 1.1, "repeat_last_n": 64}), "repeat_last_n"),
        (json!({"top_logprobs": 2}), "top_logprobs"),
        (json!({"messages": []}), "messages"),
        (json!({"messages": [{"role": "function", "content": "1"}]}), "function"),
        (json!({"messages": [{"role": "user", "content": "a", "images": ["b"]}]}), "images"),
        (json!({"messages": [{"role": "assistant", "tool_calls": [{}]}]}), "messages[0].tool_calls"),
        (json!({"messages": [{"role": "user", "content": [{"type": "image_url"}]}]}), "image_url"),
    ] {
        server.chat(with(json!({"messages": [user]}), more)).fails(400, &[word]);
    }
    for body in ["", "{", "[]", &"[".repeat(10_000)] {
        server.call("POST /v1/completions", &[], body).fails(400, &["JSON"]);
    }
    server.call("POST /v1/completions", &[], "\u{feff}{\r\n\"prompt\": \"a\", \"max_tokens\": 2.0}").json();
    server.call("GET /v1/completions", &[], ()).fails(405, &["POST"]);
    server.call("GET /v1/images", &[], ()).fails(404, &["/v1/completions"]);
}

#[test]
fn a_field_that_cannot_change_the_answer_is_accepted() {
    let server = server();
    let [user, reply] =
        [("user", "Hi"), ("assistant", "Yes")].map(|(role, text)| json!({"role": role, "content": text}));
    let body = json!({"messages": [user, reply, user], "max_completion_tokens": 12, "seed": 1});
    let ask = |more: Value| server.chat(with(body.clone(), more)).json()["choices"].take();
    let wanted = ask(json!({}));
    let sent_back = json!({"reasoning_content": "", "refusal": null, "tool_calls": [], "parsed": {}, "id": "m1", "prefix": false});
    let part = json!({"type": "text", "text": "Hi", "cache_control": {"type": "ephemeral"}});
    for more in [
        json!({"messages": [{"role": "user", "content": [part]}, with(reply.clone(), sent_back), user]}),
        json!({"max_tokens": -1, "top_k": -1, "repeat_penalty": 1.0, "store": true, "n_predict": -1}),
        json!({"cache_prompt": true, "typical_p": 1.0, "mirostat": 0, "mirostat_tau": 5, "dry_multiplier": 0.0}),
        json!({"samplers": ["dry", "top_k", "top_p", "min_p", "xtc", "temperature"], "repeat_last_n": 64}),
        json!({"stream_options": {"include_usage": true}, "logit_bias": [], "echo": false, "x-trace": "a"}),
        json!({"reasoning_effort": "high", "tools": [], "tool_choice": "auto", "parallel_tool_calls": false}),
    ] {
        assert_eq!(ask(more.clone()), wanted, "{more}");
    }
    let penalised = ask(json!({"repeat_penalty": 5}));
    assert!(penalised != wanted && penalised == ask(json!({"repetition_penalty": 5})));
}

#[test]
fn a_model_is_listed_and_a_given_name_is_the_only_one() {
    let open = Server::start(Sandbox::with_model(), &[]);
    assert_eq!(open.call("GET /v1/models", &[], ()).json()["data"][0]["id"], TINY);
    assert_eq!(open.complete(json!({"model": "any", "prompt": "a"})).json()["model"], TINY);
    open.chat(json!({"messages": [{"role": "user", "content": "Hi"}]})).fails(400, &["no chat template"]);

    let named = Server::start(Sandbox::with_model(), &["--name", "team/tiny"]);
    assert_eq!(named.call("GET /v1/models/team/tiny", &[], ()).json()["object"], "model");
    named.complete(json!({"model": "any", "prompt": "a"})).fails(404, &["any", "team/tiny"]);
}
