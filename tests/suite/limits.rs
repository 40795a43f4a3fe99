//! What is past a limit of `docs/limits.md` is refused, with the limit.

use std::fs::{self, File};

use serde_json::json;

use crate::bad_input::{assert_config_refused, assert_refused};
use crate::support::{Sandbox, TINY, edit_header, edit_json, fixture};

#[test]
fn the_size_of_each_file() {
    for (file, limit) in
        [("config.json", 8 << 20), ("tokenizer.json", 64 << 20), ("chat_template.jinja", 1 << 20)]
    {
        assert_refused(TINY, &[file, &limit.to_string()], |checkpoint| {
            File::create(checkpoint.join(file)).unwrap().set_len(limit + 1).unwrap();
        });
    }
    assert_refused(TINY, &["header", "16777216"], |checkpoint| {
        fs::write(checkpoint.join("model.safetensors"), [&u64::MAX.to_le_bytes()[..], b"{}"].concat())
            .unwrap();
    });
    let sandbox = Sandbox::with_model();
    File::create(sandbox.path("text")).unwrap().set_len((64 << 20) + 1).unwrap();
    sandbox.run(&["perplexity", "-m", "model.fairy", "text"]).fails(1, &["67108864"]);
    sandbox.write("text", "word ".repeat(4 << 20));
    sandbox.run(&["generate", "-m", "model.fairy", "-f", "text"]).fails(1, &["20971520 bytes", "256"]);
}

#[test]
fn counts() {
    for (key, limit) in
        [("num_hidden_layers", 1024), ("vocab_size", 1 << 20), ("max_position_embeddings", 1 << 24)]
    {
        assert_config_refused(TINY, key, json!(limit + 1), &[&format!("to {limit}")]);
    }
    for file in ["config.json", "tokenizer.json"] {
        for (value, count, words) in [("{},", 1 << 16, "65538 objects"), ("[],", 1 << 21, "4194305 values")] {
            let json = format!(r#"{{"{{,\"{{": [{}{{}}]}}"#, value.repeat(count));
            assert_refused(TINY, &[file, words], |checkpoint| {
                fs::write(checkpoint.join(file), json).unwrap()
            });
        }
    }
    assert_refused("llama3", &["1025 shards", "1024"], |checkpoint| {
        edit_json(&checkpoint.join("model.safetensors.index.json"), |index| {
            index["weight_map"] = (0..1025).map(|at| (at.to_string(), at.to_string())).collect();
        });
    });
    assert_refused(TINY, &["17 dimensions"], |checkpoint| {
        edit_header(&checkpoint.join("model.safetensors"), |header| {
            header["lm_head.weight"]["shape"] = json!(vec![1; 17])
        });
    });
}

#[test]
fn nesting() {
    for file in ["config.json", "tokenizer.json"] {
        assert_refused(TINY, &[file, "recursion limit"], |checkpoint| {
            let json = format!(r#"{{"model": {}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
            fs::write(checkpoint.join(file), json).unwrap();
        });
    }

    // One more key, whose value is lists within lists. It is padded so that the tensors stay aligned.
    let sandbox = Sandbox::new();
    let sound = fs::read(fixture("gguf/Q8_0.gguf")).unwrap();
    let convert = |depth: usize| {
        let list = |kind: u32, count: u64| [&kind.to_le_bytes()[..], &count.to_le_bytes()].concat();
        let value = [9_u32.to_le_bytes().to_vec(), list(9, 1).repeat(depth - 1), list(0, 0)].concat();
        let key = vec![b'k'; 32 - (8 + value.len()) % 32];
        let start =
            [&sound[..16], &[sound[16] + 1], &sound[17..24], &(key.len() as u64).to_le_bytes()].concat();
        sandbox.write("a.gguf", [&start, &key, &value, &sound[24..]].concat());
        sandbox.run(&["convert", "a.gguf", "-o", "out"])
    };
    convert(8).ok();
    convert(9).fails(1, &["limit of 8"]);
}

#[test]
fn a_template_cannot_run_or_grow_without_end() {
    let sandbox = Sandbox::with_model();
    let again = |times: usize, value: &str| {
        format!(
            "{{% set n = namespace(s='ab') %}}{{% for i in range({times}) %}}{{% set n.s = {value} %}}{{% endfor %}}{{{{ n.s }}}}"
        )
    };
    for source in [
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}".into(),
        again(64, "n.s + n.s"),
        again(64, "[n.s, n.s]"),
        again(99999, "[n.s]"),
        again(1, "n"),
        "{{ ('a' * 99999).replace('a', 'b' * 99999) }}".into(),
        "{% macro again() %}{{ again() }}{% endmacro %}{{ again() }}".into(),
        format!("{{{{ a{} }}}}", "+a".repeat(200_000)),
        " ".repeat((1 << 20) + 1),
    ] {
        sandbox.write("template", source);
        let chat = ["chat", "-m", "model.fairy", "--chat-template", "template"];
        sandbox.run_with_input(&chat, "Hi").fails(1, &["chat template", "limit"]);
    }
}
